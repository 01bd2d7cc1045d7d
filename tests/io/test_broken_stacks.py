"""Stacks that are cut off, that grew, or that declare more than they could hold."""

import tracemalloc

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from segem.errors import FileError
from segem.io import Clip, read_image

STACK = np.random.default_rng(0).integers(1, 255, (6, 2, 24, 32), np.uint8)
GREY, AXES = STACK[:, :1], {"metadata": {"axes": "TCYX"}}


def by_pillow(path, **options):
    first, *others = map(Image.fromarray, GREY[:, 0])
    first.save(path, save_all=True, append_images=others, **options)


WRITERS = {
    "ImageJ": (STACK, {"imagej": True, **AXES}),
    "ImageJ, over 4 GB": (STACK, {"imagej": True, "truncate": True, **AXES}),
    "ImageJ, compressed": (
        STACK,
        {"imagej": True, "compression": "zlib", "rowsperstrip": 4, **AXES},
    ),
    "tifffile": (STACK, AXES),
    "no description": (GREY, {"metadata": None}),
    "OME": (GREY, {"ome": True, **AXES}),
    "libtiff": (GREY, {"format": "TIFF", "compression": "tiff_lzw"}),
    "GIF": (GREY, {"format": "GIF"}),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_a_cut_off_stack_gives_its_whole_frames_and_then_fails(tmp_path, writer):
    (truth, options), path = WRITERS[writer], tmp_path / "a"
    if "format" in options:
        by_pillow(path, **options)
    else:
        tifffile.imwrite(path, truth, **options)
    whole = path.read_bytes()
    for size in range(len(whole) // 3, len(whole) * 4 // 5, 149):
        path.write_bytes(whole[:size])
        clip = Clip(path)
        frames = [frame.source.pixels[..., : truth.shape[1]] for frame in clip.until_failure()]
        assert "cut off" in str(clip.failure)
        assert len(frames) >= max(1, len(truth) * size // len(whole) - 1)
        assert_array_equal(np.moveaxis(frames, 3, 1), truth[: len(frames)])


def test_a_page_that_kept_its_stacks_description_is_a_still(tmp_path):
    header = "ImageJ=1.54f\nimages=6\nframes=6\n"
    Image.fromarray(GREY[0, 0]).save(tmp_path / "a.tif", description=header)
    assert_array_equal(read_image(tmp_path / "a.tif").pixels[..., 0], GREY[0, 0])


@pytest.mark.parametrize("first", [1, 4])
def test_series_of_different_lengths_are_one_clip(tmp_path, first):
    for part in np.split(GREY[:, 0], [first]):
        tifffile.imwrite(tmp_path / "a.tif", part.squeeze(), append=True, photometric="minisblack")
    frames = [frame.source.pixels[..., 0] for frame in Clip(tmp_path / "a.tif")]
    assert_array_equal(frames, GREY[:, 0])


def ome(width=32, frames=6, listed=6):
    sizes = f'SizeX="{width}" SizeY="24" SizeZ="1" SizeC="1" SizeT="{frames}"'
    pixels = f'<Pixels DimensionOrder="XYZCT" {sizes}><TiffData PlaneCount="{listed}"/></Pixels>'
    return f'<?xml version="1.0"?><OME><Image>{pixels}</Image></OME>'


MANY = 5_000_000


@pytest.mark.parametrize(
    "header",
    [
        ome(frames=MANY),
        ome(listed=MANY),
        ome(width=32 * MANY),
        f"ImageJ=1.54f\nimages={MANY}\nframes={MANY}\n",
        f'{{"shape": [{MANY}, 24, 32]}}',
    ],
)
def test_too_many_frames_are_refused_from_the_header(tmp_path, header):
    tifffile.imwrite(tmp_path / "a.tif", GREY[:, 0], description=header, metadata=None)
    tracemalloc.start()
    with pytest.raises(FileError, match=r"a\.tif: declares .* over the limit of 1,000,000"):
        next(iter(Clip(tmp_path / "a.tif")))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < MANY


@pytest.mark.parametrize("side, message", [(60_000, "over the limit"), (17_000, "too large")])
def test_a_y4m_of_vast_frames(tmp_path, side, message):
    (tmp_path / "a.y4m").write_text(f"YUV4MPEG2 W{side} H{side} F25:1 Cmono\nFRAME\n")
    with pytest.raises(FileError, match=f"a.y4m: .*{side} x {side} .*{message}"):
        next(iter(Clip(tmp_path / "a.y4m")))
