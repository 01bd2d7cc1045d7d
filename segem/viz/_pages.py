"""The HTML pages: an image's report, and a folder's index. Each is one file that loads no other."""

import base64
import html
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from string import Template

import cv2
import numpy as np

from segem._core import Result, Segment
from segem._util import counted
from segem.viz._preview import Preview, percent
from segem.viz._ranks import ranked_planes
from segem.viz._web import inlined, web_text

_SIDE, _THUMBNAIL_SIDE = 1100, 320
_MOST_SHARES = 12  # on a card, as numbers
_HEAD_BYTES = 2**18
_KIND = re.compile(rb'<meta name="generator" content="segem (\w+)">')
_THUMBNAIL = re.compile(rb'<link rel="icon" href="(data:image/jpeg;base64,[\w+/=]+)">')
_NAVIGATION = re.compile(rb"<nav>.*?</nav>")
_NOT_COMPARABLE = (
    '<p class="caution">Each image was segmented on its own, so its labels and colours are not '
    "comparable with another's. For labels that mean the same in all, use <code>segem fit</code> "
    "and <code>--model</code>, or <code>segem paint</code>.</p>"
)


@dataclass(frozen=True)
class Card:
    """An input on the index page: its `report` and the `link` to that, or else an `error`."""

    name: str
    report: Path | None = None
    link: str = ""
    segments: Sequence[Segment] = ()
    error: str = ""


def report_page(seg: Result, name: str) -> bytes:
    small = Preview(seg, _SIDE)
    height, width = seg.labels.shape
    facts = [f"{width} &times; {height} pixels", counted(len(seg._codes), "segment")]
    facts += [] if seg._objects is None else [counted(len(seg._objects), "object")]
    return _filled(
        "report.html",
        style=web_text("base.css", "viewer.css", "report.css"),
        name=html.escape(name),
        summary=" &middot; ".join(facts),
        thumbnail=_jpeg(Preview(seg, _THUMBNAIL_SIDE).overlay(), 70),
        photo=_jpeg(small.photo, 85),
        overlay=_jpeg(small.overlay(), 85),
        ranks=base64.b64encode(zlib.compress(ranked_planes(seg, small.ys, small.xs), 4)).decode(),
        width=small.width,
        height=small.height,
        source_width=width,
        source_height=height,
        segments="\n".join(map(_segment_row, seg._segments_in_use)),
        script=inlined("report.js"),
    )


def linked_report(page: bytes, index: str) -> bytes:
    """A report with a link to the address `index`, in place of any that it had."""
    link = f'<nav><a href="{html.escape(index)}">All images</a></nav>'.encode()
    return _NAVIGATION.sub(lambda _: link, page, count=1)


def index_page(cards: Sequence[Card], comparable: bool) -> bytes:
    """Labels are `comparable` if a model or marks gave them the same meaning in every image."""
    failures = [card for card in cards if card.report is None]
    count = len(cards) - len(failures)
    return _filled(
        "index.html",
        style=web_text("base.css", "index.css"),
        caution="" if comparable or count < 2 else _NOT_COMPARABLE,
        summary=counted(count, "image") + (f" &middot; {len(failures)} failed" if failures else ""),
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
    return (
        f'<a href="{html.escape(card.link)}">{picture}<div class="bar">{bar}</div>'
        f'<b>{html.escape(card.name)}</b><ul class="shares">{_shares(card.segments)}</ul></a>'
    )


def _shares(segments: Sequence[Segment]) -> str:
    largest = sorted(segments, key=lambda segment: -segment.fraction)[:_MOST_SHARES]
    items = [
        f'<i class="swatch" style="--c:{s.color}"></i>'
        + html.escape(f"{s.name or s.label}: {percent(s.fraction)}")
        for s in sorted(largest, key=lambda segment: segment.label)
    ]
    rest = len(segments) - len(largest)
    return "".join(f"<li>{item}</li>" for item in items + [f"and {rest} more"] * (rest > 0))


def _jpeg(rgb: np.ndarray, quality: int) -> str:
    options = (
        *(cv2.IMWRITE_JPEG_QUALITY, quality),
        *(cv2.IMWRITE_JPEG_SAMPLING_FACTOR, cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444),
    )
    encoded = cv2.imencode(".jpg", cv2.cvtColor(rgb, cv2.COLOR_RGB2BGR), options)[1]
    return "data:image/jpeg;base64," + base64.b64encode(encoded.tobytes()).decode()


def _head(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(_HEAD_BYTES)
    except OSError:
        return b""


def _filled(template: str, **values: object) -> bytes:
    page = Template(web_text(template)).substitute(values)
    return page.encode("utf-8", "backslashreplace")  # a file's name need not be Unicode
