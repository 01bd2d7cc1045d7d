"""Stills, here and in an earlier checkout, measured by turns in one run.

Run on a quiet machine:
python scripts/bench_stills.py --before CHECKOUT [warm] [index] [command] [first] [proba]
"""

import argparse
import compileall
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from _common import dataset, print_row, run_measured
from bench_command import photo_file

# Takes a photo's path and k on each line, and answers with the seconds that they took.
TIMER = """
import sys, time, warnings, numpy, PIL.Image, segem
warnings.simplefilter("ignore")
for line in sys.stdin:
    path, k = line.rsplit(maxsplit=1)
    photo, start = numpy.asarray(PIL.Image.open(path)), time.perf_counter()
    segem.segment_image(photo, int(k) if k.isdecimal() else k).labels
    print(time.perf_counter() - start, flush=True)
"""


def python(checkout, *variables):
    return ["env", f"PYTHONPATH={checkout}", *variables, sys.executable, "-P"]


def segem(checkout, *arguments, variables=()):
    """(seconds, peak megabytes) of a command."""
    return run_measured([*python(checkout, *variables), "-m", "segem", *arguments])


def image(checkout, photo, *options, variables=()):
    options = "-k", 5, "-o", photo.parent / "out", "--force", "-q", *options
    return segem(checkout, "image", photo, *options, variables=variables)


def least(measure, sides, repeats):
    """For each side, the least of what is measured."""
    return np.min([[measure(side) for side in sides] for _ in range(repeats)], 0)


def show(name, pair, unit):
    before, now = pair
    print_row(name, f"{before:.4g} {unit}", f"{now:.4g} {unit}", f"{before / now:.2f}x")


def photos():
    return sorted((dataset("bsds500") / "images" / "val").glob("*.jpg"))


def warm(checkouts, _):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    timers = [subprocess.Popen([*python(side), "-c", TIMER], **pipes) for side in checkouts]
    for k in (5, "auto"):

        def seconds(timer, k=k):
            print(
                *(f"{path} {k}" for path in photos()[::5]), sep="\n", file=timer.stdin, flush=True
            )
            return [float(timer.stdout.readline()) for _ in photos()[::5]]

        show(f"segment_image, k={k}", 1000 * least(seconds, timers, 3).mean(1), "ms")
    for timer in timers:
        timer.communicate()


def index(checkouts, folder):
    def seconds(checkout):
        (folder / "index").unlink(missing_ok=True)
        return segem(checkout, "index", photos()[0].parent, "-o", folder / "index", "-q")[0]

    show(f"segem index, {len(photos())} photos", least(seconds, checkouts, 2), "s")


def command(checkouts, folder):
    photo = photo_file(folder, (3000, 2000))
    seconds, peaks = least(lambda checkout: image(checkout, photo), checkouts, 7).T
    show("segem image, 6 MP", seconds, "s")
    show("its peak", peaks, "MB")


def first(checkouts, folder):
    photo = Path(shutil.copy(photos()[0], folder))

    def seconds(checkout):
        empty = f"NUMBA_CACHE_DIR={tempfile.mkdtemp(dir=folder)}"
        return image(checkout, photo, variables=[empty])[0]

    show("the first run, which compiles", least(seconds, checkouts, 2), "s")


def proba(checkouts, folder):
    photo = photo_file(folder, (5472, 3648))

    def measure(checkout):
        measured = image(checkout, photo, "--save", "proba")
        return *measured, next(folder.rglob("*.proba.tif")).stat().st_size / 1e6

    seconds, peaks, sizes = least(measure, checkouts, 1).T
    show("--save proba, 20 MP", seconds, "s")
    show("its peak", peaks, "MB")
    show("its file", sizes, "MB")


if __name__ == "__main__":
    benchmarks = {run.__name__: run for run in (warm, index, command, first, proba)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--before", type=Path, required=True, metavar="CHECKOUT")
    parser.add_argument("names", nargs="*", default=list(benchmarks))
    given = parser.parse_args()
    checkouts = given.before.resolve(), Path(__file__).resolve().parents[1]
    with tempfile.TemporaryDirectory() as scratch:
        for checkout in checkouts:  # so that each has its bytecode and its kernels
            compileall.compile_dir(checkout / "segem", quiet=1)
            image(checkout, photo_file(Path(scratch), (481, 321)))
        print_row("", "before", "now", "ratio")
        for name in given.names:
            benchmarks[name](checkouts, Path(scratch))
