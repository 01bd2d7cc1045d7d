"""Surfaces of classes and objects in a volume, by marching cubes, block by block."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from skimage.measure import marching_cubes

from segem._ops import Window
from segem.measure._instances import Instances
from segem.measure._label_map import LabelMap, blocks, read_padded
from segem.measure._table import boxes

# Just under a half. At a half, whether two voxels of a mask meet at an edge would be a tie.
_LEVEL = 0.4999
_CLEARANCE = 1e-3  # of any value from the level, so that no two vertices coincide


class Mesh(NamedTuple):
    """(n, 3) `vertices` as the world's (x, y, z), and (m, 3) `faces` that index them.

    It is closed, and its triangles run anticlockwise as seen from outside.
    """

    vertices: np.ndarray
    faces: np.ndarray


def class_mesh(
    label_map: LabelMap,
    label: int,
    proba: Callable[[Window], np.ndarray] | None = None,
    block: Sequence[int] | None = None,
) -> Mesh:
    """The surface of a label's mask; or, which is smoother, where its soft map is a half.

    `proba` gives that map's values in a window.
    """
    whole = tuple(slice(0, size) for size in label_map.shape)
    return _surface(label_map, proba or _mask_of(label_map.labels, label), whole, block)


def object_meshes(label_map: LabelMap, found: Instances) -> Iterator[Mesh]:
    """Each object's own surface, in the order of their ids."""
    for number, box in enumerate(boxes(found), 1):
        yield _surface(label_map, _mask_of(found.ids, number), box)


def _mask_of(labels: Any, label: int) -> Callable[[Window], np.ndarray]:
    return lambda window: labels[window] == label


def _surface(
    label_map: LabelMap,
    read: Callable[[Window], np.ndarray],
    box: Window,
    block: Sequence[int] | None = None,
) -> Mesh:
    """Beyond the volume all is outside, so a surface closes on the outer faces of its voxels."""
    first = np.array([side.start - 1 for side in box])
    cubes = [side.stop - side.start + 1 for side in box]  # each lies between eight voxels' centres
    vertices, faces = [np.zeros((0, 3))], [np.zeros((0, 3), np.int32)]
    is_shared = [np.zeros(0, bool)]
    count = 0
    for part in blocks(cubes, block):
        window = tuple(slice(x.start + n, x.stop + n + 1) for x, n in zip(part, first, strict=True))
        values = read_padded(read, window, label_map.shape).astype(np.float32)
        values = np.nan_to_num(values, copy=False) - np.float32(_LEVEL)
        if values.min() < 0 <= values.max():
            values = np.copysign(np.maximum(np.abs(values), _CLEARANCE), values)
            points, triangles, *_ = marching_cubes(values, 0, gradient_direction="ascent")
            is_shared.append(((points == 0) | (points == np.subtract(values.shape, 1))).any(1))
            vertices.append(points + np.array([side.start for side in window], float))
            faces.append(triangles + count)
            count += len(points)
    points, numbers = _welded(np.vstack(vertices), np.flatnonzero(np.concatenate(is_shared)))
    # A mirroring affine would turn the surface inside out.
    turn = 1 if np.linalg.det(label_map.to_world) > 0 else -1
    return Mesh(label_map.in_world(points), numbers[np.vstack(faces)[:, ::turn]])


def _welded(points: np.ndarray, shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points, with one for each that neighbouring blocks both made; and each one's new index.

    Such a point is known by the line between two voxels that it lies on.
    """
    lines = np.floor(points[shared]) + np.ceil(points[shared])
    _, first, same = np.unique(lines, return_index=True, return_inverse=True, axis=0)
    stand_ins = np.arange(len(points))
    stand_ins[shared] = shared[first[same]]
    is_kept = stand_ins == np.arange(len(points))
    return points[is_kept], (np.cumsum(is_kept, dtype=np.int32) - 1)[stand_ins]
