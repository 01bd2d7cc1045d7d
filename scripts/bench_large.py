"""Rasters larger than memory: the whole command's time and peak memory, beside GDAL's own copy.

python scripts/bench_large.py [SIDE ...]

The raster is the Landsat sample, mirrored and repeated, as 6 bands of 16 bits with a void corner.
For the first side, the labels are compared with those of a run in memory. Last come objects, soft
maps and polygons, by windows and in memory.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from _common import dataset, print_row, run_measured

import segem

COPY = (
    "import sys, rasterio.shutil; rasterio.shutil.copy(*sys.argv[1:], tiled=1, compress='deflate')"
)
K = 4
OBJECTS_SIDE, OBJECTS, SAVE = 8_000, "brightest", "labels,proba,geojson"
IN_MEMORY = (
    f"import sys, segem; seg = segem.segment_image(sys.argv[1], {K});"
    f"seg.save(sys.argv[2], {SAVE!r}, objects=seg.objects({OBJECTS!r}))"
)


def write_raster(path, side):
    with rasterio.open(dataset("specimens/unlabelled") / "L7.tif") as sample:
        bands, place = sample.read().astype(np.uint16) * 40 + 1, sample.profile
    bands = np.pad(bands, ((0, 0), (0, bands.shape[1]), (0, bands.shape[2])), "symmetric")
    layout = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "deflate"}
    size = {"width": side, "height": side, "dtype": "uint16", "nodata": 0, "zlevel": 1}
    with rasterio.open(path, "w", **{**place, **layout, **size}, bigtiff="yes") as file:
        for _, window in file.block_windows():
            y, x = np.ogrid[window.toslices()]
            part = bands[:, y % bands.shape[1], x % bands.shape[2]] * (x + y > side // 4)
            file.write(part, window=window)


def bench_objects():
    print_row("objects and exports", "time", "MB")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "land.tif")
        write_raster(path, OBJECTS_SIDE)
        options = ["-k", K, "--objects", OBJECTS, "--save", SAVE, "-o", Path(folder, "a"), "-q"]
        for name, command in {
            "by windows": ["-m", "segem", "image", path, *options],
            "in memory": ["-c", IN_MEMORY, path, Path(folder, "b")],
        }.items():
            seconds, peak = run_measured([sys.executable, *command])
            print_row(name, f"{seconds:.0f} s", f"{peak:.0f}")


if __name__ == "__main__":
    sides = [int(side) for side in sys.argv[1:]] or [12_000, 24_000]
    print_row("side", "segem", "MB", "GDAL's copy", "ratio", "labels that differ")
    for side in sides:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "land.tif")
            write_raster(path, side)
            command = [sys.executable, "-m", "segem", "image", path, "-k", K, "-o", folder, "-q"]
            seconds, peak = run_measured(command)
            copying, _ = run_measured([sys.executable, "-c", COPY, path, Path(folder, "copy.tif")])
            differ = "not compared"
            if side == sides[0]:
                labels = segem.read_labels(path.with_suffix(".labels.tif"))
                differ = np.count_nonzero(labels != segem.segment_image(path, K).labels)
            times = f"{seconds:.0f} s", f"{peak:.0f}", f"{copying:.0f} s"
            print_row(side, *times, f"{seconds / copying:.1f}", differ)
    bench_objects()
