"""The HTML pages: an image's report, and a folder's index. Each is one file that loads no other."""

import base64
import html
import json
import re
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from string import Template

import numpy as np

from segem._core import Result, Segment
from segem._util import counted
from segem.viz._overlay import jpeg
from segem.viz._preview import Preview, percent, ranked_planes

#: `segem paint` serves the viewer from here too.
WEB_FILES = files("segem.viz") / "web"


_SIDE, _THUMBNAIL_SIDE = 1100, 320
_MOST_SHARES = 12  # on a card, as numbers
_HEAD_BYTES = 2**18
_KIND = re.compile(rb'<meta name="generator" content="segem (\w+)">')
_THUMBNAIL = re.compile(rb'<link rel="icon" href="(data:image/jpeg;base64,[\w+/=]+)">')
_NAVIGATION = re.compile(rb"<nav>.*?</nav>")
_NOT_COMPARABLE = (
    '<p class="caution">Each one was segmented on its own, so its labels and colours are not '
    "comparable with another's. For labels that mean the same in all, use <code>segem fit</code> "
    "and <code>--model</code>, or <code>segem paint</code>.</p>"
)
_IMPORT = re.compile(r'^import \{.*\} from "\./(.+)";\n', re.MULTILINE)


@dataclass(frozen=True)
class Card:
    """An input on the index page: its `report` and the `link` to that, or else an `error`.

    `counts` are those of its objects by label, if any were looked for.
    """

    name: str
    report: Path | None = None
    link: str = ""
    segments: Sequence[Segment] = ()
    counts: Mapping[int, int] | None = None
    error: str = ""


def report_page(seg: Result, name: str) -> bytes:
    small = Preview(seg, _SIDE)
    height, width = seg.labels.shape
    facts = [f"{width} &times; {height} pixels", counted(len(seg._codes), "segment")]
    facts += [] if seg._objects is None else [counted(len(seg._objects), "object")]
    return _filled(
        "report.html",
        style=_web_text("base.css", "viewer.css", "report.css"),
        name=html.escape(name),
        summary=" &middot; ".join(facts),
        thumbnail=_data_url(Preview(seg, _THUMBNAIL_SIDE).overlay(), 70),
        photo=_data_url(small.photo, 85),
        overlay=_data_url(small.overlay(), 85),
        ranks=_packed(ranked_planes(seg, small.ys, small.xs)),
        objects=_objects(small),
        width=small.width,
        height=small.height,
        source_width=width,
        source_height=height,
        segments="\n".join(map(_segment_row, seg._segments_in_use)),
        script=_inlined("report.js"),
    )


def linked_report(page: bytes, index: str) -> bytes:
    """A report with a link to the address `index`, in place of any that it had."""
    link = f'<nav><a href="{html.escape(index)}">All results</a></nav>'.encode()
    return _NAVIGATION.sub(lambda _: link, page, count=1)


def index_page(cards: Sequence[Card], comparable: bool) -> bytes:
    """Labels are `comparable` if a model or marks gave them the same meaning in every image."""
    failures = [card for card in cards if card.report is None]
    count = len(cards) - len(failures)
    segments = sorted((s for card in cards for s in card.segments), key=lambda s: s.label)
    kind = "volume" if segments and segments[0].volume is not None else "image"
    facts, orders = [counted(count, kind)], {"name": "name"}
    if totals := [sum(card.counts.values()) for card in cards if card.counts is not None]:
        facts.append(counted(sum(totals), "object"))
        orders["objects"] = "objects"
    facts += [f"{len(failures)} failed"] * bool(failures)
    orders |= {str(s.label): f"share of {s.name or s.label}" for s in segments}
    return _filled(
        "index.html",
        style=_web_text("base.css", "index.css"),
        caution="" if comparable or count < 2 else _NOT_COMPARABLE,
        summary=" &middot; ".join(facts),
        orders="".join(f'<option value="{k}">{html.escape(v)}</option>' for k, v in orders.items()),
        script=_inlined("index.js"),
        failures="\n".join(
            f"<li><b>{html.escape(card.name)}</b><span>{html.escape(card.error)}</span></li>"
            for card in failures
        ),
        cards="\n".join(_card(card, card.report) for card in cards if card.report),
    )


def kind_of_page(path: Path) -> str | None:
    """Whether a file is a "report" or an "index"; None if segem did not write it."""
    match = _KIND.search(_head(path)[:200])
    return match[1].decode() if match else None


def _segment_row(segment: Segment) -> str:
    name = f"<em>{html.escape(segment.name)}</em>" if segment.name else ""
    return (
        f'<button data-label="{segment.label}" aria-pressed="false" style="--c:{segment.color}">'
        f'<i class="swatch"></i><b>{segment.label}</b>'
        f"<span>{html.escape(percent(segment.fraction))}</span>"
        f'<u></u><output aria-live="off"></output>{name}</button>'
    )


def _card(card: Card, report: Path) -> str:
    icon = _THUMBNAIL.search(_head(report))  # so that a skipped image need not be read again
    picture = f'<img alt="" src="{icon[1].decode()}">' if icon else "<img alt=''>"
    bar = "".join(
        f'<i style="flex:{s.fraction:.4f};background:{s.color}"></i>' for s in card.segments
    )
    values: dict[object, float] = {s.label: s.fraction for s in card.segments}
    count = ""
    if card.counts is not None:
        values["objects"] = total = sum(card.counts.values())
        count = f'<p class="count">{counted(total, "object")}</p>'
    return (
        f'<a href="{html.escape(card.link)}" data-values="{html.escape(json.dumps(values))}">'
        f'{picture}<div class="bar">{bar}</div><b>{html.escape(card.name)}</b>{count}'
        f'<ul class="shares">{_shares(card)}</ul></a>'
    )


def _shares(card: Card) -> str:
    """Each with its own count, if objects of several labels were counted."""
    counts = card.counts if card.counts and len(card.counts) > 1 else {}
    largest = sorted(card.segments, key=lambda segment: -segment.fraction)[:_MOST_SHARES]
    items = [
        f'<i class="swatch" style="--c:{s.color}"></i>'
        + html.escape(f"{s.name or s.label}: {percent(s.fraction)}")
        + (f", {counted(counts[s.label], 'object')}" if s.label in counts else "")
        for s in sorted(largest, key=lambda segment: segment.label)
    ]
    rest = len(card.segments) - len(largest)
    return "".join(f"<li>{item}</li>" for item in items + [f"and {rest} more"] * (rest > 0))


def _objects(small: Preview) -> str:
    """JSON: each shown pixel's object by its number from 1, and their ids and areas; or null."""
    if (found := small.seg._objects) is None:
        return "null"
    ids = np.arange(1, len(found) + 1) if found._tracks is None else found._tracks
    facts = {
        "numbers": _packed(small.sampled(found._numbered).astype("<u4").tobytes()),
        "ids": ids.tolist(),
        "areas": [round(area) if area >= 100 else float(f"{area:.3g}") for area in found._areas],
        "unit": f"{small.seg.unit}²" if small.seg.unit else "px",
    }
    return json.dumps(facts, separators=(",", ":")).replace("<", "\\u003c")


def _packed(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data, 4)).decode()


def _data_url(rgb: np.ndarray, quality: int) -> str:
    return "data:image/jpeg;base64," + base64.b64encode(jpeg(rgb.copy(), quality)).decode()


def _head(path: Path) -> bytes:
    with suppress(OSError):
        if path.is_file():  # opening a pipe would wait for ever
            with path.open("rb") as file:
                return file.read(_HEAD_BYTES)
    return b""


def _filled(template: str, **values: object) -> bytes:
    page = Template(_web_text(template)).substitute(values)
    return page.encode("utf-8", "backslashreplace")  # a file's name need not be Unicode


def _web_text(*names: str) -> str:
    return "".join((WEB_FILES / name).read_text("utf-8") for name in names)


def _inlined(module: str) -> str:
    """A module after all that it imports, as one script. Their top-level names must differ."""
    return _IMPORT.sub("", _web_text(*dict.fromkeys(_with_imports(module))))


def _with_imports(module: str) -> list[str]:
    needed = (name for other in _IMPORT.findall(_web_text(module)) for name in _with_imports(other))
    return [*needed, module]
