"""Segmenting volumes, such as MRI, CT and confocal stacks, by pixels in three dimensions."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from segem._core import COLOR, PIXELS, Prompts, ReadOptions, Result, Segment, Settings, Source
from segem._inference import Inset, redecoded, with_notes
from segem._methods import Still, checked_settings, from_stored, to_stored, train
from segem._ops import Window, as_planes, overlap, whole
from segem._pixels import FractionMap, PixelModel, without_margins
from segem._util import (
    DEFAULT_SAVE,
    Arrays,
    Header,
    PathLike,
    one_of,
    read_archive,
    tiles,
    write_archive,
)
from segem.errors import InputError, NotFittedError
from segem.image import ImageSegmenter, with_warnings
from segem.io import Passes, Volume, WindowProgress, read_volume, read_volume_marks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from segem.measure import Objects

__all__ = ["VolumeSegmentation", "VolumeSegmenter", "segment_volume"]

_SETTINGS = (
    *("k", "names", "flatten", "bands", "covariance_type", "smooth", "trim", "random_state"),
    *("channels", "channel_axis", "nodata", "max_pixels"),
)


def segment_volume(
    source: Any,
    k: int | str = "auto",
    *,
    spacing: Sequence[float] | str | None = None,
    mask: Any = None,
    scribbles: Any = None,
    names: Sequence[str] | Mapping[int, str] | str | None = None,
    flatten: bool | str = "auto",
    bands: Sequence[int] | None = None,
    model: Any = None,
    progress: WindowProgress | None = None,
    **settings: Any,
) -> "VolumeSegmentation":
    """Say what each voxel is made of: one mixture, a 3-D neighbourhood and a smooth gain field.

    Parameters
    ----------
    source : path, array, or a list of either
        NIfTI, DICOM, NRRD, a TIFF stack, OME-Zarr or a folder of slices; or a (Z, Y, X) or
        (Z, Y, X, C) array. A list holds co-registered contrasts, as bands. NaN is no data.
    k : int or "auto"
    spacing : three numbers, or a text such as "2um,0.5um,0.5um"
        One length for each axis of the array. It overrides the file's.
    mask : bool array or path, optional
        The voxels to use. The others get label 0.
    scribbles : integer array or path, optional
        Marks from 1 up on a few slices, and 0 elsewhere. Labels keep the marks' numbers.
    names : sequence of str, or {label: name}, optional
    flatten : bool or "auto"
        Learn an uneven gain, and remove it. "auto" does so unless that clearly harms.
    bands : sequence of int, optional
        The bands to use, counted from 1.
    model : VolumeSegmenter, ImageSegmenter by pixels, or the file of either, optional
        It brings its own settings, and learns nothing.
    progress : function, optional
        Is told the path, what is being done, and how many blocks are done and are to do.
    **settings
        As for `segment_image`: covariance_type, smooth, trim, channels, channel_axis, nodata,
        max_pixels and random_state.

    Returns
    -------
    VolumeSegmentation
        Without scribbles or a model, its labels go from the darkest to the brightest.

    Examples
    --------
    >>> volume = np.zeros((20, 30, 40), np.uint8)
    >>> volume[5:15, 10:20, 10:30] = 200
    >>> [s.volume for s in segment_volume(volume, spacing=(2, 0.5, 0.5)).segments]
    [11000.0, 1000.0]
    """
    usual = {"k": "auto", "names": None, "flatten": "auto", "bands": None}
    given = {"k": k, "names": names, "flatten": flatten, "bands": bands}
    settings |= {name: x for name, x in given.items() if not _is_same(x, usual[name])}
    checked, fitted = volume_settings(settings, model)
    volume = read_volume(source, checked.reading, spacing, mask, Passes(progress=progress))
    marks = read_volume_marks(volume, scribbles)
    return with_warnings(segment_read(volume, checked, fitted, marks))


class VolumeSegmenter:
    """A segmenter whose labels mean the same in every volume.

    Parameters
    ----------
    k : int or "auto"
    **settings
        As for `segment_volume`: names, flatten, bands, and its further settings.
    """

    def __init__(self, k: int | str = "auto", **settings: Any) -> None:
        self._settings = volume_settings(settings | {"k": k})[0]
        self._fitted: PixelModel | None = None
        self._passes = Passes()

    def fit(
        self, volumes: Any, *, spacing: Any = None, mask: Any = None, scribbles: Any = None
    ) -> Self:
        """Learn from a list of volumes, or from one. One is held at a time.

        With a list, `mask` and `scribbles` are lists too, with an entry or None for each.
        """
        if not isinstance(volumes, list | tuple):
            volumes, mask, scribbles = [volumes], [mask], [scribbles]
        if not volumes:
            raise InputError("there is no volume to learn from")
        masks, marks = (
            _one_each(x, name, len(volumes))
            for name, x in [("mask", mask), ("scribbles", scribbles)]
        )
        sources = _Volumes(volumes, self._settings.reading, spacing, masks, self._passes)

        def prompts_of(index: int, source: Any) -> Prompts | None:
            return read_volume_marks(source, marks[index])

        has_marks = any(entry is not None for entry in marks)
        self._fitted = cast(
            PixelModel, train(sources, self._settings, prompts_of if has_marks else None)
        )
        return self

    def segment(
        self, volume: Any, *, spacing: Any = None, mask: Any = None
    ) -> "VolumeSegmentation":
        """Label a volume. Nothing is learnt from it."""
        return segment_volume(volume, spacing=spacing, mask=mask, model=self)

    @property
    def k(self) -> int:
        """The number of labels that were learnt."""
        return self._model.k

    def save(self, path: PathLike) -> None:
        """Store the settings and all that was learnt, to be opened with `segem.load`."""
        write_archive(path, "VolumeSegmenter", *to_stored(self._model))

    @classmethod
    def _from_stored(cls, header: Header, arrays: Arrays) -> Self:
        segmenter, model = cls(), cast(PixelModel, from_stored(header, arrays))
        segmenter._settings, segmenter._fitted = model.settings, model
        return segmenter

    @property
    def _model(self) -> PixelModel:
        if self._fitted is None:
            raise NotFittedError("this VolumeSegmenter is not fitted yet; call fit first")
        return self._fitted

    def __repr__(self) -> str:
        return (
            f"<VolumeSegmenter {f'with {self._fitted.k} labels' if self._fitted else 'not fitted'}>"
        )


@dataclass(eq=False, repr=False, kw_only=True)
class VolumeSegmentation(Result):
    """A volume's segments. `segment_volume` makes these; the constructor is not public.

    Attributes
    ----------
    labels : uint8, in the shape of the source's array
        From 1 to k, and 0 outside the mask. Those of a very large file lie on disk: take slices
        of them, or `numpy.asarray`.
    proba : float32, with a last axis of k
        Each class's fraction of each voxel.
    k : int
    segments : list of Segment
        Each has its `volume`, in the cube of `unit`.
    """

    _fractions: FractionMap  # which covers the `_window`
    _window: Window
    _sums: np.ndarray | None  # of each class's fractions, if they are known

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """A voxel's length along each axis, in `unit`, if that is known."""
        return self._volume.spacing

    @property
    def affine(self) -> np.ndarray:
        """(4, 4): from a voxel's indices to the world's x, y and z."""
        return self._volume.affine.copy()

    @cached_property
    def segments(self) -> list[Segment]:
        """A record for each label, in order. Its `fraction` and `volume` count partial voxels."""
        source, sums = self._source, self._sums
        if sums is None:
            windows = tiles(source.shape, source.tile)
            sums = np.sum(source.over(self._sums_in, windows, "measuring"), 0)
        voxels = np.bincount(np.sort(self._codes), sums, self.k + 1)
        size = math.prod(self.spacing or ())
        return [
            replace(
                x,
                fraction=float(voxels[x.label] / voxels.sum()),
                volume=float(voxels[x.label] * size),
            )
            for x in self._counted()
        ]

    @cached_property
    def corrected(self) -> np.ndarray:
        """float32: the volume without its uneven gain, and 0 outside the mask."""
        values = self._corrected_in(whole(self.labels.shape))
        return values[..., 0] if values.shape[-1] == 1 else values

    def objects(
        self,
        which: int | str | Iterable[int | str],
        *,
        split: bool = False,
        min_volume: float | None = None,
    ) -> "Objects":
        """The connected pieces of some labels, as `Segmentation.objects` finds them in an image.

        `min_volume` is in the cube of `unit`, or in voxels if their size is not known.
        """
        from segem.measure import Objects, Query

        return Objects._of(self, Query.checked(which, split, min_volume))

    def mesh(self, label: int | str | Iterable[int | str]) -> tuple[np.ndarray, np.ndarray]:
        """The closed surface at which a class's fraction is a half; of several, their sum.

        Gives (n, 3) vertices as the `affine`'s x, y and z, and (m, 3) triangles that index them.
        """
        from segem.export import surface
        from segem.measure import Query

        return surface(self, Query.checked(label, False, None).labels(self))

    def overlay(self, *, objects: "Objects | None" = None) -> np.ndarray:
        """(H, W, 3) uint8 RGB: three orthogonal views, with the labels or `objects` outlined."""
        from segem.viz import three_views

        return three_views(self._showing(objects))

    def plot(self, *, objects: "Objects | None" = None) -> "Figure":
        """A pyplot figure: the three views, plain and outlined, and each class's volume."""
        from segem.viz import draw_views

        return draw_views(self._showing(objects))

    def save(
        self,
        folder: PathLike,
        what: Sequence[str] | str = DEFAULT_SAVE,
        name: str | None = None,
        *,
        objects: "Objects | None" = None,
    ) -> list[Path]:
        """Write the files named in `what`, and then the JSON; return their paths.

        Those are some of labels, overlay, proba, corrected, mesh and report. Their names start
        with `name`: by default the source's stem, or "volume". `objects` are saved too.
        """
        from segem.export import save

        return save(self._showing(objects), folder, what, name)

    def _repr_png_(self) -> bytes:
        """What Jupyter shows."""
        from segem.viz import notebook_views

        return notebook_views(self)

    @property
    def _volume(self) -> Volume:
        return cast(Volume, self._source.geometry)

    def _sums_in(self, window: Window) -> np.ndarray:
        if not self.labels[window].any():
            return np.zeros(len(self._codes))
        return np.array([plane.sum(dtype=float) for plane in as_planes(self._proba_of(*window))])

    def _corrected_in(self, window: Window) -> np.ndarray:
        pixels, valid = self._source.read(window)
        values = pixels.astype(np.float32)
        if common := overlap(window, self._window):
            values[common[0]] += self._fractions.correction(common[1])
        return values if valid is None else np.where(valid[..., None], values, np.float32(0))


def volume_settings(given: dict[str, Any], model: Any = None) -> tuple[Settings, PixelModel | None]:
    """The checked settings; and the model, made ready for them, if one is given."""
    for name in given:
        one_of("setting", name, _SETTINGS)
    if model is None:
        return checked_settings(by=PIXELS, **given), None
    kinds: tuple[Any, ...] = VolumeSegmenter, ImageSegmenter
    if isinstance(model, str | os.PathLike):
        model = read_archive(model, {kind.__name__: kind._from_stored for kind in kinds})
    if not isinstance(model, kinds):
        raise InputError(f"model must be a VolumeSegmenter or its file; got {type(model).__name__}")
    if type(fitted := model._model.for_use(given)) is not PixelModel:
        raise InputError(
            "the model outlines regions in pictures; fit one to a volume, or by pixels"
        )
    if fitted.transform.axes == 2 and (
        fitted.transform.features != (COLOR,) or fitted.transform.projections
    ):
        raise InputError("the model goes by texture or context in a plane; fit one to a volume")
    return fitted.settings, replace(fitted, transform=fitted.transform.for_volumes())


def segment_read(
    source: Source, settings: Settings, model: PixelModel | None, prompts: Prompts | None
) -> VolumeSegmentation:
    """A volume in memory is solved within the box around its valid voxels."""
    source.require_pixels()
    trims = not prompts and (model is None or model.transform.trims_margins)
    source = without_margins(source) if trims else source  # marks may claim a margin, further on
    window = source.extent if isinstance(source.pixels, np.ndarray) else whole(source.shape)
    near = source
    if window != whole(source.shape):
        near = replace(source.cropped(window), untrimmed=None)
        prompts = prompts and Prompts(np.ascontiguousarray(prompts.marks[window]))
    still = Still(near, settings)
    result = still.label(model, prompts) if model else still.segment(prompts)
    fractions: Any = result._soft
    while not isinstance(fractions, FractionMap):  # marks lie over it
        fractions = fractions.under
    sums = fractions.sums if fractions is result._soft else None
    if near is not source:
        result = redecoded(result, Inset(result, window), np.sort(result._codes), source)
        if source.untrimmed:
            result = with_notes(result, "the plain fill around it is left out as void")
    return VolumeSegmentation._of(result, _fractions=fractions, _window=window, _sums=sums)


class _Volumes(Sequence[Source]):
    """Each is read when it is asked for, and only the last is kept."""

    def __init__(
        self,
        given: Sequence[Any],
        options: ReadOptions,
        spacing: Any,
        masks: list[Any],
        passes: Passes,
    ) -> None:
        self._count = len(given)
        self._read = lru_cache(1)(
            lambda n: read_volume(given[n], options, spacing, masks[n], passes)
        )

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        return self._read(range(self._count)[index])


def _one_each(given: Any, name: str, count: int) -> list[Any]:
    if given is not None and (not isinstance(given, list | tuple) or len(given) != count):
        raise InputError(f"{name} must be a list with an entry for each of the {count} volumes")
    return list(given or [None] * count)


def _is_same(value: Any, usual: str | None) -> bool:
    return value is usual or (isinstance(value, str) and value == usual)
