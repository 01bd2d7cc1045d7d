"""Two neighbouring frames: the flow from each to the other, and how far to believe it."""

from dataclasses import dataclass

import cv2
import numpy as np

from segem.features._filters import Shape, by_channels, length, resize
from segem.features._flow import as_bytes, dense_flow


@dataclass(frozen=True)
class Link:
    """From one frame to another, in pixels of the working grid.

    `flow` is (h, w, 2). `error` is (h, w): how far from its start a pixel ends if it follows the
    flow there and back. It is large where the pixel gets hidden, or the flow is wrong.
    """

    flow: np.ndarray
    error: np.ndarray


def links(
    first: np.ndarray, second: np.ndarray, shape: Shape | None = None, finest_scale: int = 1
) -> tuple[Link, Link]:
    """The forward and the backward link between two grey frames of any depth.

    Flow is found at the frames' own size, and then brought to a working grid of `shape`.
    """
    first, second = as_bytes(first, second)
    forward, backward = (
        _on_grid(dense_flow(source, target, finest_scale), shape)
        for source, target in ((first, second), (second, first))
    )
    return _link(forward, backward), _link(backward, forward)


def warp(array: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """An (h, w[, c]) array of the frame that `flow` leads to, seen from the one it starts in."""
    height, width = flow.shape[:2]
    x = flow[..., 0] + np.arange(width, dtype=np.float32)
    y = flow[..., 1] + np.arange(height, dtype=np.float32)[:, None]
    return by_channels(
        lambda part: cv2.remap(part, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE), array
    )


def _on_grid(flow: np.ndarray, shape: Shape | None) -> np.ndarray:
    if shape is None:
        return flow
    return resize(flow, shape) * np.divide(shape, flow.shape[:2], dtype=np.float32)[::-1]


def _link(there: np.ndarray, back: np.ndarray) -> Link:
    return Link(there, length(there + warp(back, there)))
