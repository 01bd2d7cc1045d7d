"""Objects: finding them among a result's labels, measuring, outlining and tracking them."""

from typing import TYPE_CHECKING

from segem._util import lazy_exports

if TYPE_CHECKING:
    from segem.measure._objects import Objects, Query
    from segem.measure._outlines import outlines
    from segem.measure._track_table import TrackLog, checked_line, track_table
    from segem.measure._tracker import tracked

__getattr__, __dir__ = lazy_exports(globals())
