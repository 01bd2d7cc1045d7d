"""The types that travel through the pipeline. They hold data, and no algorithms."""

from typing import TYPE_CHECKING

from segem._util import lazy_exports

if TYPE_CHECKING:
    from segem._core._calibration import Place, Resolution, Spacing
    from segem._core._class_names import Names, by_label, checked_names, names_as_text
    from segem._core._deep import (
        DEFAULT_WEIGHTS,
        LAYERS,
        PATCHES,
        Patches,
        Weights,
        checked_deep,
        is_hub_name,
    )
    from segem._core._feature_map import RIDGE, SPREAD, FeatureMap, as_points
    from segem._core._grid import GRID_PIXELS, Grid
    from segem._core._methods import (
        METHOD_NAMES,
        MIXTURE,
        Affinity,
        Hierarchical,
        KMeans,
        Method,
        Spectral,
        checked_method,
    )
    from segem._core._model import Model
    from segem._core._names import COLOR, CONTEXT, DEEP, EXTRA, FLOW, PIXELS, REGIONS, SCALES
    from segem._core._pointing import OBJECT, REST, Pointing
    from segem._core._prompts import Prompts
    from segem._core._pyramid import Pyramid, ThinStructures
    from segem._core._read_options import DEFAULT_OPTIONS, MAX_BANDS, MAX_PIXELS, ReadOptions
    from segem._core._result import LazyMaps, Result, Segment, Stage
    from segem._core._ruler import Ruler
    from segem._core._settings import Settings
    from segem._core._soft_map import SoftMap
    from segem._core._source import OVERVIEW_PIXELS, Source
    from segem._core._transform import Bands, Transform


__getattr__, __dir__ = lazy_exports(globals())
