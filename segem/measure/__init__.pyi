from ._objects import Objects as Objects
from ._outlines import outlines as outlines
from ._query import Query as Query
from ._track_table import (
    TrackLog as TrackLog,
    checked_line as checked_line,
    track_table as track_table,
)
from ._tracker import tracked as tracked
