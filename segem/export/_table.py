"""The exports. A new one is a function and a line here."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from segem._util import some_of


@dataclass(frozen=True)
class Export:
    """`writer` names a function in this package: (segmentation, base path) -> the files written.

    It is loaded only when it is used. `endings` matches what those files add to the base.
    """

    writer: str
    endings: str

    def load(self) -> Callable[..., Any]:
        return resolve_name(f"segem.export.{self.writer}")


EXPORTS = {
    "labels": Export("_pictures.labels", r"\.labels\.(png|tif)"),
    "overlay": Export("_pictures.overlay", r"\.overlay\.jpg"),
    "proba": Export("_pictures.proba", r"\.proba\.tif"),
    "cutouts": Export("_cutouts.cutouts", r"\.cutout-\d+\.png"),
    "cropped": Export("_cutouts.cropped", r"\.cutout-\d+\.cropped\.png"),
    "white": Export("_cutouts.white", r"\.cutout-\d+\.white\.png"),
    "coco": Export("_coco.coco", r"\.coco\.json"),
    "geojson": Export("_geojson.geojson", r"\.geojson"),
    "yolo": Export("_yolo.yolo", r"\.txt"),
    "masks": Export("_pictures.masks", r"\.mask-\d+\.png"),
    "bitonal": Export("_pictures.bitonal", r"\.bitonal\.tif"),
    "figure": Export("_views.figure", r"\.figure\.png"),
    "animation": Export("_views.animation", r"\.em\.gif"),
    "report": Export("_views.report", r"\.html"),
}
#: Written whenever a result has objects.
OBJECTS = "objects"
WRITERS = EXPORTS | {OBJECTS: Export("_objects.objects", r"\.objects\.(csv|tif)")}

DATA_YAML = "data.yaml"
#: With its lists. They do not end in .txt, which would pass for an image's polygons.
DATA_SET = DATA_YAML, "train.list", "val.list"

#: A clip's writers take a `ClipFolder` and give a sink; `endings` names what they make in it,
#: or matches it if they list that themselves.
CLIP_EXPORTS = {
    "labels": Export("_clips.labels", "labels"),
    "overlay": Export("_clips.overlay", "overlay.mp4"),
    "proba": Export("_clips.proba", "proba"),
    "coco": Export("_coco.clip_coco", "coco.json"),
    "stack": Export("_clips.stack", "labels.tif"),
    "plot": Export("_clips.plot", "shares.png"),
    "masks": Export("_by_label.masks", r"mask-\d+"),
    "cutouts": Export("_by_label.cutouts", r"cutout-\d+\.mov"),
    "yolo": Export("_yolo.clip_yolo", f"(yolo|{'|'.join(map(re.escape, DATA_SET))})"),
}
CLIP_WRITERS = CLIP_EXPORTS | {OBJECTS: Export("_tracks.tracks", r"(tracks|objects)\.csv")}
#: What `segem layers` can save besides. Each is made of all the frames together.
LAYER_EXPORTS = {"mosaics": "mosaics", "render": "render.mp4"}
CLIP_RECORD = "segments.json"
#: The record counts the tracks of fewer frames, which are more often flickers than things.
BRIEF = 5

_RESULT = re.compile(
    "(.+?)(" + "|".join([*(export.endings for export in WRITERS.values()), r"\.json"]) + ")",
    re.IGNORECASE | re.DOTALL,
)


def checked_exports(what: Any) -> tuple[str, ...]:
    return some_of("output", what, EXPORTS)


def entry_of(export: str) -> str:
    """The file or folder that an export makes in a clip's folder, or a pattern for several."""
    return LAYER_EXPORTS.get(export) or CLIP_WRITERS[export].endings


def export_of(record_path: Path, name: str, is_clip: bool) -> str | None:
    """The export that could have written a file beside a record, given its name from there."""
    name, start = name.removesuffix(".aux.xml"), record_path.name.removesuffix(".json")
    if is_clip:
        patterns = {e: rf"{entry_of(e)}(/shot-\d+)?(/[^/]+)?" for e in CLIP_WRITERS | LAYER_EXPORTS}
    elif name.startswith(start):
        name, patterns = name[len(start) :], {e: writer.endings for e, writer in WRITERS.items()}
    else:
        return None
    is_inside = ".." not in Path(name).parts
    return next((e for e in patterns if is_inside and re.fullmatch(patterns[e], name)), None)


def base_of(path: Path) -> Path | None:
    """The base whose results would include this file, if its name is like a result's."""
    match = _RESULT.fullmatch(path.name)
    return match and path.with_name(match[1])
