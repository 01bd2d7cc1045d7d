"""A DICOM series, through pydicom. Only geometry and pixels are taken from its files."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import pydicom
from pydicom import pixels, uid
from pydicom.pixels.decoders.base import Decoder

from segem._core import ReadOptions
from segem._ops import shape_of
from segem._util import counted
from segem.errors import FileError, InputError, SegemError
from segem.io import _nifti, _volumes
from segem.io._containers import CUT_OFF
from segem.io._volumes import Box, Volume

_LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])
_PIXEL_KEYWORDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_UNDEFINED_LENGTH = 0xFFFFFFFF
# Of a step. Positions have few digits, and a missing slice moves some slice by a third or more.
_POSITION_TOLERANCE = 0.15


@dataclass(frozen=True, eq=False)
class _Slice:
    """One frame of a file. `options` are pydicom's, and `start` is where the pixel data lies."""

    path: Path
    frame: int
    start: int
    options: dict[str, Any]
    series: tuple[str, str]  # its UID, and what to call it
    identity: tuple[str, int]
    position: np.ndarray
    orientation: np.ndarray
    spacing: np.ndarray
    rescale: tuple[float, float]
    acquisition: tuple[float, ...]  # orders the slices that share a position


def opened(path: Path, options: ReadOptions) -> Volume:
    files = [f for f in _volumes.entries_of(path) if _volumes.is_dicom(f)] if path.is_dir() else []
    slices = _one_series([part for file in files or [path] for part in _slices_of(file)])
    first = slices[0]
    for other in slices:
        if _layout(other) != _layout(first):
            raise InputError(
                f"its slices differ in size: {first.path.name} has {_layout(first)}, and "
                f"{other.path.name} has {_layout(other)}; move those that do not belong"
            )
    across, down = first.orientation.reshape(2, 3)
    normal = np.cross(across, down)
    planes = _by_position(slices, normal, options)
    step = _even_step([plane[0] for plane in planes])
    affine = np.eye(4)
    affine[:3] = np.c_[
        step, down * first.spacing[0], across * first.spacing[1], planes[0][0].position
    ]
    square = affine.copy()  # as ITK takes a series from a tilted gantry
    square[:3, 0] = normal * np.linalg.norm(step)
    affine, square = _LPS_TO_RAS @ affine, _LPS_TO_RAS @ square

    shape = len(planes), first.options["rows"], first.options["columns"]
    _volumes.check_voxels(shape, options)
    sample = _pixels(first)
    is_scaled, each = any(part.rescale != (1, 0) for part in slices), sample.shape[2]
    dtype = _volumes.plain_type(np.result_type(sample, np.float32) if is_scaled else sample.dtype)

    def decode(window: Box, channels: list[int]) -> np.ndarray:
        out = np.empty((*shape_of(window), len(channels)), dtype)
        for z, plane in enumerate(planes[window[0]]):
            decoded = {n: _pixels(plane[n])[window[1:]] for n in {c // each for c in channels}}
            for at, channel in enumerate(channels):
                values = decoded[channel // each][..., channel % each]
                slope, intercept = plane[channel // each].rescale
                out[z, ..., at] = values * slope + intercept if is_scaled else values
        return out

    return Volume(
        path,
        shape,
        len(planes[0]) * each,
        dtype,
        decode,
        _nifti.scanner_writer(affine, square),
        affine,
        is_calibrated=True,
        unit="mm",
        is_rgb=each == 3 and len(planes[0]) == 1,
        files=tuple(files),
        space="RAS",
        grids=(affine, square),
    )


@contextmanager
def _discreetly(path: Path) -> Iterator[None]:
    """pydicom's errors quote the file, which may be about the patient."""
    try:
        yield
    except (SegemError, MemoryError):
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or "the DICOM file is damaged or cut off"
        raise FileError(f"{path}: {reason}") from None


def _slices_of(path: Path) -> list[_Slice]:
    """Nothing for a report, a localiser or a picture that has no place in the scanner."""
    with _discreetly(path):
        data = pydicom.dcmread(path, defer_size=256, force=True)
        kind = data.file_meta.get("MediaStorageSOPClassUID") or data.get("SOPClassUID")
        if not (keyword := next((key for key in _PIXEL_KEYWORDS if key in data), None)):
            if not kind or "Image Storage" in kind.name or not data:
                raise FileError(f"{path}: {CUT_OFF}, or is not DICOM")
            return []
        if "LOCALIZER" in (data.get("ImageType") or ()):
            return []
        bare = uid.ImplicitVRLittleEndian if data.original_encoding[0] else None
        syntax = data.file_meta.get("TransferSyntaxUID") or bare or uid.ExplicitVRLittleEndian
        element: Any = data.get_item(keyword, keep_deferred=True)
        is_measured = element.length != _UNDEFINED_LENGTH and not syntax.is_deflated
        if is_measured and element.value_tell + element.length > path.stat().st_size:
            raise FileError(f"{path}: {CUT_OFF}")
        options = pixels.as_pixel_options(
            data, transfer_syntax_uid=syntax, pixel_keyword=keyword, pixel_vr=element.VR
        )
        number = int(data.get("SeriesNumber") or 0)
        series = str(data.get("SeriesInstanceUID")), f"series {number}"
        shared = data.get("SharedFunctionalGroupsSequence") or []
        frames = data.get("PerFrameFunctionalGroupsSequence") or []
        if options["number_of_frames"] > max(1, len(frames)):
            return []
        found = []
        for index, own in enumerate(frames or [pydicom.Dataset()]):
            groups = [own, *shared]

            def value(group: str, name: str, default: Any = None, groups: Any = groups) -> Any:
                homes = [*(item for g in groups for item in g.get(f"{group}Sequence") or ()), data]
                return next((h.get(name) for h in homes if h.get(name) is not None), default)

            geometry = (
                value("PlanePosition", "ImagePositionPatient"),
                value("PlaneOrientation", "ImageOrientationPatient"),
                value("PixelMeasures", "PixelSpacing"),
            )
            if not all(geometry):
                continue
            position, orientation, spacing = (np.array(v, float) for v in geometry)
            rescale = (
                float(value("PixelValueTransformation", "RescaleSlope", 1)),
                float(value("PixelValueTransformation", "RescaleIntercept", 0)),
            )
            acquisition = (
                float(value("FrameContent", "TemporalPositionIndex", 0)),
                *(float(data.get(name) or 0) for name in _ACQUISITION),
                index,
            )
            identity = str(data.get("SOPInstanceUID", path)), index
            where = position.reshape(3), orientation.reshape(6), spacing.reshape(2)
            found.append(
                _Slice(
                    *(path, index, element.value_tell, options, series, identity),
                    *(*where, rescale, acquisition),
                )
            )
        return found


_ACQUISITION = ("TemporalPositionIdentifier", "EchoTime", "AcquisitionNumber", "InstanceNumber")


def _layout(part: _Slice) -> str:
    form = part.options
    return (
        f"{form['columns']} x {form['rows']} pixels of {part.spacing[1]:.4g} x "
        f"{part.spacing[0]:.4g} mm and {form['samples_per_pixel']} x {form['bits_allocated']} "
        f"{'signed ' * form.get('pixel_representation', 0)}bits"
    )


def _one_series(slices: list[_Slice]) -> list[_Slice]:
    """A lone image, of another series or at another angle, is a reference picture."""
    stacks: list[list[_Slice]] = []
    for part in slices:
        for stack in stacks:
            is_parallel = np.abs(stack[0].orientation - part.orientation).max() < 1e-3
            if is_parallel and stack[0].series[0] == part.series[0]:
                stack.append(part)
                break
        else:
            stacks.append([part])
    if not stacks:
        raise InputError(
            "has no slices that say where they lie, but only localisers, reports or pictures; "
            "give the folder of the scan itself"
        )
    if not (stacks := [stack for stack in stacks if len(stack) > 1]):
        lone = f"its {len(slices)} images each have a series or an angle of their own: no volume"
        raise InputError(lone if len(slices) > 1 else _volumes.NOT_A_VOLUME)
    if len(stacks) > 1:
        listed = "; ".join(
            f"{s[0].series[1]}, {counted(len(s), 'slice')}, such as {s[0].path.name}"
            for s in stacks[:6]
        )
        raise InputError(
            f"holds {len(stacks)} series ({listed}); put the one you want in a folder of its own"
        )
    return stacks[0]


def _by_position(
    slices: list[_Slice], normal: np.ndarray, options: ReadOptions
) -> list[list[_Slice]]:
    """For each position along the normal, its slices: one for each time or echo."""
    planes: list[list[_Slice]] = []
    for part in sorted(slices, key=lambda part: part.position @ normal):
        if not planes or (part.position - planes[-1][0].position) @ normal > _SAME_PLACE:
            planes.append([])
        planes[-1].append(part)
    usual = Counter(map(len, planes)).most_common(1)[0][0]
    for plane in planes:
        plane.sort(key=lambda part: part.acquisition)
        if len(plane) > usual or len({part.identity for part in plane}) < len(plane):
            raise InputError(
                f"a slice is doubled: {plane[-2].path.name} and {plane[-1].path.name} lie at one "
                "position; remove one"
            )
        if len(plane) < usual:
            raise InputError(
                f"a slice is missing where {plane[0].path.name} lies, since other positions "
                f"have {usual}; export the whole series again"
            )
    if len(planes) == 1:
        raise InputError("all its images lie at one position; convert a mosaic with dcm2niix")
    if usual > 1 and not _volumes.takes_bands(options):
        raise _volumes.time_series(usual)
    return planes


_SAME_PLACE = 1e-4  # mm


def _even_step(slices: list[_Slice]) -> np.ndarray:
    """From one slice to the next, which is not along the normal if the gantry was tilted."""
    positions = np.array([part.position for part in slices])
    step = (positions[-1] - positions[0]) / (len(slices) - 1)
    errors = positions - np.linspace(positions[0], positions[-1], len(slices))
    if np.linalg.norm(errors, axis=1).max() > _POSITION_TOLERANCE * np.linalg.norm(step):
        gaps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
        at = int(gaps.argmax())
        raise InputError(
            f"a slice is missing, or they are unevenly spaced: {slices[at].path.name} and "
            f"{slices[at + 1].path.name} lie {gaps[at]:.4g} mm apart, and others "
            f"{gaps.min():.4g} mm; export the whole series again, or keep only an even part of it"
        )
    return step


def _pixels(part: _Slice) -> np.ndarray:
    """(H, W, C), as stored."""
    syntax = part.options["transfer_syntax_uid"]
    try:
        is_ours = syntax in _CODECS and part.options["samples_per_pixel"] == 1
        decoder = _jpeg_decoder(syntax) if is_ours else pixels.get_decoder(syntax)
    except NotImplementedError:
        decoder = None
    if decoder is None or not decoder.is_available:
        raise FileError(f"{part.path}: {syntax.name} is not read; export it uncompressed")
    with _discreetly(part.path), part.path.open("rb") as file:
        if syntax.is_deflated:
            return np.atleast_3d(pixels.pixel_array(pydicom.dcmread(file), index=part.frame))
        file.seek(part.start)
        return np.atleast_3d(decoder.as_array(file, index=part.frame, **part.options)[0])


# pydicom's own plugins for these need further libraries, one of them under the GPL.
_CODECS = {
    **dict.fromkeys(uid.JPEGTransferSyntaxes, "jpeg_decode"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls_decode"),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k_decode"),
}


@cache
def _jpeg_decoder(syntax: uid.UID) -> Decoder:
    decoder = Decoder(syntax)
    decoder.add_plugin("imagecodecs", (__name__, "_decode_frame"))
    return decoder


def is_available(syntax: uid.UID) -> bool:
    """pydicom asks this of a plugin's module."""
    return syntax in _CODECS


def _decode_frame(data: bytes, runner: Any) -> bytes:
    values = getattr(imagecodecs, _CODECS[runner.transfer_syntax])(data)
    return values.astype(runner.pixel_dtype).tobytes()
