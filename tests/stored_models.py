"""The real pictures on which each model in tests/stored/models-N was fitted and applied."""

from pathlib import Path

import numpy as np
import skimage.data

ASTRONAUT = Path(__file__).parents[1] / "data" / "astronaut.jpg"


def _two_inks():
    """A scan's grain on print that is black and white, so that colour alone tells them apart."""
    page = skimage.data.page().astype(np.int16)
    return np.where(page < page.mean(0) - 40, 20 + page // 8, 200 + page // 8).astype(np.uint8)


def _three_inks():
    """The same, with smoothed edges and a grey third of the page."""
    page = _two_inks().astype(np.int16)
    page[:, :128] = np.minimum(page[:, :128], 115 + page[:, :128] // 32)
    return ((3 * page + np.roll(page, 1, 1)) // 4).astype(np.uint8)


FORMAT_1 = {
    "color": lambda: ASTRONAUT,
    "color-texture": lambda: ASTRONAUT,
    "texture": lambda: ASTRONAUT,
    "gabor": lambda: ASTRONAUT,
    "blobworld": lambda: ASTRONAUT,
    "color-position": lambda: ASTRONAUT,
    "all-five": lambda: ASTRONAUT,
    "unsmoothed": skimage.data.chelsea,
    "scribbles": skimage.data.coffee,
    "thin-structures": skimage.data.camera,
    "bands": lambda: np.dstack([skimage.data.coffee(), skimage.data.coffee()[::-1, :, :2]]),
    "large": lambda: skimage.data.coffee().repeat(4, 0).repeat(4, 1),
    "two-inks": _two_inks,
    "three-inks": _three_inks,
}
FORMAT_2 = {
    "regions": skimage.data.coffee,
    "stain": skimage.data.immunohistochemistry,
    "flattened": skimage.data.page,
    "marks": skimage.data.immunohistochemistry,
}
FORMAT_3 = {
    "stain": lambda: np.pad(skimage.data.immunohistochemistry(), ((0, 40), (0, 0), (0, 0))),
    "notes": lambda: skimage.data.text() // 2 + 100,  # it learnt from another exposure
    "marks": skimage.data.immunohistochemistry,
}
PICTURES = {
    f"models-{version}/{name}": picture
    for version, pictures in enumerate([FORMAT_1, FORMAT_2, FORMAT_3], 1)
    for name, picture in pictures.items()
}
