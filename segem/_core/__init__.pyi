from ._calibration import Place as Place, Resolution as Resolution, Spacing as Spacing
from ._class_names import (
    Names as Names,
    by_label as by_label,
    checked_names as checked_names,
    names_as_text as names_as_text,
)
from ._deep import (
    DEFAULT_WEIGHTS as DEFAULT_WEIGHTS,
    LAYERS as LAYERS,
    PATCHES as PATCHES,
    Patches as Patches,
    Weights as Weights,
    checked_deep as checked_deep,
    is_hub_name as is_hub_name,
)
from ._feature_map import (
    RIDGE as RIDGE,
    SPREAD as SPREAD,
    FeatureMap as FeatureMap,
    as_points as as_points,
)
from ._grid import GRID_PIXELS as GRID_PIXELS, Grid as Grid
from ._methods import (
    METHOD_NAMES as METHOD_NAMES,
    MIXTURE as MIXTURE,
    Affinity as Affinity,
    Hierarchical as Hierarchical,
    KMeans as KMeans,
    Method as Method,
    Spectral as Spectral,
    checked_method as checked_method,
)
from ._model import Model as Model
from ._names import (
    COLOR as COLOR,
    CONTEXT as CONTEXT,
    DEEP as DEEP,
    EXTRA as EXTRA,
    FLOW as FLOW,
    PIXELS as PIXELS,
    REGIONS as REGIONS,
    SCALES as SCALES,
)
from ._pointing import OBJECT as OBJECT, REST as REST, Pointing as Pointing
from ._prompts import Prompts as Prompts
from ._pyramid import Pyramid as Pyramid, ThinStructures as ThinStructures
from ._read_options import (
    DEFAULT_OPTIONS as DEFAULT_OPTIONS,
    MAX_BANDS as MAX_BANDS,
    MAX_PIXELS as MAX_PIXELS,
    ReadOptions as ReadOptions,
)
from ._result import LazyMaps as LazyMaps, Result as Result, Segment as Segment, Stage as Stage
from ._ruler import Ruler as Ruler
from ._settings import Settings as Settings
from ._soft_map import SoftMap as SoftMap
from ._source import OVERVIEW_PIXELS as OVERVIEW_PIXELS, Source as Source
from ._transform import Bands as Bands, Transform as Transform
