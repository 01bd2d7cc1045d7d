"""What the page can ask for. An image is named by its index, and never by a path."""

import json
import secrets
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from http import HTTPStatus
from importlib.resources import files
from pathlib import PurePosixPath
from typing import Any

from segem._core import Result
from segem._ops import count_labels
from segem._util import hex_color
from segem.errors import InputError, SegemError
from segem.paint._choices import Choices
from segem.paint._labelling import Labeller, stands_alone
from segem.paint._marks import MOST_CLASSES, WIDEST_BRUSH
from segem.paint._part import LONGEST_SIDE, Part
from segem.paint._project import Project
from segem.paint._saving import Saved, save
from segem.paint._sheet import MOST_EARLIER
from segem.viz import WEB_FILES, percent, ranked_planes

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_OWN_FILES = files("segem.paint") / "web"
_FILES = {
    "": _OWN_FILES / "paint.html",
    **{file.name: file for file in _OWN_FILES.iterdir()},
    **{f"viewer/{file.name}": file for file in WEB_FILES.iterdir()},
}


@dataclass(frozen=True)
class Reply:
    """`facts` go with a body that is not JSON itself."""

    body: bytes
    content_type: str = "application/octet-stream"
    facts: dict[str, Any] | None = None
    status: HTTPStatus = HTTPStatus.OK

    @classmethod
    def of(cls, value: Any, status: HTTPStatus = HTTPStatus.OK) -> "Reply":
        return cls(json.dumps(value).encode(), "application/json", status=status)


class Refusal(SegemError):
    def __init__(self, status: HTTPStatus, message: str) -> None:
        super().__init__(message)
        self.status = status


class Api:
    """Marks are stored while labels are being worked out, so the two have a lock each.

    The `state` is a word that changes with anything that a page shows. A page that has seen another
    fetches all again, and Save is refused to it.
    """

    def __init__(self, project: Project, on_save: Callable[[Saved], object]) -> None:
        self._project, self._on_save, self._labeller = project, on_save, Labeller(project)
        self._storing, self._working = threading.Lock(), threading.Lock()
        self._sitting = secrets.token_hex(4)
        self._progress = 0, 0

    def answer(self, method: str, path: str, query: dict[str, int], body: Any) -> Reply:
        match method, *path.split("/"):
            case "GET", "project":
                return Reply.of(self._describe_project())
            case "PUT", "choices":
                return self._choose(body)
            case "POST", "save":
                return Reply.of(asdict(self._save(body)))
            case "GET", "progress":
                return Reply.of(self._progress)
            case _, "images", number, what if _is_index(number, len(self._project.images)):
                if reply := self._answer_of_image(method, int(number), what, query, body):
                    return reply
            case "GET", *_ if path in _FILES:
                return Reply(
                    _FILES[path].read_bytes(), _TYPES[PurePosixPath(_FILES[path].name).suffix]
                )
        raise Refusal(HTTPStatus.NOT_FOUND, "there is no such thing here")

    def _answer_of_image(
        self, method: str, index: int, what: str, query: dict[str, int], body: Any
    ) -> Reply | None:
        if (method, what) == ("PUT", "marks"):
            return self._mark(index, body)
        with self._storing:
            self._project.look_again({index, *self._project.marks})
            if (method, what) == ("GET", "state"):
                return Reply.of(self._state)
        source = self._project.source(index)
        part = Part.checked(query, source.shape)
        match method, what:
            case "GET", "marks":
                return Reply.of(self._describe_image(index))
            case "GET", "photo":
                return Reply(part.of_image(source, query.get("band", 0)), "image/png")
            case "GET", "labels":
                seg, facts = self._result(index, part)
                return Reply(part.of_labels(seg.labels) if seg else b"", facts=facts)
            case "GET", "ranks":
                seg, facts = self._result(index, part)
                return Reply(ranked_planes(seg, *part.samples) if seg else b"", facts=facts)
        return None

    def _describe_project(self) -> dict[str, Any]:
        project = self._project
        with self._storing:
            return {
                "name": project.given.resolve().name,
                "isFolder": project.is_folder,
                "isDeep": bool(project.deep),
                "images": [
                    {"name": image.relative.as_posix(), "isMarked": index in project.marks}
                    for index, image in enumerate(project.images)
                ],
                "colors": [hex_color(label) for label in range(MOST_CLASSES + 1)],
                "widestBrush": WIDEST_BRUSH,
                "longestSide": LONGEST_SIDE,
                "mostEarlier": MOST_EARLIER,
                "state": self._state,
                **self._choices(),
            }

    def _describe_image(self, index: int) -> dict[str, Any]:
        source = self._project.source(index)
        with self._storing:
            return {
                "width": source.shape[1],
                "height": source.shape[0],
                "bands": [] if source.is_rgb else source.band_titles,
                "version": hash(self._project.stamps[index]),
                **self._marks(index),
            }

    @property
    def _state(self) -> str:
        return f"{self._sitting}-{self._project.changes}"

    def _choices(self) -> dict[str, Any]:
        return {"value": asdict(self._project.choices), "revision": self._project.revision}

    def _marks(self, index: int) -> dict[str, Any]:
        sheet = self._project.sheets.get(index)
        return {
            "value": sheet.marks.entries if sheet else [],
            "earlier": [marks.entries for marks in sheet.earlier] if sheet else [],
            "revision": sheet.revision if sheet else 0,
        }

    def _choose(self, body: Any) -> Reply:
        _require_change(body)
        with self._storing:
            choices = Choices.checked(body["value"])
            return self._change(body, self._choices, lambda: self._project.choose(choices))

    def _mark(self, index: int, body: Any) -> Reply:
        """A change may have waited through a restart, after which the image has another index."""
        _require_change(body)
        project = self._project
        if "image" in body:
            names = [image.relative.as_posix() for image in project.images]
            if body["image"] not in names:
                raise InputError(f"{body['image']}: is no longer among the images")
            index = names.index(body["image"])
        with self._storing:
            project.look_again([index])
            project.source(index)
            earlier = body.get("earlier", self._marks(index)["earlier"])
            store = partial(project.mark, index, body["value"], earlier)
            return self._change(body, partial(self._marks, index), store)

    def _change(
        self, body: Any, stored: Callable[[], dict[str, Any]], store: Callable[[], None]
    ) -> Reply:
        """A change says which revision it was made to, so that it cannot undo a newer one."""
        if body["revision"] != stored()["revision"]:
            return Reply.of(stored(), HTTPStatus.CONFLICT)
        before = self._state
        store()
        return Reply.of({"revision": stored()["revision"], "before": before, "after": self._state})

    @contextmanager
    def _labelling(self) -> Iterator[Labeller]:
        with self._working:
            if self._labeller.is_stale:
                self._labeller = Labeller(self._project)
            yield self._labeller

    def _result(self, index: int, part: Part) -> tuple[Result | None, dict[str, Any]]:
        with self._labelling() as labeller:
            seg, notes = labeller.result(index), labeller.troubles()
        is_alone = stands_alone(self._project, self._project.marks, index)
        notes += filter(None, [self._project.notes.get(index)])
        facts = {"shape": part.shape, "isAlone": is_alone, "notes": notes}
        if seg is None:
            return None, facts
        pixels = count_labels(seg.labels, seg.k)
        shares = {str(code): percent(pixels[code - 1] / sum(pixels)) for code in seg._codes}
        return seg, facts | {"by": seg.by, "shares": shares, "notes": [*seg._notes, *notes]}

    def _save(self, body: Any) -> Saved:
        def note_progress(_: object, done: int, total: int) -> None:
            self._progress = done, total

        with self._storing:
            self._project.look_again(range(len(self._project.images)))
            self._project.restore()
            if isinstance(body, dict) and body.get("state") != self._state:
                raise Refusal(
                    HTTPStatus.CONFLICT,
                    "The marks or an image have changed elsewhere. Look at them, and save again.",
                )
            marks = self._project.marks
        with self._labelling() as labeller:
            self._progress = 0, 0
            if (model := labeller.model(marks)) is None:
                reason = "there is nothing to save yet; mark at least two classes"
                raise InputError([*labeller.troubles(), reason][0])
            saved = save(self._project, marks, model, note_progress)
        self._on_save(saved)
        return saved


def _is_index(text: str, count: int) -> bool:
    return text.isdecimal() and len(text) <= len(str(count)) and int(text) < count


def _require_change(body: Any) -> None:
    if not isinstance(body, dict) or not body.keys() >= {"value", "revision"}:
        raise InputError("a change needs a value and a revision")
