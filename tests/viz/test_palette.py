import numpy as np
import pytest
from PIL import Image
from skimage.color import deltaE_ciede2000, rgb2lab

import segem

# Machado, Oliveira & Fernandes (2009), at full severity, on linear RGB.
VISIONS = [
    np.eye(3),
    [
        [0.152286, 1.052583, -0.204868],
        [0.114503, 0.786281, 0.099216],
        [-0.003882, -0.048116, 1.051998],
    ],
    [
        [0.367322, 0.860646, -0.227968],
        [0.280085, 0.672501, 0.047413],
        [-0.011820, 0.042940, 0.968881],
    ],
    [
        [1.255528, -0.076749, -0.178779],
        [-0.078411, 0.930809, 0.147602],
        [0.004733, 0.691367, 0.303900],
    ],
]


@pytest.fixture(scope="module")
def palette(tmp_path_factory):
    """(256, 3), as a label file has it."""
    seg = segem.segment_image(np.eye(8), 2, by="pixels")
    with Image.open(seg.save(tmp_path_factory.mktemp("palette"), "labels")[0]) as labels:
        return np.reshape(labels.getpalette(), (-1, 3))


def least_distance(colors, vision):
    rgb = colors / 255
    linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    seen = (linear @ np.transpose(vision)).clip(0, 1)
    lab = rgb2lab(np.where(seen <= 0.0031308, 12.92 * seen, 1.055 * seen ** (1 / 2.4) - 0.055))
    first, second = np.triu_indices(len(lab), 1)
    return deltaE_ciede2000(lab[first], lab[second]).min()


@pytest.mark.parametrize(
    ("k", "least"),
    [(10, (21.7, 12.2, 11.6, 10.9)), (12, (21.7, 10.5, 11.6, 10.9)), (20, (20.0, 5.2, 5.6, 5.8))],
)
def test_colours_are_as_distinct_as_the_docs_say(palette, k, least):
    distances = [least_distance(palette[1 : k + 1], vision) for vision in VISIONS]
    assert distances == pytest.approx(least, abs=0.06)


def test_every_label_has_its_own_colour_and_none_looks_void(palette):
    assert palette[:2].tolist() == [[0, 0, 0], [0x00, 0x72, 0xB2]]
    assert len(np.unique(palette, axis=0)) == 256
    assert least_distance(palette[:21], VISIONS[0]) > 19
