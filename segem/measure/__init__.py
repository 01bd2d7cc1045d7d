"""Objects: finding them among labels; their tables, outlines, meshes and tracks."""

from typing import TYPE_CHECKING

from segem._util import lazy_exports

if TYPE_CHECKING:
    from segem.measure._instances import find_instances
    from segem.measure._label_map import LabelMap
    from segem.measure._mesh import class_mesh, object_meshes
    from segem.measure._objects import Objects, Query
    from segem.measure._outlines import outlines
    from segem.measure._table import measures
    from segem.measure._track_table import TrackLog, checked_line, track_table
    from segem.measure._tracker import tracked

__getattr__, __dir__ = lazy_exports(globals())
