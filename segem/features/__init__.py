"""Feature extractors: an image in, an (H, W, d) float32 array out. They know nothing of EM."""

from typing import TYPE_CHECKING

from segem._util import lazy_exports

if TYPE_CHECKING:
    from segem.features._blobworld import blobworld
    from segem.features._color import color
    from segem.features._deep._extractor import dino, patches_of, require_picture
    from segem.features._deep._network import Network, load_network, network_of
    from segem.features._flow import flow
    from segem.features._full_size import (
        LATTICE_STRIDE,
        FullSize,
        measure_noise,
        with_neighbours,
    )
    from segem.features._gabor import gabor
    from segem.features._margins import without_margins
    from segem.features._position import position
    from segem.features._preparing import fit_preparation, prepared
    from segem.features._reduced import LIVE_PIXELS, interpolated, on_finer_grid
    from segem.features._roughness import roughness
    from segem.features._specimen import commonest_share, specimen_statistics
    from segem.features._table import FEATURES
    from segem.features._texture import texture
    from segem.features._transform import (
        extract,
        fit_projections,
        fit_scaling,
        measure,
        project,
    )

__all__ = ["blobworld", "color", "dino", "flow", "gabor", "position", "roughness", "texture"]

__getattr__, __dir__ = lazy_exports(globals())
