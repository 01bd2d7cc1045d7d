"""Time and memory of `segem volume` on large volumes of 8 bits: python scripts/bench_volumes.py

Each is a solid with round pores and noise, stored uncompressed. Give sides to try other sizes, and
"nii" for NIfTI, whose planes lie across those of the array.
"""

import json
import sys
import tempfile
from pathlib import Path

import nibabel
import numpy as np
import tifffile
from _common import ARGUMENTS, print_row, run_measured

CELL, RADIUS = 64, 20


def planes(side):
    rng, place = np.random.default_rng(0), (np.arange(side) % CELL - CELL / 2 + 0.5) ** 2
    for z in place:
        solid = (np.sqrt(np.float32(z + place[:, None] + place)) - RADIUS + 0.5).clip(0, 1)
        yield np.uint8(60 + 120 * solid + rng.integers(-20, 21, solid.shape))


def write(path, side):
    if path.suffix == ".tif":
        tifffile.imwrite(path, planes(side), shape=(side,) * 3, dtype="u1", bigtiff=True)
    else:
        nibabel.save(nibabel.Nifti1Image(np.array(list(planes(side))).T, np.eye(4)), path)


if __name__ == "__main__":
    print_row("side", "seconds", "ns a voxel", "peak MB", "pores over their true volume")
    for side in [int(x) for x in ARGUMENTS if x.isdecimal()] or (256, 512, 768, 1024):
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, "solid.nii" if "nii" in ARGUMENTS else "solid.tif"), side)
            command = sys.executable, "-m", "segem", "volume", path, "-k2", "-qo", f"{folder}/out"
            seconds, peak = run_measured(command)
            pores = json.loads(Path(folder, "out/solid.json").read_bytes())["segments"][0]["volume"]
        true = (side / CELL) ** 3 * 4 / 3 * np.pi * RADIUS**3
        print_row(
            side,
            f"{seconds:.1f}",
            f"{1e9 * seconds / side**3:.0f}",
            f"{peak:.0f}",
            f"{pores / true:.3f}",
        )
