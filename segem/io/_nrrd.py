"""NRRD, through pynrrd."""

import math
import re
from functools import cache, partial
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from segem._core import ReadOptions
from segem._util import METRES, atomic, length_unit
from segem.errors import InputError
from segem.io import _volumes
from segem.io._raw import RawArray, gzip_into
from segem.io._volumes import Box, Output, Volume

# The signs that take each of a patient's spaces to RAS.
_SIGNS = {
    **dict.fromkeys(("right-anterior-superior", "ras"), (1, 1, 1)),
    **dict.fromkeys(("left-anterior-superior", "las"), (-1, 1, 1)),
    **dict.fromkeys(("left-posterior-superior", "lps"), (-1, -1, 1)),
}
_SPATIAL_KINDS = ("domain", "space", "???", "none")


def opened(path: Path, options: ReadOptions) -> Volume:
    with path.open("rb") as file:
        try:
            header = nrrd.read_header(file)
            sizes, stored, _ = header["sizes"].tolist(), _sample_type(header), header["encoding"]
        except Exception:  # its message may quote a line about the patient
            raise InputError("is not NRRD, or its header is damaged or cut off") from None
        start = file.tell()
    kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * len(sizes))]
    directions = header.get("space directions")
    axes = [n for n, kind in enumerate(kinds) if kind in _SPATIAL_KINDS]
    if directions is not None:
        axes = [n for n, d in enumerate(directions) if d is not None and np.isfinite(d).all()]
    if len(axes) < 3:
        raise InputError(_volumes.NOT_A_VOLUME)
    first, axes = axes[0], axes[:3]
    if axes[2] != first + 2:
        raise InputError("has its channels between its spatial axes; save it with them first")
    x, y, z = sizes[first : first + 3]
    _volumes.check_voxels((x, y, z), options)
    shape = math.prod(sizes[first + 3 :]), z, y, x, math.prod(sizes[:first])
    others = [kind for n, kind in enumerate(kinds) if n not in axes and sizes[n] > 1]
    if {*others} & {"time", "list", *_SPATIAL_KINDS} and not _volumes.takes_bands(options):
        raise _volumes.time_series(shape[0] * shape[4])

    data = path
    if detached := header.get("data file", header.get("datafile")):
        data, start = path.parent / detached, 0
        if not data.is_file():
            raise InputError(f"its data file, {data}, is missing")
    is_skipping = any(header.get(f"{w}{gap}skip") for w in ("line", "byte") for gap in ("", " "))
    if is_skipping or header["encoding"] not in ("raw", "gzip", "gz"):
        whole = cache(lambda: nrrd.read(str(path), index_order="C")[0].reshape(shape))

        def decode(window: Box, channels: list[int]) -> np.ndarray:
            return np.stack([whole()[c // shape[4], *window, c % shape[4]] for c in channels], 3)
    else:
        place = (start, None) if header["encoding"] == "raw" else (0, start)
        decode = RawArray(data, shape, stored, *place).decode

    affine, unit, lines = _geometry(header, axes)
    is_placed = header.get("space", "").lower() in _SIGNS and directions is not None
    return Volume(
        path,
        (z, y, x),
        shape[0] * shape[4],
        _volumes.plain_type(stored),
        decode,
        partial(_write, lines),
        affine,
        is_calibrated=bool(lines),
        unit=unit,
        is_rgb=others in (["rgb-color"], ["rgba-color"]),
        files=(data,),
        space="RAS" if is_placed else None,
        grids=(_volumes.in_mm(affine, unit),) if unit else (),
    )


_BITS = {"char": 8, "short": 16, "long": 64, "int": 32, "float": 32, "double": 64}


def _sample_type(header: dict[str, Any]) -> np.dtype:
    """NRRD spells types as C does."""
    name = header["type"]
    digits = re.search(r"\d+", name)
    bits = int(digits[0]) if digits else next(n for word, n in _BITS.items() if word in name)
    kind = "f" if name in ("float", "double") else "u" if name[0] == "u" else "i"
    return np.dtype(f"{'>' if header.get('endian') == 'big' else '<'}{kind}{bits // 8}")


def _geometry(header: dict[str, Any], axes: list[int]) -> tuple[np.ndarray, str | None, list[str]]:
    """The affine, its unit, and header lines that say so. In those, {} is a channel axis."""
    affine, lines, space = np.eye(4), [], header.get("space", "")
    if (directions := header.get("space directions")) is not None:
        vectors = np.array([directions[axis][:3] for axis in axes])
        origin = header.get("space origin", np.zeros(3))[:3]
        affine[:3] = np.c_[vectors.T, origin] * np.c_[list(_SIGNS.get(space.lower(), (1, 1, 1)))]
        is_named = re.fullmatch(r"scanner-xyz|3d-(right|left)-handed", space, re.IGNORECASE)
        lines = [
            f"space: {space}" if is_named or space.lower() in _SIGNS else "space dimension: 3",
            "space directions: {none}" + nrrd.format_matrix(vectors),
            f"space origin: {nrrd.format_vector(origin)}",
        ]
        key, spelt = "space units: ", header.get("space units", [""] * 3)[:3]
    else:
        steps = header.get("spacings", np.full(axes[2] + 1, np.nan))[axes]
        if not np.isfinite(steps).all():
            return affine[:, [2, 1, 0, 3]], None, []
        affine[:3, :3] = np.diag(steps)
        lines = ["spacings: {nan}" + nrrd.format_number_list(steps)]
        key, spelt = "units: {blank}", header.get("units", [""] * (axes[2] + 1))[axes[0] :][:3]
    units = [unit for unit in map(length_unit, spelt) if unit]
    if len(units) < 3:
        return affine[:, [2, 1, 0, 3]], "mm" if space.lower() in _SIGNS else None, lines
    affine[:3] *= np.c_[[METRES[unit] / METRES[units[0]] for unit in units]]
    lines.append(key + " ".join(f'"{unit}"' for unit in units).replace("µ", "u"))
    return affine[:, [2, 1, 0, 3]], units[0], [line.replace("Å", "angstrom") for line in lines]


def _write(geometry: list[str], output: Output) -> Path:
    *sides, count = output.shape
    more = count > 1
    fillers = {"none": "none " * more, "nan": "nan " * more, "blank": '"" ' * more}
    lines = [
        "NRRD0004",
        f"type: { {'float32': 'float', 'float64': 'double'}.get(output.dtype.name, output.dtype) }",
        f"dimension: {3 + more}",
        f"sizes: {f'{count} ' * more}{' '.join(map(str, sides[::-1]))}",
        *(line.format(**fillers) for line in geometry),
        f"kinds: {'vector ' * more}domain domain domain",
        "endian: little",
        "encoding: gzip",
    ]
    with atomic(path := output.path(".nrrd")) as draft, draft.open("wb") as file:
        file.write("\n".join([*lines, "", ""]).encode())
        with gzip_into(file) as stream:
            stream.writelines(slab.tobytes() for slab in output.slabs)
    return path
