"""NIfTI 1 and 2, through nibabel."""

import math
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from segem._core import ReadOptions
from segem._util import atomic, length_unit
from segem.errors import InputError
from segem.io import _volumes
from segem.io._raw import RawArray, gzip_into
from segem.io._volumes import Box, Output, Volume, Writer

# With pixdim and the unit, this is all of a header that an output gets.
_GEOMETRY = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
)
_SPACE_BITS = 7  # of xyzt_units
_UNITS = {1: "m", 3: "µm"}  # viewers take any other for mm


def opened(path: Path, options: ReadOptions) -> Volume:
    try:
        image: Any = nibabel.load(path, mmap=False)
    except nibabel.filebasedimages.ImageFileError as error:
        raise InputError("is not NIfTI, or is cut off within its header") from error
    if not isinstance(image, nibabel.Nifti1Image):
        raise InputError("holds CIFTI's surface data, not a volume")
    header = image.header
    proxy: Any = image.dataobj
    x, y, z, times, *vector = (*map(int, image.shape), 1, 1, 1)
    _volumes.check_voxels((x, y, z), options)
    if times > 1 and z > 1 and not _volumes.takes_bands(options):
        raise _volumes.time_series(times)
    colors, outer = len(proxy.dtype.names or ()), times * math.prod(vector)
    stored = np.dtype(np.uint8) if colors else proxy.dtype
    gzip_at = 0 if path.suffix.lower() == ".gz" else None
    raw = RawArray(path, (outer, z, y, x, colors or 1), stored, proxy.offset, gzip_at)
    is_scaled = not colors and (proxy.slope, proxy.inter) != (1, 0)
    dtype = _volumes.plain_type(np.result_type(stored, np.float32) if is_scaled else stored)

    def decode(window: Box, channels: list[int]) -> np.ndarray:
        values = raw.decode(window, channels).astype(dtype, copy=False)
        if is_scaled:
            values *= proxy.slope
            values += proxy.inter
        return values

    unit = length_unit(_UNITS.get(int(header["xyzt_units"]) & _SPACE_BITS, "mm"))
    grids = [image.affine]
    if header["sform_code"] and header["qform_code"]:
        grids.append(header.get_qform())
    as_stored = Volume(path, (z, y, x), outer * (colors or 1), dtype, decode)
    return replace(
        _volumes.reoriented(as_stored, [2, 1, 0]),
        writer=partial(_write, header),
        affine=image.affine,
        is_calibrated=True,
        unit=unit,
        is_rgb=bool(colors) and outer == 1,
        space="RAS" if header["sform_code"] or header["qform_code"] else None,
        grids=tuple(_volumes.in_mm(grid, unit) for grid in grids),
    )


def scanner_writer(affine: np.ndarray, square: np.ndarray) -> Writer:
    """For a (Z, Y, X) array with this affine in mm. A qform cannot shear, so it gets `square`."""
    header = nibabel.Nifti1Header()
    header.set_data_shape((1, 1, 1))
    header.set_qform(square[:, [2, 1, 0, 3]], "scanner")
    header.set_sform(affine[:, [2, 1, 0, 3]], "scanner")
    header.set_xyzt_units("mm")
    return partial(_write, header)


def _write(source: Any, output: Output) -> Path:
    *sides, count = output.shape
    header = type(source)(endianness="<")
    header.set_data_shape((*sides[::-1], count) if count > 1 else sides[::-1])
    header.set_data_dtype(output.dtype)
    for name in _GEOMETRY:
        header[name] = source[name]
    header["pixdim"][:4] = source["pixdim"][:4]
    header["xyzt_units"] = source["xyzt_units"] & _SPACE_BITS
    header.set_intent("label" if output.is_labels else "none")
    with (
        atomic(path := output.path(".nii.gz")) as draft,
        draft.open("wb") as file,
        gzip_into(file) as stream,
        # Channels follow one another whole, so all but the first wait on disk.
        tempfile.TemporaryFile(dir=draft.parent) as waiting,
    ):
        header.write_to(stream)
        size, done = math.prod(sides) * output.dtype.itemsize, 0
        for slab in output.slabs:
            stream.write(first := slab[..., 0].tobytes())
            for channel in range(1, count):
                waiting.seek((channel - 1) * size + done)
                waiting.write(slab[..., channel].tobytes())
            done += len(first)
        waiting.seek(0)
        stream.writelines(iter(partial(waiting.read, 1 << 20), b""))
    return path
