"""Colour tags in every format, and what else a file may hold beside its first picture."""

import struct
from io import BytesIO

import av
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, PngImagePlugin

import segem
from segem._core import ReadOptions
from segem.io import Clip, NotAStillError, read_image

COLOR = np.full((32, 32, 3), (100, 150, 80), np.uint8)
ADOBE = imagecodecs.cms_profile("adobergb")
ADOBE_POINTS = (31270, 32900, 64000, 33000, 21000, 71000, 15000, 6000)
# COLOR in sRGB, by the published matrices and curves, if it is in Adobe RGB, Display P3 or linear.
FROM_ADOBE, FROM_P3, FROM_LINEAR = (66, 151, 74), (84, 152, 70), (168, 202, 152)


def assert_color(path, wanted, tolerance=2):
    source = read_image(path)
    assert source.is_rgb
    got = source.pixels[8, 8] / np.iinfo(source.pixels.dtype).max * 255
    np.testing.assert_allclose(got, wanted, atol=tolerance)


def png_with(path, chunks, pixels=COLOR, **options):
    plain = BytesIO()
    if pixels.dtype == np.uint8:
        Image.fromarray(pixels).save(plain, "PNG", **options)
    else:
        plain.write(imagecodecs.png_encode(pixels))
    with path.open("wb") as file:
        file.write(plain.getvalue()[:33])  # up to the end of the header
        for name, data in chunks.items():
            PngImagePlugin.putchunk(file, name.encode(), data)
        file.write(plain.getvalue()[33:])
    return path


@pytest.mark.parametrize("pixels", [COLOR, COLOR * np.uint16(257)], ids=["8", "16"])
@pytest.mark.parametrize(
    ("chunks", "wanted"),
    [
        ({"gAMA": (100_000).to_bytes(4)}, FROM_LINEAR),
        ({"gAMA": (45_455).to_bytes(4)}, COLOR[0, 0]),
        ({"gAMA": bytes(4), "cHRM": bytes(32)}, COLOR[0, 0]),
        ({"gAMA": (45_455).to_bytes(4), "cHRM": struct.pack(">8I", *ADOBE_POINTS)}, FROM_ADOBE),
        ({"gAMA": (100_000).to_bytes(4), "sRGB": b"\0"}, COLOR[0, 0]),
        ({"gAMA": (100_000).to_bytes(4), "cICP": bytes([12, 13, 0, 1])}, FROM_P3),
        ({"cICP": bytes([1, 13, 0, 0])}, (98, 156, 75)),
    ],
)
def test_png_chunks(tmp_path, pixels, chunks, wanted):
    assert_color(png_with(tmp_path / "a.png", chunks, pixels), wanted)


@pytest.mark.parametrize("suffix", [".jpg", ".webp", ".avif", ".heic"])
def test_a_profile_that_pillow_writes(tmp_path, suffix):
    pytest.importorskip("pillow_heif").register_heif_opener()
    Image.fromarray(COLOR).save(tmp_path / f"a{suffix}", icc_profile=ADOBE, quality=100)
    assert_color(tmp_path / f"a{suffix}", FROM_ADOBE, 4)


def box(name, contents):
    return (8 + len(contents)).to_bytes(4) + name + contents


@pytest.mark.parametrize(
    ("pixels", "color", "wanted"),
    [
        (COLOR, b"\2\0\0" + ADOBE, FROM_ADOBE),
        (COLOR * np.uint16(257), b"\2\0\0" + ADOBE, FROM_ADOBE),
        (np.asarray(Image.fromarray(COLOR).convert("YCbCr")), b"\1\0\0\0\0\0\x12", COLOR[0, 0]),
        (np.asarray(Image.fromarray(COLOR).convert("CMYK")), b"\1\0\0\0\0\0\x0c", COLOR[0, 0]),
    ],
    ids=["profile", "deep", "sYCC", "CMYK"],
)
def test_jpeg_2000(tmp_path, pixels, color, wanted):
    size = struct.pack(">IIHBBBB", 32, 32, pixels.shape[2], 8 * pixels.itemsize - 1, 7, 0, 0)
    (tmp_path / "a").write_bytes(
        box(b"jP  ", b"\r\n\x87\n")
        + box(b"ftyp", b"jp2 \0\0\0\0jp2 ")
        + box(b"jp2h", box(b"ihdr", size) + box(b"colr", color))
        + box(b"jp2c", imagecodecs.jpeg2k_encode(pixels, level=0, codecformat="j2k"))
    )
    assert_color(tmp_path / "a", wanted)


@pytest.mark.parametrize("layout", ["yuv420p", "yuv422p", "yuv420p10le"])
@pytest.mark.parametrize("wrapping", ["jp2", "j2k"])
def test_subsampled_jpeg_2000(tmp_path, layout, wrapping):
    codec = av.CodecContext.create("jpeg2000", "w")
    codec.width, codec.height, codec.pix_fmt, codec.time_base = 32, 32, layout, 1
    codec.options = {"format": wrapping}
    frame = av.VideoFrame.from_ndarray(COLOR, "rgb24")
    frame = frame.reformat(format=layout, src_color_range="JPEG", dst_color_range="JPEG")
    (tmp_path / "a").write_bytes(bytes(codec.encode(frame)[0]))
    assert_color(tmp_path / "a", COLOR[0, 0], 3)
    assert read_image(tmp_path / "a").pixels.itemsize == 1 + ("10" in layout)


def test_further_images_in_a_jpeg_2000_are_told_of(tmp_path):
    first, second = (imagecodecs.jpeg2k_encode(COLOR, codecformat=f) for f in ("jp2", "j2k"))
    (tmp_path / "a").write_bytes(first + box(b"jp2c", second))
    assert "of its 2 images" in read_image(tmp_path / "a").notes[0]


def test_the_profile_of_a_gif(tmp_path):
    Image.fromarray(COLOR).save(tmp_path / "a.gif", comment=ADOBE)
    data = (tmp_path / "a.gif").read_bytes().replace(b"!\xfe", b"!\xff\x0bICCRGBG1012", 1)
    (tmp_path / "a.gif").write_bytes(data)
    assert_color(tmp_path / "a.gif", FROM_ADOBE)


def test_the_profile_of_a_bmp(tmp_path):
    rows = COLOR[..., ::-1].tobytes()
    header = struct.pack(
        "<IiiHH40x4s52xII4x", 124, 32, 32, 1, 24, b"DEBM", 124 + len(rows), len(ADOBE)
    )
    (tmp_path / "a.bmp").write_bytes(b"BM" + struct.pack("<8xI", 138) + header + rows + ADOBE)
    assert_color(tmp_path / "a.bmp", FROM_ADOBE)


def test_a_cameras_adobe_rgb(tmp_path):
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.ColorSpace: 0xFFFF, ExifTags.IFD.Interop: {1: "R03"}}
    Image.fromarray(COLOR).save(tmp_path / "a.jpg", exif=exif, quality=100)
    assert_color(tmp_path / "a.jpg", FROM_ADOBE, 4)


def test_chromaticities_in_a_tiff(tmp_path):
    fractions = [n for point in ADOBE_POINTS for n in (point, 100_000)]
    tags = [(318, "2I", 2, fractions[:4]), (319, "2I", 6, fractions[4:])]
    tifffile.imwrite(tmp_path / "a.tif", COLOR, extratags=tags)
    assert_color(tmp_path / "a.tif", (68, 150, 75))


@pytest.mark.parametrize("has_alpha", [False, True])
@pytest.mark.parametrize("bits", [8, 10])
def test_the_tags_of_an_avif(tmp_path, bits, has_alpha):
    pixels = np.dstack([COLOR, *[np.eye(32, dtype=np.uint8) * 255] * has_alpha])
    pixels = pixels if bits == 8 else np.rint(pixels * (1023 / 255)).astype(np.uint16)
    data = bytearray(imagecodecs.avif_encode(pixels, bitspersample=bits))
    struct.pack_into(">HH", data, data.index(b"nclx") + 4, 12, 13)
    (tmp_path / "a.avif").write_bytes(data)
    assert_color(tmp_path / "a.avif", FROM_P3)
    assert np.array_equal(read_image(tmp_path / "a.avif").valid, np.eye(32) if has_alpha else None)


def test_the_tags_of_a_heic(tmp_path):
    heif = pytest.importorskip("pillow_heif").from_pillow(Image.fromarray(COLOR))
    tags = {"color_primaries": 12, "transfer_characteristics": 13, "matrix_coefficients": 6}
    heif.save(tmp_path / "a.heic", quality=-1, save_nclx_profile=True, full_range_flag=1, **tags)
    assert_color(tmp_path / "a.heic", FROM_P3, 4)


@pytest.mark.parametrize("layout", ["yuv420p", "yuv422p", "yuv444p", "yuv410p"])
def test_ycbcr_from_ffmpeg_in_videos_range(tmp_path, layout):
    codec = av.CodecContext.create("tiff", "w")
    codec.width, codec.height, codec.pix_fmt, codec.time_base = 32, 32, layout, 1
    frame = av.VideoFrame.from_ndarray(COLOR, "rgb24").reformat(format=layout)
    (tmp_path / "a.tif").write_bytes(bytes(codec.encode(frame)[0]))
    assert_color(tmp_path / "a.tif", COLOR[0, 0])


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({"compression": "jpeg"}, COLOR[0, 0]),
        ({"iccprofile": ADOBE}, FROM_ADOBE),
        ({"extratags": [(529, "2I", 3, (2126, 10_000, 7152, 10_000, 722, 10_000))]}, (97, 141, 78)),
    ],
)
def test_ycbcr_in_planes(tmp_path, options, wanted):
    planes = np.broadcast_to(np.uint8([127, 101, 109])[:, None, None], (3, 32, 32))
    layout = {"photometric": "ycbcr", "planarconfig": "separate", "subsampling": (1, 1)}
    tifffile.imwrite(tmp_path / "a.tif", planes, **layout, **options)
    assert_color(tmp_path / "a.tif", wanted)


def test_lab_with_unsigned_chroma(tmp_path):
    lab = np.full((16, 16, 3), (54.3 * 2.55, 128 + 81, 128 + 70), np.uint8)  # sRGB's red, at D50
    tifffile.imwrite(tmp_path / "a.tif", lab, photometric="icclab")
    assert_color(tmp_path / "a.tif", (255, 0, 0))


@pytest.mark.parametrize("options", [{"channels": "bands"}, {"bands": (1,)}])
@pytest.mark.parametrize("suffix", [".png", ".tif", ".bmp"])
def test_the_bands_of_a_palette_image_are_its_indices(tmp_path, suffix, options):
    indices = np.arange(12, dtype=np.uint8).reshape(3, 4)
    image = Image.fromarray(indices)
    image.putpalette(bytes(range(100, 136)))
    image.save(tmp_path / f"a{suffix}")
    source = read_image(tmp_path / f"a{suffix}", ReadOptions(**options))
    assert np.array_equal(source.pixels, indices[..., None])


@pytest.mark.parametrize("pixels", [COLOR, COLOR * np.uint16(257)], ids=["8", "16"])
def test_long_metadata(tmp_path, capfd, pixels):
    limit = PngImagePlugin.MAX_TEXT_CHUNK
    text = imagecodecs.zlib_encode(b"x" * 9_000_000)
    profile = imagecodecs.zlib_encode(ADOBE + bytes(2_000_000))
    chunks = {"zTXt": b"history\0\0" + text, "iCCP": b"large\0\0" + profile}
    assert_color(png_with(tmp_path / "a.png", chunks, pixels), FROM_ADOBE)
    assert (limit, capfd.readouterr().err) == (PngImagePlugin.MAX_TEXT_CHUNK, "")


@pytest.mark.parametrize("ome", [False, True])
@pytest.mark.parametrize("other", [COLOR[:30], COLOR[:16, :16], COLOR[..., 0]])
def test_pages_that_are_left_out_are_told_of(tmp_path, other, ome):
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=ome) as file:
        for page in (COLOR, other):
            file.write(page, metadata={} if ome else None)
    (note,) = read_image(tmp_path / "a.tif").notes
    assert "32 x 32, was read, and not 1 other page" in note


def test_the_user_hears_of_them(tmp_path):
    for page in (COLOR, COLOR[:30]):
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    with pytest.warns(segem.SegemWarning, match=r"a\.tif: only its largest image"):
        segem.segment_image(tmp_path / "a.tif", k=1)


def test_a_slides_levels_and_label_are_no_loss(tmp_path):
    slide = np.tile(COLOR, (4, 4, 1))
    with tifffile.TiffWriter(tmp_path / "a.svs") as file:
        head = {"description": "Aperio Image Library\n|MPP = 0.25", "metadata": None}
        file.write(slide, tile=(32, 32), **head)
        file.write(COLOR[:20, :20], **head)
        file.write(COLOR, tile=(32, 32), **head)
        file.write(COLOR[:9], subfiletype=1, description="Aperio\nlabel 32x9", metadata=None)
    source = read_image(tmp_path / "a.svs")
    assert (source.shape, source.spacing.x, source.notes) == ((128, 128), 0.25, ())


def test_further_images_in_a_heic_are_told_of(tmp_path):
    heif = pytest.importorskip("pillow_heif").from_pillow(Image.fromarray(COLOR))
    heif.add_from_pillow(Image.fromarray(COLOR[:16]))
    heif.save(tmp_path / "a.heic")
    assert "of its 2 images" in read_image(tmp_path / "a.heic").notes[0]


def test_a_transport_stream_is_known_by_its_content(tmp_path):
    (tmp_path / "a.png").write_bytes((b"G" + bytes(187)) * 8)
    with pytest.raises(NotAStillError, match="is a video"):
        read_image(tmp_path / "a.png")


@pytest.mark.parametrize(("unit", "seconds"), [("days", 86_400), ("\\u00B5s", 1e-6), ("Min", 60)])
def test_units_of_time(tmp_path, unit, seconds):
    metadata = {"axes": "TYX", "finterval": 2, "tunit": unit}
    tifffile.imwrite(tmp_path / "a.tif", COLOR[:2], imagej=True, metadata=metadata)
    assert [frame.time for frame in Clip(tmp_path / "a.tif")] == [0, 2 * seconds]
