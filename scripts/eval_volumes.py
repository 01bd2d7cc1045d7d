"""Brain tissue against a template's own maps: python scripts/eval_volumes.py [METHOD] [CASE] [SEED]

The cases come from the MNI152 2009a template (Fonov et al., McGill), which nilearn ships. Each
method is timed from file to file in a process of its own. Atropos needs `pip install antspyx`; set
ANTS_PYTHON if another Python has that.
"""

import os
import sys
import tempfile
from contextlib import chdir
from itertools import product
from pathlib import Path

import nibabel
import numpy as np
from _common import ARGUMENTS, print_row, run_measured
from scipy import ndimage

#: Rician noise as a share of white matter, the range of the gain, and the slices' thickness in mm.
CASES = {
    "clean": (0.01, 0, 1),
    "usual": (0.03, 0.2, 1),
    "noisy": (0.09, 0.4, 1),
    "thick": (0.05, 0.2, 3),
}

ATROPOS = """
import sys, ants
image, mask = ants.image_read("brain.nii.gz"), ants.image_read("mask.nii.gz")
steps = {"iters": [int(n) for n in sys.argv[2:]], "tol": 1e-7}
image = ants.n4_bias_field_correction(image, mask, convergence=steps)
found = ants.atropos(image, mask, i="kmeans[3]", m=f"[{sys.argv[1]},1x1x1]", c="[5,0]")
ants.image_write(found["segmentation"], "brain.labels.nii.gz")
"""
ANTS = os.environ.get("ANTS_PYTHON", sys.executable), "-c", ATROPOS
COMMANDS = {
    "segem": (
        sys.executable,
        "-m",
        "segem",
        "volume",
        "brain.nii.gz",
        "-k3",
        "--mask=mask.nii.gz",
        "-qo.",
        "--save=labels",
    ),
    "atropos": (*ANTS, "0.2", "50", "50", "50", "50"),
    "atropos-tuned": (*ANTS, "0.3", "20", "20"),
}


def case(name, seed=0):
    """(volume, truth, spacing). The truth is 0 outside, then fluid, grey and white matter."""
    from nilearn import datasets

    noise, gain, thickness = CASES[name]
    maps = (getattr(datasets, f"load_mni152{x}_template")(resolution=1) for x in ("", "_gm", "_wm"))
    t1, grey, white = (
        x.get_fdata(dtype="f4").reshape(*x.shape[:2], -1, thickness).mean(3) for x in maps
    )
    brain = ndimage.binary_erosion(ndimage.binary_fill_holes(t1 > 0.2))
    truth = (np.argmax([1 - grey - white, grey, white], 0) + 1) * brain
    rng = np.random.default_rng(seed)
    field = ndimage.zoom(
        rng.normal(size=(3, 3, 3)), np.divide(t1.shape, 3), order=2, mode="nearest"
    )
    field = (field - field[brain].min()) / np.ptp(field[brain]) - 0.5
    real, imaginary = rng.normal(0, noise * t1[truth == 3].mean(), (2, *t1.shape))
    return (
        np.float32(1000 * np.hypot(t1 * (1 + gain * field) + real, imaginary)),
        truth,
        (1, 1, thickness),
    )


def dice(labels, truth):
    pairs = ((labels == c, truth == c) for c in (1, 2, 3))
    return np.array([2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in pairs])


def run(method, volume, truth, spacing):
    """Each tissue's Dice, the seconds, and the peak of memory in MB."""
    with tempfile.TemporaryDirectory() as name:
        folder, affine = Path(name), np.diag([*spacing, 1.0])
        nibabel.save(nibabel.Nifti1Image(volume, affine), folder / "brain.nii.gz")
        nibabel.save(nibabel.Nifti1Image(np.uint8(truth > 0), affine), folder / "mask.nii.gz")
        with chdir(folder):
            seconds, peak = run_measured(COMMANDS[method])
        labels = np.asarray(nibabel.load(folder / "brain.labels.nii.gz").dataobj)
    return dice(labels, truth), seconds, peak


if __name__ == "__main__":
    methods = [x for x in ARGUMENTS if x in COMMANDS] or COMMANDS
    names, seeds = (
        [x for x in ARGUMENTS if x in CASES] or CASES,
        [int(x) for x in ARGUMENTS if x.isdecimal()] or [0],
    )
    print_row("case", "seed", "method", "fluid", "grey", "white", "mean", "seconds", "MB")
    for name, seed in product(names, seeds):
        made = case(name, seed)
        for method in methods:
            scores, seconds, peak = run(method, *made)
            print_row(
                name,
                seed,
                method,
                *(f"{x:.3f}" for x in (*scores, scores.mean())),
                f"{seconds:.1f}",
                f"{peak:.0f}",
            )
