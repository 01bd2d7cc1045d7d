"""Volumes whose classes' fractions are known exactly."""

import numpy as np
from scipy import ndimage

SHAPE = 64, 72, 80
CENTRES = np.array([(z, y, x) for z in (16, 46) for y in (18, 52) for x in (15, 40, 65)])
CENTRES = CENTRES + np.random.default_rng(0).uniform(-1, 1, CENTRES.shape)


def balls(centres=CENTRES, radius=9, shape=SHAPE, spacing=(1, 1, 1), blur=0):
    """Each voxel's share in some balls, from 4 x 4 x 4 points, under a scanner's blur."""
    shares, offsets = np.zeros(shape, np.float32), (np.arange(4) - 1.5) / 4
    for centre in centres:
        box = tuple(
            slice(max(0, int((c - radius) / step) - 1), min(size, int((c + radius) / step) + 3))
            for c, step, size in zip(centre, spacing, shape, strict=True)
        )
        z, y, x = (
            ((np.arange(side.start, side.stop)[:, None] + offsets) * step - c).ravel() ** 2
            for side, step, c in zip(box, spacing, centre, strict=True)
        )
        inside = z[:, None, None] + y[:, None] + x < radius**2
        shares[box] += inside.reshape([n for size in shares[box].shape for n in (size, 4)]).mean(
            (1, 3, 5)
        )
    return ndimage.gaussian_filter(shares, blur) if blur else shares


def noisy(values, deviation, seed=1):
    return np.float32(values + np.random.default_rng(seed).normal(0, deviation, values.shape))


def volumes(seg):
    return np.array([segment.volume for segment in seg.segments])
