import struct
import subprocess
import sys
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

from segem.errors import FileError
from segem.io import Clip, NotAStillError, read_image

RGB = np.random.default_rng(0).integers(1, 256, (24, 32, 3), np.uint8)
DEEP = np.random.default_rng(1).integers(1, 65536, (24, 32, 4), np.uint16)


def chunk(name, data):
    return struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))


def png(width, height, bits, color_type, rows, key=b""):
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, bits, color_type, 0, 0, 0))
    body = (chunk(b"tRNS", key) if key else b"") + chunk(b"IDAT", zlib.compress(rows))
    return b"\x89PNG\r\n\x1a\n" + header + body + chunk(b"IEND", b"")


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_orientation_is_applied_once(tmp_path, orientation, suffix):
    image = Image.fromarray(np.dstack([RGB, RGB[..., 0] // 128]))
    image.getexif()[274] = orientation
    path = tmp_path / f"a{suffix}"
    image.save(path, exif=image.getexif())
    expected = np.asarray(ImageOps.exif_transpose(image))
    with path.open("rb") as file:
        for raster in (read_image(path), read_image(Image.open(file))):
            assert np.array_equal(raster.pixels, expected[..., :3])
            assert np.array_equal(raster.valid, expected[..., 3])


@pytest.mark.parametrize("suffix", [".jpg", ".webp", ".avif", ".heic"])
def test_lossy_formats_are_upright(tmp_path, suffix):
    pytest.importorskip("pillow_heif").register_heif_opener()
    image = Image.new("RGB", (64, 32), "blue")
    image.paste("red", (0, 0, 32, 32))
    image.getexif()[274] = 6
    image.save(tmp_path / f"a{suffix}", exif=image.getexif().tobytes())
    pixels = read_image(tmp_path / f"a{suffix}").pixels
    assert pixels.shape == (64, 32, 3)
    np.testing.assert_allclose(pixels[[8, 56], 16], [[255, 0, 0], [0, 0, 255]], atol=8)


def test_a_profile_is_converted_to_srgb_at_any_depth(tmp_path):
    adobe = imagecodecs.cms_profile("adobergb")
    color = np.full((2, 2, 3), (100, 150, 80), np.uint8)
    Image.fromarray(color).save(tmp_path / "a.png", icc_profile=adobe)
    tifffile.imwrite(tmp_path / "a.tif", color * np.uint16(257), iccprofile=adobe)
    np.testing.assert_allclose(read_image(tmp_path / "a.png").pixels[0, 0], (66, 151, 74), atol=2)
    deep = read_image(tmp_path / "a.tif").pixels
    np.testing.assert_allclose(deep[0, 0] / 257, (66, 151, 74), atol=2)


@pytest.mark.parametrize(
    "profile",
    [ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(), b"broken"],
    ids=["sRGB", "broken"],
)
def test_other_profiles_change_nothing(tmp_path, profile):
    Image.fromarray(RGB).save(tmp_path / "a.png", icc_profile=profile)
    assert np.array_equal(read_image(tmp_path / "a.png").pixels, RGB)


@pytest.mark.parametrize(
    ("mode", "suffix"), [("CMYK", ".jpg"), ("CMYK", ".tif"), ("LAB", ".tif"), ("YCbCr", ".tif")]
)
def test_colour_spaces(tmp_path, mode, suffix):
    image = Image.new("RGB", (8, 8), (40, 160, 200)).convert(mode)
    image.save(tmp_path / f"a{suffix}")
    for raster in (read_image(tmp_path / f"a{suffix}"), read_image(image)):
        assert raster.is_rgb
        np.testing.assert_allclose(raster.pixels[4, 4], (40, 160, 200), atol=4)


@pytest.mark.parametrize("suffix", [".png", ".gif"])
def test_palette_with_transparency(tmp_path, suffix):
    image = Image.fromarray(np.array([[0, 1, 2]], np.uint8))
    image.putpalette(RGB[0, :3].tobytes())
    image.save(tmp_path / f"a{suffix}", transparency=1)
    raster = read_image(tmp_path / f"a{suffix}")
    assert np.array_equal(raster.pixels[0, ::2], RGB[0, :3:2])
    assert raster.valid.tolist() == [[True, False, True]]


@pytest.mark.parametrize(
    ("bits", "color_type", "row", "key", "kept"),
    [
        (1, 0, b"\x40", b"\0\0", [255]),
        (4, 0, b"\x31", b"\0\3", [17]),
        (8, 2, b"\1\2\3\1\2\4", b"\0\1\0\2\0\3", [1, 2, 4]),
        (16, 0, b"\1\2\1\3", b"\1\2", [259]),
        (16, 2, b"\1\2" * 5 + b"\1\3", b"\1\2" * 3, [258, 258, 259]),
    ],
)
def test_colour_keys(tmp_path, bits, color_type, row, key, kept):
    (tmp_path / "a.png").write_bytes(png(2, 1, bits, color_type, b"\0" + row, key))
    raster = read_image(tmp_path / "a.png")
    assert raster.valid.tolist() == [[False, True]]
    assert raster.pixels[0, 1].tolist() == kept


@pytest.mark.parametrize(("stored", "kept"), [(1, 1), (2, 1), (3, 3), (4, 3)])
def test_16_bit_png(tmp_path, stored, kept):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(DEEP[..., :stored].copy()))
    assert np.array_equal(read_image(tmp_path / "a.png").pixels, DEEP[..., :kept])


@pytest.mark.parametrize(("magic", "channels", "top"), [(5, 1, 65535), (5, 1, 4095), (6, 3, 65535)])
def test_deep_netpbm(tmp_path, magic, channels, top):
    values = DEEP[..., :channels] & top
    (tmp_path / "a.pnm").write_bytes(
        b"P%d 32 24 %d\n" % (magic, top) + values.astype(">u2").tobytes()
    )
    pixels = read_image(tmp_path / "a.pnm").pixels
    assert pixels.dtype == np.uint16
    assert np.array_equal(pixels, values)


def test_a_stereo_photo_is_a_still(tmp_path):
    left, right = (Image.new("L", (8, 8), level) for level in (50, 200))
    left.save(tmp_path / "a.mpo", save_all=True, append_images=[right])
    assert (read_image(tmp_path / "a.mpo").pixels == 50).all()


@pytest.mark.parametrize("suffix", [".gif", ".png", ".webp"])
def test_animations(tmp_path, suffix):
    first, *others = (Image.new("RGB", (8, 8), (level,) * 3) for level in (10, 90, 200))
    path = tmp_path / f"a{suffix}"
    first.save(path, save_all=True, append_images=others, duration=[100, 50, 70], lossless=True)
    with pytest.raises(NotAStillError, match=r"3 frames.*segem video"):
        read_image(path)
    frames = [(frame.source.pixels[0, 0].tolist(), frame.time) for frame in Clip(path)]
    assert frames == [([10] * 3, 0), ([90] * 3, 0.1), ([200] * 3, 0.15)]


@pytest.mark.parametrize("name", ["clip.mp4", "clip"])
def test_a_video_gets_a_hint(tmp_path, name):
    (tmp_path / name).write_bytes(b"\0\0\0\x14ftypisom\0\0\2\0mp41")
    with pytest.raises(NotAStillError, match=r"is a video.*segem video"):
        read_image(tmp_path / name)


def test_heic_without_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    (tmp_path / "a.heic").write_bytes(b"\0\0\0\x14ftypheic\0\0\0\0mif1")
    with pytest.raises(FileError, match=r'pip install "\.\[heic\]"'):
        read_image(tmp_path / "a.heic")


def test_too_many_pixels_are_refused_from_the_header(tmp_path):
    limit = Image.MAX_IMAGE_PIXELS
    (tmp_path / "a.png").write_bytes(png(50_000, 50_000, 8, 2, b""))
    with pytest.raises(FileError, match="max_pixels or --max-pixels"):
        read_image(tmp_path / "a.png")
    assert limit == Image.MAX_IMAGE_PIXELS


def test_bad_paths(tmp_path):
    (tmp_path / "empty.png").touch()
    (tmp_path / "text.jpg").write_text("hello")
    causes = {
        "absent.png": "No such",
        "empty.png": "empty",
        "text.jpg": "not an image",
        "": "folder",
    }
    for name, cause in causes.items():
        with pytest.raises(FileError, match=cause) as caught:
            read_image(tmp_path / name)
        assert str(caught.value).startswith(f"{tmp_path / name}: ")


@pytest.mark.parametrize("share", [0.01, 0.6])
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp", ".gif", ".bmp", ".avif"])
def test_a_cut_off_file_fails_quietly(tmp_path, capfd, caplog, recwarn, suffix, share):
    path = tmp_path / f"a{suffix}"
    Image.fromarray(RGB).save(path)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(FileError) as caught:
        read_image(path)
    assert str(caught.value).startswith(f"{path}: ")
    assert "\n" not in str(caught.value)
    assert (capfd.readouterr().err, caplog.text, len(recwarn)) == ("", "", 0)


def test_photos_load_no_heavy_library(tmp_path):
    paths = [tmp_path / "a.jpg", tmp_path / "a.png"]
    for path in paths:
        Image.fromarray(RGB).save(path)
    code = (
        "import sys; from segem.io import read_image; list(map(read_image, sys.argv[1:]));"
        "print({'rasterio', 'tifffile', 'imagecodecs', 'av', 'skimage'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, *paths]).strip() == b"set()"


@pytest.mark.parametrize("codec", ["avif", "jpeg2k"])
def test_10_bit_colour(tmp_path, codec):
    ramp = np.repeat(np.arange(1024, dtype=np.uint16).reshape(32, 32, 1), 3, axis=2)
    (tmp_path / "a").write_bytes(getattr(imagecodecs, f"{codec}_encode")(ramp, bitspersample=10))
    np.testing.assert_allclose(read_image(tmp_path / "a").pixels / 65535 * 1023, ramp, atol=1.1)


def test_a_cut_off_heic(tmp_path):
    path = tmp_path / "a.heic"
    pytest.importorskip("pillow_heif").from_pillow(Image.fromarray(RGB)).save(path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(FileError, match="the file is cut off"):
        read_image(path)
