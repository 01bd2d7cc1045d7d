"""The full-size level of an OME-Zarr image, 0.4 or 0.5, through zarr."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from segem._core import ReadOptions
from segem._util import METRES, atomic, beside, length_unit, require_writable
from segem.errors import FileError, InputError
from segem.io import _volumes
from segem.io._formats import is_zarr
from segem.io._volumes import Box, Output, Volume

_CHUNK_SIDE = 256
_TYPES = {"t": "time", "c": "channel"}  # for axes that have only a name


def opened(path: Path, options: ReadOptions) -> Volume:
    group: Any = zarr.open(path.absolute(), mode="r")
    if "bioformats2raw.layout" in _metadata(group):
        if "1" in group or "plate" in _metadata(group):
            raise InputError(f"holds several images; name the folder of one, such as {path / '0'}")
        group = group["0"]
    if "axes" not in (scales := _metadata(group).get("multiscales", [{}])[0]):
        raise InputError("is not an OME-Zarr 0.4 or 0.5 image; name the folder with `multiscales`")
    level = scales["datasets"][0]
    array = group[level["path"]]
    if not array.shards and any("Blosc" in type(c).__name__ for c in array.compressors[-1:]):
        array = zarr.open_array(_WholeChunks(array.store), path=array.path, mode="r")
    types = [axis.get("type") or _TYPES.get(axis["name"], "space") for axis in scales["axes"]]
    if types[-3:] != ["space"] * 3:
        raise InputError(_volumes.NOT_A_VOLUME)
    leading = array.shape[:-3]
    times = math.prod(n for n, kind in zip(leading, types, strict=False) if kind == "time")
    if times > 1 and not _volumes.takes_bands(options):
        raise _volumes.time_series(times)

    steps, origin = np.ones(3), np.zeros(3)
    moves = [*level["coordinateTransformations"], *scales.get("coordinateTransformations", ())]
    for move in moves:
        factors = move.get("scale", [1] * 3)[-3:]
        steps, origin = steps * factors, origin * factors + move.get("translation", [0] * 3)[-3:]
    axes = [
        {"name": name, "type": "space"}
        | ({"unit": axis["unit"]} if length_unit(axis.get("unit") or "") else {})
        for name, axis in zip(_names(scales["axes"][-3:]), scales["axes"][-3:], strict=True)
    ]
    writer = partial(_write, group.metadata.zarr_format, axes, steps.tolist(), origin.tolist())
    units = [length_unit(axis["unit"]) or "" for axis in axes if "unit" in axis]
    unit = units[-1] if len(units) == 3 else None
    ratios = np.array([METRES[each] / METRES[unit] for each in units] if unit else 1)
    affine = _volumes.upright_affine((steps * ratios).tolist(), (origin * ratios).tolist())

    def decode(window: Box, channels: list[int]) -> np.ndarray:
        places = (map(int, np.unravel_index(c, leading)) if leading else () for c in channels)
        return np.stack([array[*place, *window] for place in places], axis=3)

    shown = _metadata(group).get("omero", {}).get("channels", ())
    return Volume(
        path,
        array.shape[-3:],
        math.prod(leading),
        _volumes.plain_type(array.dtype),
        decode,
        writer,
        affine,
        is_calibrated=bool(unit or (steps != 1).any()),
        unit=unit,
        band_names=tuple(str(channel.get("label") or "") for channel in shown),
        space="stage" if unit and origin.any() else None,
        grids=(_volumes.in_mm(affine, unit),) if unit else (),
    )


class _WholeChunks(zarr.storage.WrapperStore):
    """Blosc trusts the length in a chunk's header, and would read past the end of a cut one."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        data = await super().get(key, prototype, byte_range)
        if data is not None and key.rpartition("/")[2][0] in "c0123456789":
            declared = int.from_bytes(data[12:16].to_bytes(), "little")
            if len(data) < max(16, declared):
                raise InputError(f"its chunk {key} is cut off")
        return data


def _metadata(node: Any) -> dict[str, Any]:
    return node.attrs.get("ome") or dict(node.attrs)


def _names(axes: list[dict[str, Any]]) -> list[str]:
    names = [axis["name"] for axis in axes]
    return names if sorted(name.lower() for name in names) == list("xyz") else list("zyx")


def _write(
    zarr_format: Any, axes: list[Any], steps: list[float], origin: list[float], output: Output
) -> Path:
    *shape, count = output.shape
    chunks: Any = [output.depth, *(min(side, _CHUNK_SIDE) for side in shape[1:])]
    if count > 1:
        axes, steps, origin = [{"name": "c", "type": "channel"}, *axes], [1, *steps], [0, *origin]
        shape, chunks = [count, *shape], [1, *chunks]
    moves = [{"type": "scale", "scale": steps}, {"type": "translation", "translation": origin}]
    scales = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": moves}]}
    version = {"version": "0.4"} if zarr_format == 2 else {}
    metadata: dict[str, Any] = {"multiscales": [scales | version]}
    if output.is_labels:
        metadata["image-label"] = version
    layout: dict[str, Any] = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    if zarr_format == 3:
        layout = {"dimension_names": [axis["name"] for axis in axes]}

    path = beside(output.base, ".ome.zarr")
    _require_spare(path, output.inputs)
    with atomic(path) as draft:
        group = zarr.create_group(draft, zarr_format=zarr_format)
        array = group.create_array("0", shape=shape, chunks=chunks, dtype=output.dtype, **layout)
        low, high = 0.0, 0.0
        for n, slab in enumerate(output.slabs):
            planes = slice(n * output.depth, n * output.depth + len(slab))
            array[..., planes, :, :] = np.moveaxis(slab, 3, 0) if count > 1 else slab[..., 0]
            if output.names:
                known = {"where": np.isfinite(slab), "initial": 0}
                low, high = min(low, float(slab.min(**known))), max(high, float(slab.max(**known)))
        if output.names:  # a channel with a name must have a colour and a range too
            window = {"min": low, "max": high, "start": low, "end": high}
            shown = [{"label": name, "color": "FFFFFF", "window": window} for name in output.names]
            metadata["omero"] = {"channels": shown}
        group.attrs.update(metadata if version else {"ome": {"version": "0.5", **metadata}})
    return path


def _require_spare(path: Path, inputs: tuple[Path, ...]) -> None:
    require_writable(path.parent)
    if any(other.resolve().is_relative_to(path.resolve()) for other in inputs):
        raise InputError(f"{path}: is one of the inputs, and will not be replaced")
    if path.exists() and not is_zarr(path):
        raise FileError(f"{path}: is in the way, and is not Zarr; move it")
