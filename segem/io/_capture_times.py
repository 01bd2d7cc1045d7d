"""When the frames of a folder were taken, as their EXIF says."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import groupby, pairwise
from pathlib import Path

from PIL import ExifTags, Image

from segem._core import ReadOptions
from segem.errors import SegemError
from segem.io import _pillow
from segem.io._reading import reading

_TAGS = ExifTags.Base


def capture_times(paths: Sequence[Path], options: ReadOptions) -> tuple[list[float], str | None]:
    """Seconds from the first frame. Or none, and the reason if the files do hold some times."""
    stamps: list[datetime] = []
    for path in paths:
        if (stamp := _taken(path, options)) is None:
            return [], f"{path.name} has no EXIF time" if stamps else None
        stamps.append(stamp)
    if len(set(stamps)) < 2:
        return [], None
    for path, (before, after) in zip(paths[1:], pairwise(stamps), strict=True):
        if after < before:
            return [], f"{path.name} has an earlier EXIF time than the frame before it"
    # A camera that writes whole seconds gives one stamp to all the frames of a burst.
    tick = 0.01 if any(stamp.microsecond for stamp in stamps) else 1.0
    times: list[float] = []
    for stamp, same in groupby(stamps):
        start, count = (stamp - stamps[0]).total_seconds(), len(list(same))
        times += [round(start + tick * n / count, 6) for n in range(count)]
    return times, None


def _taken(path: Path, options: ReadOptions) -> datetime | None:
    """Whoever reads the frame says what is wrong with its file."""
    with (
        suppress(SegemError, ValueError),
        reading(path),
        _pillow.open_image(path, options) as image,
    ):
        # A PNG's own method would decode it whole, to look behind the pixels.
        tags = Image.Image.getexif(image).get_ifd(ExifTags.IFD.Exif)
        clock, fraction, zone = (
            str(tags.get(tag, "")).strip("\0 ")
            for tag in (_TAGS.DateTimeOriginal, _TAGS.SubsecTimeOriginal, _TAGS.OffsetTimeOriginal)
        )
        fraction = f".{fraction}" if fraction.isdecimal() else ""
        zone = zone if zone[1:3].isdecimal() else ""
        stamp = datetime.fromisoformat(clock.replace(":", "-", 2) + fraction + zone)
        return stamp if stamp.tzinfo else stamp.replace(tzinfo=UTC)
    return None
