"""Fit the chooser behind by="auto": python scripts/fit_scale_chooser.py [FILE]

It writes segem/_methods/scale_chooser.json, or FILE, in two minutes. The chooser is a logistic
regression on a thumbnail's statistics. The table scores it together with the rule for plain
pictures, on pixels alone: what a file says of its bands or its calibration is not used.
The statistics were chosen with these sets in view, so the table flatters them.
"""

import json
import sys
from dataclasses import dataclass
from pathlib import Path

import _drawn
import cv2
import numpy as np
from _common import dataset, print_row
from sklearn.linear_model import LogisticRegression

from segem._methods._choice import CHOOSER_FILE, is_plain, specimen_statistics, thumbnail
from segem._methods._settings import checked_settings
from segem._pixels._margins import without_margins
from segem.features import fit_scaling
from segem.io._images import read_image

# What each fitted set weighs as a whole. Colour photos are the commonest input, and weigh the most.
SPECIMENS = {
    "documents_dibco": 150,
    "land_landsat5": 40,
    "materials_sandstone": 100,
    "materials_superalloy": 100,
    "nuclei_dsb2018": 200,
    "nuclei_monuseg": 100,
    "unlabelled": 100,
}
PHOTOS = {
    "BSDS500 train": 750,
    "BSDS500 train, grey": 80,
    "Corel, fitted half": 525,
    "Corel, fitted half, grey": 55,
    "Outex, fitted half": 80,
}
DRAWN_SPECIMENS = {_drawn.specimen: 200, _drawn.tissue: 150, _drawn.fluorescence: 70}
DRAWN_PHOTOS = {_drawn.mosaic: 100, _drawn.scene: 60, _drawn.still_life: 150}
DRAWN = DRAWN_SPECIMENS | DRAWN_PHOTOS  # how many of each; one picture weighs 1
WEIGHTS = SPECIMENS | PHOTOS | {draw.__name__: count for draw, count in DRAWN.items()}
# Log odds. A doubtful picture goes by pixels: by regions, a specimen's shares would be chance.
DOUBT = 0.5
CROPS = 48  # of each set of specimens, at least
UNFITTED = ("BSDS500 val", "Corel, other half", "GrabCut")


@dataclass(frozen=True)
class Examples:
    """One row for each picture."""

    sets: np.ndarray
    is_specimen: np.ndarray
    is_whole: np.ndarray
    is_plain: np.ndarray
    statistics: np.ndarray
    names: list[str]  # of the statistics


def files(folder, pattern="*"):
    return sorted(dataset(folder).glob(pattern))


def read(path):
    """A file's pixels alone. Many bands would settle the scale, so they come as colour views."""
    pixels = read_image(path).pixels
    if pixels.shape[2] <= 3:
        return [pixels]
    return [pixels[..., bands] for bands in ([2, 1, 0], [3, 2, 1])]


def grey(pixels):
    return cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY) if pixels.shape[2] == 3 else pixels


def tinted(pixels, rng):
    """Grey with a colour cast, as a colour camera or scanner takes it."""
    return (np.atleast_3d(grey(pixels)) * rng.uniform(0.75, 1, 3)).astype(np.uint8)


def crop(pixels, rng, least):
    height, width = (pixels.shape[:2] * rng.uniform(least, 1, 2)).astype(int)
    y, x = rng.integers(np.subtract(pixels.shape[:2], (height, width)) + 1)
    return pixels[y : y + height, x : x + width]


def tiled(pixels, rng):
    """As a scan of a whole page or section, in which the detail is small."""
    return np.tile(pixels, (*rng.integers(1, 4, 2), 1))


def specked(pixels, rng):
    """With black or white debris on up to a hundredth of it."""
    radius = int(np.sqrt(rng.uniform(0.002, 0.01) * pixels[..., 0].size / np.pi))
    level = int(rng.integers(2)) * int(np.iinfo(pixels.dtype).max)
    centre = rng.integers(pixels.shape[1::-1]).tolist()
    return cv2.circle(pixels.copy(), centre, radius, (level,) * 3, -1)


def specimens(rng):
    """Yield (set, is whole, pixels). Small sets are cropped more often."""
    for name in SPECIMENS:
        paths = files(f"specimens/{name}", "*" if name == "unlabelled" else "images/*")
        pictures = [pixels for path in paths for pixels in read(path)]
        for pixels in pictures:
            yield name, True, pixels
            for number in range(max(3, CROPS // len(pictures))):
                part = crop(pixels, rng, 0.35)
                yield name, False, part if number % 3 else grey(part)
                yield name, False, (tiled, specked)[number % 2](crop(pixels, rng, 0.7), rng)
                if number % 6 == 0:
                    yield name, False, tinted(part, rng)


def photos(rng):
    """Yield (set, is whole, pixels)."""
    corel, grabcut = files("corel", "*.jpg"), files("grabcut/images")
    scored = {path.stem for path in grabcut}
    train = [path for path in files("bsds500/images/train", "*.jpg") if path.stem not in scored]
    sets = {
        "BSDS500 train": train,
        "Corel, fitted half": corel[::2],
        "BSDS500 val": files("bsds500/images/val", "*.jpg"),
        "Corel, other half": corel[1::2],
        "GrabCut": grabcut,
    }
    for name, paths in sets.items():
        for path in paths:
            (pixels,) = read(path)
            yield name, True, pixels
            yield f"{name}, grey", True, grey(pixels)
            if paths is train:
                yield name, False, crop(pixels, rng, 0.6)
    for number, path in enumerate(files("outex", "0*.png")):
        yield ("Outex, fitted half", "Outex, other half")[number % 2], True, *read(path)


def pictures():
    """Yield (set, is a specimen, is whole, pixels)."""
    rng = np.random.default_rng(0)
    for real, is_specimen in (specimens(rng), True), (photos(rng), False):
        for name, is_whole, pixels in real:
            yield name, is_specimen, is_whole, pixels
    for draw, count in DRAWN.items():
        for seed in range(count):
            yield draw.__name__, draw in DRAWN_SPECIMENS, True, draw(np.random.default_rng(seed))


def measured():
    rows, settings = [], checked_settings()
    for *about, pixels in pictures():
        source = without_margins(read_image(pixels))
        color, stored = thumbnail(source, fit_scaling([source], settings))
        statistics = specimen_statistics(color, stored)
        rows.append((*about, is_plain(color), list(statistics.values())))
    return Examples(*map(np.array, zip(*rows, strict=True)), list(statistics))


def fit(examples, without=None):
    """(weights, bias), rounded as they are stored. Plain pictures never reach the regression."""
    shares = {name: weight / np.sum(examples.sets == name) for name, weight in WEIGHTS.items()}
    used = np.isin(examples.sets, [name for name in WEIGHTS if name != without])
    used &= ~examples.is_plain
    rows = examples.statistics[used]
    mean, deviation = rows.mean(0), rows.std(0)
    model = LogisticRegression(solver="newton-cholesky", tol=1e-8).fit(
        (rows - mean) / deviation,
        examples.is_specimen[used],
        [shares[name] for name in examples.sets[used]],
    )
    weights = model.coef_[0] / deviation
    return weights.round(3), round(model.intercept_[0] - weights @ mean + DOUBT, 3)


def is_right(examples, weights, bias):
    by_pixels = examples.is_plain | (examples.statistics @ weights + bias > 0)
    return by_pixels == examples.is_specimen


def report(examples, weights, bias):
    right = is_right(examples, weights, bias)
    for name in SPECIMENS:
        own = examples.sets == name
        right[own] = is_right(examples, *fit(examples, without=name))[own]

    def score(label, *names):
        chosen = np.isin(examples.sets, names)
        parts = right[chosen & examples.is_whole], right[chosen & ~examples.is_whole]
        cells = (f"{p.sum()} of {p.size} ({p.mean():.1%})" if p.size else "" for p in parts)
        print_row(label, *cells)

    print_row("not fitted", "right", "crops: plain, grey, tinted, tiled or with debris")
    print_row(*["---"] * 3)
    for name in SPECIMENS:
        score(f"{name}, left out", name)
    score("all specimens, each set left out", *SPECIMENS)
    for name in UNFITTED:
        score(name, name)
    score("all colour photos", *UNFITTED)
    score("the same, made grey", *(f"{name}, grey" for name in UNFITTED))
    score("Outex, other half", "Outex, other half")


def main(path):
    examples = measured()
    weights, bias = fit(examples)
    record = {
        "format": 1,
        "made_by": "scripts/fit_scale_chooser.py",
        "learnt_from": "BSDS500 train, Corel, Outex, the specimen sets and generated pictures",
        "bias": bias,
        "weights": dict(zip(examples.names, weights.tolist(), strict=True)),
    }
    path.write_text(json.dumps(record, indent=1) + "\n")
    report(examples, weights, bias)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else CHOOSER_FILE)
