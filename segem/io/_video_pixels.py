"""A decoded video frame as a player shows it: upright, in sRGB, and at the clip's one size."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from av.sidedata.sidedata import SideDataContainer

from segem._core import ReadOptions, Source
from segem.io._cicp import cicp_conversion
from segem.io._interpreting import to_source
from segem.io._layout import strips, turned_shape
from segem.io._stored import Stored

# EXIF's orientation, by whether a display matrix swaps the axes, and then mirrors x and y.
_ORIENTATIONS = {
    (False, False, False): 1,
    (False, True, False): 2,
    (False, True, True): 3,
    (False, False, True): 4,
    (True, False, False): 5,
    (True, True, False): 6,
    (True, True, True): 7,
    (True, False, True): 8,
}
# FFmpeg's packed formats, by whether they are grey, deep, and have alpha.
_FORMATS = {
    (False, False, False): "rgb24",
    (False, False, True): "rgba",
    (False, True, False): "rgb48le",
    (False, True, True): "rgba64le",
    (True, False, False): "gray",
    (True, False, True): "ya8",
    (True, True, True): "ya16le",
}


def orientation_of(frame: Any) -> int | None:
    """The nearest of the eight orientations to a frame's display matrix, if it has one."""
    if (matrix := _side_data(frame, "DISPLAYMATRIX")) is None:
        return None
    a, b, _, c, d = np.frombuffer(matrix, np.int32)[:5].tolist()
    swaps = abs(b) + abs(c) > abs(a) + abs(d)
    return _ORIENTATIONS[(True, c < 0, b < 0) if swaps else (False, a < 0, d < 0)]


@dataclass(frozen=True)
class Layout:
    """The upright size and the samples of a clip's first frame, to which all are brought."""

    height: int
    width: int
    format: str
    dtype: str
    is_grey: bool
    has_alpha: bool

    @classmethod
    def of(cls, frame: Any, orientation: int, *, in_color: bool) -> Self:
        components = frame.format.components
        bits = max(component.bits for component in components)
        if frame.format.has_palette:
            palette = np.frombuffer(frame.planes[1], np.uint32)[:256, None] >> [0, 8, 16, 24] & 255
            # ImageJ saves grey so. Any other palette may gain colours or alpha in a later frame.
            is_grey = bool((np.sort(palette[:, :3], 0) == np.arange(256)[:, None]).all())
            has_alpha = not is_grey or bool((palette[:, 3] < 255).any())
        else:
            is_grey, has_alpha = len(components) <= 2, any(c.is_alpha for c in components)
        is_grey &= not in_color
        if frame.format.is_bayer:  # its components share a sample's bits
            bits = frame.format.bits_per_pixel
        if is_grey and bits > 8 and not has_alpha:  # at its own depth, so the values are kept
            name, dtype = frame.format.name[:-2] + "le", "<u2"
            if name.startswith("grayf"):
                name, dtype = "grayf32le", "<f4"
        else:
            name, dtype = _FORMATS[is_grey, bits > 8, has_alpha], "<u2" if bits > 8 else "u1"
        height, width = turned_shape((frame.height, frame.width), orientation)
        return cls(height, width, name, dtype, is_grey, has_alpha)

    def samples(self, frame: Any, orientation: int) -> np.ndarray:
        """(H, W, C), not yet upright."""
        height, width = turned_shape((self.height, self.width), orientation)
        plane = frame.reformat(width, height, self.format).planes[0]
        channels, size = (1 if self.is_grey else 3) + self.has_alpha, np.dtype(self.dtype).itemsize
        first_row = max(0, -plane.line_size * (height - 1))  # rows may be stored from the bottom
        strides = plane.line_size, channels * size, size
        view = np.ndarray((height, width, channels), self.dtype, plane, first_row, strides)
        return view.copy()  # the decoder may still predict from this memory


def frame_source(
    frame: Any, layout: Layout, orientation: int, options: ReadOptions, *, may_be_padded: bool
) -> Source:
    """`may_be_padded` says that the container does not tell alpha from a fourth, unused byte."""
    options.check_size(frame.height, frame.width)
    samples, profile = layout.samples(frame, orientation), _side_data(frame, "ICC_PROFILE")
    alpha = samples.shape[2] - 1 if layout.has_alpha else None
    if may_be_padded and layout.has_alpha and not samples[..., -1].any() and _varies(samples):
        samples[..., -1] = np.iinfo(samples.dtype).max
    is_color = not layout.is_grey and options.bands is None and options.channels != "bands"
    tags = frame.color_primaries, frame.color_trc
    if is_color and (convert := cicp_conversion(*tags, samples.dtype)):
        profile = None
        for rows in strips(*samples.shape[:2]):
            samples[rows, :, :3] = convert(samples[rows, :, :3])
    stored = Stored(
        samples,
        "bands" if layout.is_grey else "rgb",
        alpha=alpha,
        profile=profile,
        orientation=orientation,
    )
    return to_source(stored, options)


def _varies(samples: np.ndarray) -> bool:
    return bool((samples != samples[0, 0]).any())


def _side_data(frame: Any, name: str) -> bytes | None:
    # Not `frame.side_data`, which makes a cycle that holds the frame until the collector runs.
    data = SideDataContainer(frame).get(name)  # type: ignore[call-arg]
    return None if data is None else bytes(data)
