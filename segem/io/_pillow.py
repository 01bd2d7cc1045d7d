"""Decoding JPEG, PNG, GIF, WebP, AVIF and the other formats that Pillow knows."""

import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image, UnidentifiedImageError

from segem._core import ReadOptions
from segem.io import _avif, _png
from segem.io._formats import check_frames, not_a_still, not_an_image
from segem.io._layout import ORIENTATION_TAG, strips
from segem.io._profiles import profile_in_file, profile_of
from segem.io._stored import Space, Stored, at_full_depth, grey_palette, plain_samples, with_key

# For each mode that is taken as it is: its colour space and its alpha channel.
_MODES: dict[str, tuple[Space, int | None]] = {
    **dict.fromkeys(("L", "I", "F", "I;16", "I;16L", "I;16B", "I;16N"), ("bands", None)),
    "1": ("palette", None),
    "P": ("palette", None),
    "PA": ("palette", 1),
    "LA": ("bands", 1),
    "RGB": ("rgb", None),
    "RGBA": ("rgb", 3),
    "CMYK": ("cmyk", None),
    "LAB": ("lab", None),
}
_STRAIGHT_ALPHA = {"La": "LA", "RGBa": "RGBA"}
_ANIMATED_FORMATS = ("GIF", "PNG", "WEBP", "AVIF", "FLI")
# In these, further frames are the layers of the first.
_LAYERED_FORMATS = ("PSD",)
_MP_ENTRIES = 0xB002  # the tag that lists the images in an MPO


def open_image(path: Path, options: ReadOptions) -> Image.Image:
    """Read a file's header, and check its size."""
    try:
        image = Image.open(path)
    except UnidentifiedImageError as error:
        raise not_an_image(path) from error
    try:
        options.check_size(image.height, image.width)
    except BaseException:
        image.close()
        raise
    return image


def frame_count(image: Image.Image) -> int:
    """The number of frames in an animation; 1 for a still."""
    try:
        count = getattr(image, "n_frames", 1) if image.format in _ANIMATED_FORMATS else 1
    except (IndexError, struct.error):
        count = image.tell() + 2  # a GIF is cut off in its next frame, which will fail in turn
        image.seek(0)
    check_frames(count)
    return count


def decode(path: Path, options: ReadOptions) -> Stored:
    """Decode a still."""
    with open_image(path, options) as image:
        if (frames := frame_count(image)) > 1:
            raise not_a_still(path, frames)
        if image.format == "PPM" and image.mode in ("I", "RGB"):
            return _decode_netpbm(path, image)
        views = _view_count(image)
        stored = from_pillow(image)
        if image.format == "PNG":
            return _png.completed(stored, path, image.info.get("transparency"))
        if image.format == "AVIF":
            return _avif.completed(stored, path.read_bytes())
        return replace(
            stored,
            profile=stored.profile or profile_in_file(path, image.format),
            notes=(f"only the first of its {views} images was read",) if views > 1 else (),
        )


def decode_jpeg2000(path: Path, options: ReadOptions, bits: int) -> Stored:
    """Decode the kinds of JPEG 2000 that GDAL does not."""
    with open_image(path, options) as image:
        stored = from_pillow(image)
    is_cut = bits > 8 and stored.space in ("bands", "rgb")
    return at_full_depth(stored, "jpeg2k", path.read_bytes(), bits) if is_cut else stored


def _view_count(image: Image.Image) -> int:
    """The pictures in a file that is no animation. A preview or a gain map is none."""
    if image.format == "MPO":
        entries = image.mpinfo[_MP_ENTRIES]  # type: ignore[attr-defined]
        return 1 + sum("Multi-Frame" in entry["Attribute"]["MPType"] for entry in entries[1:])
    return 1 if image.format in _LAYERED_FORMATS else getattr(image, "n_frames", 1)


def from_pillow(image: Image.Image) -> Stored:
    """Copy the current frame out of a PIL image."""
    image.load()  # first: Pillow turns a TIFF as it loads it, and then drops the orientation
    orientation, profile = _orientation(image), profile_of(image)
    if image.mode not in _MODES:
        image = image.convert(_STRAIGHT_ALPHA.get(image.mode, "RGB"))
    space, alpha = _MODES[image.mode]
    samples, palette, valid = _samples(image), None, None
    key = image.info.get("transparency")
    if space == "palette":
        palette = _palette(image, key)
    elif key is not None and alpha is None:
        valid = (samples != np.asarray(key)).any(axis=2)
    return Stored(
        samples,
        space,
        alpha,
        palette=palette,
        valid=valid,
        profile=profile,
        orientation=orientation,
    )


def _samples(image: Image.Image) -> np.ndarray:
    """Copy the pixels in strips: `np.asarray` of the whole would hold two more copies."""
    width, height = image.size

    def crop(rows: slice) -> np.ndarray:
        strip = np.atleast_3d(np.asarray(image.crop((0, rows.start, width, rows.stop))))
        return plain_samples(strip) & 1 if image.mode == "1" else plain_samples(strip)

    first = crop(slice(0, 1))
    samples = np.empty((height, *first.shape[1:]), first.dtype)
    for rows in strips(height, width):
        samples[rows] = crop(rows)
    return samples


def _palette(image: Image.Image, key: int | bytes | None) -> np.ndarray:
    if image.mode == "1":
        return with_key(grey_palette(1), None if key is None else int(bool(key)))
    colors = np.array(image.getpalette("RGBA") or [], np.uint8).reshape(-1, 4)
    if not len(colors):
        return with_key(grey_palette(8), key)
    palette = np.full((256, 4), (0, 0, 0, 255), np.uint8)
    palette[: len(colors)] = colors
    return with_key(palette, key)


def _orientation(image: Image.Image) -> int:
    try:
        return int(image.getexif().get(ORIENTATION_TAG, 1))
    except Exception:  # broken EXIF is common, and no reason to refuse the pixels
        return 1


def _decode_netpbm(path: Path, image: Image.Image) -> Stored:
    """Read a deep PGM or PPM as it is: Pillow rescales the one and cuts the other to 8 bits."""
    decoder, _, offset, arguments = image.tile[0]  # type: ignore[attr-defined]
    white = 255 if decoder == "raw" else arguments[-1]  # Pillow reads 8 and 16 bits "raw" in full
    if white <= 255:
        stored = from_pillow(image)
        if image.mode == "I":
            return replace(stored, samples=stored.samples.astype(np.uint16))
        return stored
    shape = (image.height, image.width, len(image.getbands()))
    data = path.read_bytes()[offset:]
    count = shape[0] * shape[1] * shape[2]
    values = data.split()[:count] if decoder == "ppm_plain" else np.frombuffer(data, ">u2", count)
    samples = np.array(values, np.uint16).reshape(shape)
    return Stored(samples, "rgb" if image.mode == "RGB" else "bands", white=white)
