"""A brain from the MNI152 template, and a generated CT scan."""

import nibabel
import numpy as np
from scipy import ndimage


def brain():
    """At 2 mm, with noise and an uneven gain; and the likeliest of the template's own tissues."""
    from nilearn import datasets

    images = [getattr(datasets, f"load_mni152_{x}template")(1) for x in ("", "gm_", "wm_")]
    t1, grey, white = (_binned(image.get_fdata()[:196, :232, :188]) for image in images)
    affine = images[0].affine @ nibabel.affines.from_matvec(2 * np.eye(3), [0.5] * 3)
    inside = ndimage.binary_erosion(ndimage.binary_fill_holes(t1 > 0.2))
    tissues = (np.argmax([1 - grey - white, grey, white], 0) + 1) * inside
    x, y, z = np.ogrid[tuple(slice(-1, 1, side * 1j) for side in t1.shape)]
    gain = 1 + 0.12 * x - 0.1 * y + 0.08 * z * z
    noise = np.random.default_rng(0).normal(0, 3, t1.shape)
    scan = np.rint(200 * t1 * gain + noise).clip(1, 255) * inside
    return [_nifti(values, affine) for values in (scan, tissues)]


def _binned(values):
    return values.reshape([n for side in values.shape for n in (side // 2, 2)]).mean((1, 3, 5))


def _nifti(values, affine):
    image = nibabel.Nifti1Image(np.uint8(values), affine)
    image.header.set_xyzt_units("mm")
    return image


def casting(count=60, shape=(64, 112, 112)):
    """Metal with gas pores, some of which touch, in a hardened beam; and the pores' ids."""
    rng, places = np.random.default_rng(0), np.moveaxis(np.indices(shape), 0, -1)
    ids, cover, balls = np.zeros(shape, np.uint8), np.zeros(shape), []
    while len(balls) < count:
        radius = rng.lognormal(1.55, 0.25)
        centre = rng.uniform(radius + 2, np.subtract(shape, radius + 3))
        if len(balls) % 5 == 4:  # against the last one
            way = rng.normal(size=3)
            centre = balls[-1][0] + way / np.linalg.norm(way) * 0.92 * (radius + balls[-1][1])
        others = balls[: -1 if len(balls) % 5 == 4 else None]
        is_clear = all(np.linalg.norm(centre - at) > radius + r + 3 for at, r in others)
        if is_clear and (radius + 1 < centre).all() and (centre + radius + 2 < shape).all():
            balls.append((centre, radius))
            depth = radius - np.linalg.norm(places - centre, axis=-1)
            ids[depth > 0] = len(balls)
            cover = np.maximum(cover, (depth + 0.5).clip(0, 1))
    outwards = np.linalg.norm(places[..., 1:] / shape[1:] - 0.5, axis=-1)
    picture = ndimage.gaussian_filter(150 - 110 * cover, 0.7) * (1 + 0.6 * outwards**2)
    return np.rint(picture + rng.normal(0, 12, shape)).clip(0, 255).astype(np.uint8), ids
