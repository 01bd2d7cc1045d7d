from ._blobworld import blobworld as blobworld
from ._color import color as color
from ._deep._extractor import (
    dino as dino,
    patches_of as patches_of,
    require_picture as require_picture,
)
from ._deep._network import (
    Network as Network,
    load_network as load_network,
    network_of as network_of,
)
from ._flow import flow as flow
from ._full_size import (
    LATTICE_STRIDE as LATTICE_STRIDE,
    FullSize as FullSize,
    measure_noise as measure_noise,
    with_neighbours as with_neighbours,
)
from ._gabor import gabor as gabor
from ._margins import without_margins as without_margins
from ._position import position as position
from ._preparing import fit_preparation as fit_preparation, prepared as prepared
from ._reduced import (
    LIVE_PIXELS as LIVE_PIXELS,
    interpolated as interpolated,
    on_finer_grid as on_finer_grid,
)
from ._roughness import roughness as roughness
from ._specimen import (
    commonest_share as commonest_share,
    specimen_statistics as specimen_statistics,
)
from ._table import FEATURES as FEATURES
from ._texture import texture as texture
from ._transform import (
    extract as extract,
    fit_projections as fit_projections,
    fit_scaling as fit_scaling,
    measure as measure,
    project as project,
)
