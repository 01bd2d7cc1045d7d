"""`segment_image`: one image, segmented on its own terms."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from segem._limits import DEFAULT_FEATURES
from segem.cluster._methods import MIXTURE, KMeans, Method
from segem.errors import SegemWarning
from segem.image._classes import ClassFinder
from segem.image._clustering import segment_by_method
from segem.image._drawings import flat_colors
from segem.image._embedding import embed
from segem.image._labelling import Labelling, as_numbered, largest_first
from segem.image._model import TRAINING_PIXELS, fit_gaussians, training_rows
from segem.image._painting import MarkPainter
from segem.image._picture import Picture
from segem.image._plain_tones import plain_tones, with_all_features
from segem.image._refining import refine
from segem.image._scribbles import label_from_marks, marked_classes
from segem.image._settings import Settings
from segem.image._stages import mixture_stages, region_stages
from segem.image._vectors import Vectors
from segem.io._raster import MAX_PIXELS
from segem.result import Segmentation


def segment_image(
    image: Any,
    k: int | str = "auto",
    *,
    method: str | Method = MIXTURE,
    features: Sequence[str] | str = DEFAULT_FEATURES,
    extra: Any = None,
    covariance_type: str = "full",
    smooth: float = 1.0,
    trim: float = 0.0,
    valid: Any = None,
    scribbles: Any = None,
    channels: str | None = None,
    channel_axis: int = -1,
    nodata: float | None = None,
    bands: Sequence[int] | None = None,
    max_pixels: int = MAX_PIXELS,
    random_state: int | None = 0,
) -> Segmentation:
    """Segment an image by colour and texture.

    Parameters
    ----------
    image : path, array or PIL image
    k : int or "auto"
        The number of segments, up to 255. A segment may lie in several pieces.
    method : "gmm", "kmeans", "hierarchical", "spectral", "affinity", or a `segem.cluster` object
        "hierarchical" gives connected segments, and keeps its tree. Only "gmm", the mixture, takes
        scribbles or a covariance type; for the others, `smooth` only sets how soft the maps are.
    features : some of "color", "texture", "blobworld", "gabor", "position"
    extra : (h, w) or (h, w, d) array, optional
        Your own features, at any resolution. Values that are not finite are missing.
    covariance_type : "full", "tied", "diag" or "spherical"
    smooth : float
        The strength of the spatial prior. At 0 each pixel is judged alone, at full resolution.
    trim : float
        Segments under this share of the image are dropped.
    valid : (H, W) bool array or path, optional
        The pixels to use. The others are void.
    scribbles : (H, W) integer array or path, optional
        Marks from 1 up, and 0 elsewhere. Labels keep the marks' numbers, and k is the largest.
    channels : "rgb", "bgr" or "bands", optional
        By default 3 channels are RGB, 4 are RGBA, and others are bands.
    channel_axis : int
    nodata : float, optional
        Pixels with this value in all bands are void. It overrides the file's.
    bands : sequence of int, optional
        The bands to use, counted from 1.
    max_pixels : int
        Larger images are refused.
    random_state : int or None

    Returns
    -------
    Segmentation
        Its labels are ordered by area, largest first.

    Examples
    --------
    >>> image = np.zeros((60, 80), np.uint8)
    >>> image[20:40, 20:50] = 200
    >>> [segment.pixels for segment in segment_image(image).segments]
    [4200, 600]
    """
    settings = Settings.checked(
        k,
        method=method,
        features=features,
        covariance_type=covariance_type,
        smooth=smooth,
        trim=trim,
        random_state=random_state,
        channels=channels,
        channel_axis=channel_axis,
        nodata=nodata,
        bands=bands,
        max_pixels=max_pixels,
    )
    seg = segment(Picture.read(image, settings.reading, valid, extra, scribbles), settings)
    for message in shortfall(seg, settings):
        warnings.warn(message, SegemWarning, stacklevel=2)
    return seg


def segment(picture: Picture, settings: Settings) -> Segmentation:
    if picture.require_pixels().marks is not None:
        settings.require_mixture("follow scribbles")
        return _segment_marked(picture, settings)
    if settings.method:
        return segment_by_method(picture, settings)
    return largest_first(_label(embed(picture, settings), settings), settings)


def shortfall(seg: Segmentation, settings: Settings) -> tuple[str, ...]:
    """What to tell the user if there are fewer segments than they asked for."""
    if not settings.k or seg.k == settings.k or settings.trim:
        return ()
    name = seg._raster.path or "the image"
    what = "values" if settings.method in (None, KMeans()) else "regions"
    return (f"{name}: has too few distinct {what} for {settings.k} segments; found {seg.k}",)


def _segment_marked(picture: Picture, settings: Settings) -> Segmentation:
    assert picture.marks is not None
    classes = marked_classes(picture.classes(), settings, picture.name)
    labelling = label_from_marks(embed(picture, settings), picture.marks, classes, settings)
    painter = MarkPainter(labelling.painter(), picture.marks, classes)
    return as_numbered(replace(labelling, k=classes[-1]), settings, painter)


def _label(vectors: Vectors, settings: Settings) -> Labelling:
    rng = settings.rng()
    finder = ClassFinder(vectors, rng)
    k = settings.k
    colors = flat_colors(vectors.scene) if k and vectors.guides == vectors.colors else None
    if k and colors and colors < k:  # further segments would only be a drawing's smoothed edges
        shown = plain_tones(vectors, finder.natural, None, rng) or finder.natural.looks
        k = min(k, max(colors, len(shown)))
    tones = plain_tones(vectors, finder.natural, k, rng)
    if tones:
        k = len(tones)
        if settings.smooth:
            return Labelling(vectors.colors_only(), tones, np.arange(k), k, by_tone=True)
    classes = finder.find(k) if k else finder.natural
    k = k or len(classes.looks)
    if settings.smooth and len(classes.looks) == k:
        steps = list(refine(vectors, classes, settings))
        stages = region_stages(finder.tree, classes, [maps for _, maps in steps])
        parameters, maps = steps[-1]
        return Labelling(vectors, parameters, np.arange(k), k, maps, stages=stages)
    # Too few regions, or none wanted: a plain mixture of the pixels.
    rows, weights = training_rows(vectors, TRAINING_PIXELS, rng)
    guess = with_all_features(tones, vectors, rng) if tones else classes.looks
    *_, parameters = trail = fit_gaussians(rows, weights, k, guess, settings)
    k = len(parameters)
    return Labelling(vectors, parameters, np.arange(k), k, stages=mixture_stages(vectors, trail))
