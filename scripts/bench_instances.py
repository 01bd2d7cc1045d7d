"""Objects of a label volume that lies on disk: time and memory.

python scripts/bench_instances.py [SIDE ...]

The volume holds balls 20 voxels wide, in pairs that touch. Each run is a process of its own.
"""

import resource
import subprocess
import sys
import time

import numpy as np
from _common import print_row

from segem._util import Scratch
from segem.measure import LabelMap, find_instances, measures

CELL = 64


def volume(side):
    """A cell with four pairs, over and over. It is shifted, so that blocks cut through balls."""
    z, y, x = np.ogrid[:CELL, :CELL, :CELL]
    centres = [(a, b, c) for a in (16, 48) for b in (16, 48) for c in (23, 41)]
    cell = np.any([(z - a) ** 2 + (y - b) ** 2 + (x - c) ** 2 < 100 for a, b, c in centres], 0)
    cell, labels = np.roll(cell, 12, 0) + np.uint8(1), Scratch((side,) * 3, np.uint8)
    for top in range(0, side, CELL):
        labels[top : top + CELL] = np.tile(cell, (1, side // CELL, side // CELL))
    return LabelMap(labels, lambda window: np.float32(labels[window])[..., None], (1, 1, 1), "µm")


def run(side, split):
    label_map, start = volume(side), time.process_time()
    found = find_instances(label_map, [2], split)
    middle = time.process_time()
    table = measures(label_map, found)
    seconds = (f"{x:.0f} s" for x in (middle - start, time.process_time() - middle))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    sizes = f"{np.median(table['voxels']):.0f}", table["voxels"].max()
    print_row(f"{side}³", split, len(table["id"]), *sizes, *seconds, f"{peak:.0f} MB")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        run(int(sys.argv[2]), sys.argv[3] == "True")
    else:
        print_row("voxels", "split", "objects", "median", "largest", "finding", "table", "peak")
        for side in sys.argv[1:] or ("512", "1024"):
            for split in ("False", "True"):
                subprocess.run([sys.executable, __file__, "--run", side, split], check=True)
