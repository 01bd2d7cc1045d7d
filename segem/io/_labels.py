"""Reading label maps; and ground truth, which may also be flat colours or a BSDS `.mat` file."""

from pathlib import Path

import numpy as np

from segem._util import PathLike, cause
from segem.errors import FileError
from segem.io._color import white_level
from segem.io._formats import TIFF_SUFFIXES
from segem.io._layout import upright
from segem.io._reading import decode_file
from segem.io._stored import Stored


def read_labels(path: PathLike) -> np.ndarray:
    """Read a label map.

    Use this rather than OpenCV or scikit-image, which turn a palette's indices into colours.

    Parameters
    ----------
    path : path
        A palette PNG, an 8-bit or 16-bit grey PNG, or a TIFF with one band.

    Returns
    -------
    (H, W) ndarray of integers
        The stored numbers, upright. Nodata and masked pixels are 0, which is void.

    Raises
    ------
    FileError
        If the file cannot be read, or is a picture in colours.
    """
    stored = decode_file(Path(path))
    labels = single_band(stored)
    if labels is None:
        what = "has several bands" if stored.space == "bands" else "is a picture in colours"
        raise FileError(
            f"{path}: {what}, not a label map; save the labels as a palette or grey PNG or TIFF"
        )
    if stored.valid is not None and stored.tiff:
        labels = np.where(upright(stored.valid, stored.orientation), labels, 0)
    labels = whole_numbers(labels, stored, path)
    return np.where(labels == np.float64(stored.nodata), 0, labels) if stored.nodata else labels


LABEL_SUFFIXES = frozenset({".png", ".bmp", ".gif", ".mat", *TIFF_SUFFIXES})

_TRANSPARENT = -1
_MOST_COLORS = 1024  # beyond this it is a photo, or has been blurred or compressed


def read_truths(path: Path) -> list[np.ndarray]:
    """The (H, W) label maps in a file. A colour's label is 0xRRGGBB, and transparency's is -1."""
    if path.suffix.lower() == ".mat":
        return _read_bsds(path)
    stored = decode_file(path)
    if (band := single_band(stored)) is not None:
        labels = whole_numbers(band, stored, path)
    elif stored.space == "rgb" and stored.samples.dtype in (np.uint8, np.uint16):
        colors = stored.samples[..., :3] >> 8 * (stored.samples.itemsize - 1)
        labels = upright(packed(colors), stored.orientation)
        if (count := len(np.unique(labels))) > _MOST_COLORS:
            raise FileError(f"{path}: has {count} colours, so is not painted in flat ones")
    else:
        raise FileError(f"{path}: has several bands, so is not a label map")
    if stored.alpha is not None:
        clear = upright(stored.samples[..., stored.alpha] == 0, stored.orientation)
        labels = np.where(clear, np.int32(_TRANSPARENT), labels)
    return [labels]


def _read_bsds(path: Path) -> list[np.ndarray]:
    from scipy.io import loadmat

    try:
        with path.open("rb") as file:
            contents = loadmat(file)
    except Exception as error:  # SciPy raises half a dozen kinds on a damaged file
        raise FileError(f"{path}: cannot be read as a .mat file: {cause(error)}") from error
    try:
        truths = [np.asarray(one["Segmentation"].item()) for one in contents["groundTruth"].ravel()]
    except (LookupError, ValueError, TypeError, AttributeError):
        truths = []
    if not truths or any(truth.ndim != 2 or truth.dtype.kind not in "uif" for truth in truths):
        raise FileError(f"{path}: holds no groundTruth{{i}}.Segmentation, as BSDS files do")
    return truths


#: In a mask or in scribbles, smaller values are numbers. Others were chosen to be seen, as 255 is.
VISIBLE = 64


def single_band(stored: Stored) -> np.ndarray | None:
    """The upright (H, W) values of grey or of indices, also of grey saved as RGB; else None."""
    first, *others = (c for c in range(stored.samples.shape[2]) if c != stored.alpha)
    band = stored.samples[..., first]
    if others and stored.space != "rgb":
        return None
    if not all(np.array_equal(band, stored.samples[..., other]) for other in others):
        return None
    return upright(band, stored.orientation)


def whole_numbers(band: np.ndarray, stored: Stored, path: PathLike) -> np.ndarray:
    """Make integers of labels that are saved as floats, as GIS tools do. Nodata becomes 0."""
    if band.dtype.kind != "f":
        return band
    with np.errstate(over="ignore", invalid="ignore"):
        blank = band.dtype.type(np.nan if stored.nodata is None else stored.nodata)
        band = np.where(np.isnan(band) | (band == blank), 0, band)
        labels = band.astype(np.int32)
    if not np.array_equal(labels, band):
        raise FileError(f"{path}: holds values that are not whole numbers, so is not a label map")
    return labels


def opacity(stored: Stored) -> np.ndarray | None:
    """The upright 8-bit opacity; None if all is opaque."""
    if stored.alpha is not None:
        alpha = to_8_bits(stored.samples[..., stored.alpha])
    elif stored.palette is not None:
        alpha = stored.palette[:, 3].take(stored.samples[..., 0], mode="clip")
    elif stored.valid is not None and stored.tiff is None:  # a colour key
        alpha = stored.valid * np.uint8(255)
    else:
        return None
    return None if alpha.min() == 255 else upright(alpha, stored.orientation)


def to_8_bits(samples: np.ndarray) -> np.ndarray:
    if samples.dtype == np.uint8:
        return samples
    scaled = np.nan_to_num(samples * np.float32(255 / white_level(samples.dtype)))
    return np.rint(scaled).clip(0, 255).astype(np.uint8)


def packed(colors: np.ndarray) -> np.ndarray:
    """A number for each colour along the last axis, such as 0xRRGGBB."""
    codes = colors[..., 0].astype(np.result_type(colors, np.int32))
    for channel in range(1, colors.shape[-1]):
        codes <<= 8
        codes += colors[..., channel]
    return codes
