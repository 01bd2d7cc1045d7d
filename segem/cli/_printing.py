"""Results go to stdout; progress, notes and errors go to stderr."""

import logging
import math
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from segem._core import PIXELS, REGIONS
from segem.cli._summary import heading, object_lines, printable, table

if TYPE_CHECKING:
    from segem.export import Outcome

_SECONDS_BETWEEN_LINES = 5

#: For each scale that was taken, how to get the other.
OTHER_SCALE = {
    REGIONS: "To measure what each pixel is made of, as in a slide, scan or map: --by pixels",
    PIXELS: "To outline things, as in a photo: --by regions",
}


def show(line: str, err: bool = False) -> None:
    """Print a line that may hold file names, whatever their bytes or the terminal's encoding."""
    encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
    click.echo(line.encode(encoding, "backslashreplace").decode(encoding), err=err)


def say(message: str) -> None:
    show(printable(message), err=True)


class _CompileNotice(logging.Handler):
    said = False

    def emit(self, record: logging.LogRecord) -> None:
        context = click.get_current_context(silent=True)
        if not self.said and not (context and context.params.get("quiet")):
            say("Compiling for this machine; later runs start at once.")
        self.said = True


@contextmanager
def announce_compiling() -> Iterator[None]:
    log, notice = logging.getLogger("segem.compile"), _CompileNotice()
    log.setLevel(logging.INFO)
    log.addHandler(notice)
    try:
        yield
    finally:
        log.removeHandler(notice)


class FileProgress:
    """A bar on a terminal, and a plain line for each input in a log."""

    def __init__(self) -> None:
        self._bar: Any = None

    def __call__(self, outcome: "Outcome", done: int, total: int) -> None:
        if total == 1:
            return
        if not sys.stderr.isatty():
            say(f"[{done}/{total}] {outcome.status}: {outcome.source}")
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(total=total, unit="file", leave=False)
        self._bar.update()
        if done == total:
            self._bar.close()


class FrameProgress:
    """Frames done and time left: a bar on a terminal, and a line every few seconds in a log."""

    def __enter__(self) -> "FrameProgress":
        self._bar: Any = None
        self._started = self._said = 0.0
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def __call__(self, source: object, done: int, expected: int | None) -> None:
        from tqdm import tqdm

        now, total = time.monotonic(), expected and max(expected, done)
        if done == 1:
            self.__exit__()
            self._started = self._said = now
            if sys.stderr.isatty():
                self._bar = tqdm(desc=printable(source), total=total, unit="frame", leave=False)
        if self._bar is not None:
            self._bar.total = total
            self._bar.update()
        elif now - self._said > _SECONDS_BETWEEN_LINES or done == expected:
            left = ((total or 0) - done) * (now - self._started) / max(1, done - 1)
            rest = f" of {total}, {tqdm.format_interval(left)} left" if total else ""
            say(f"{source}: frame {done}{rest}")
            self._said = now


class WindowProgress:
    """A large raster's passes: a bar for each on a terminal, and a line now and then in a log."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._said = -math.inf

    def __call__(self, source: object, stage: str, done: int, total: int) -> None:
        if not sys.stderr.isatty():
            if (now := time.monotonic()) - self._said > _SECONDS_BETWEEN_LINES or done == total:
                say(f"{source}: {stage}, window {done} of {total}")
                self._said = now
            return
        if done == 1:
            from tqdm import tqdm

            title = printable(f"{source}: {stage}")
            self._bar = tqdm(desc=title, total=total, unit="window", leave=False)
        self._bar.update()
        if done == total:
            self._bar.close()


def report(outcomes: Sequence["Outcome"], quiet: bool, offers_scale: bool = False) -> int:
    """Print what became of the inputs, the failures last; return the exit code."""
    finished = [outcome for outcome in outcomes if outcome.status != "failed"]
    for outcome in [] if quiet else finished:
        if len(outcomes) == 1:
            _show_in_full(outcome)
        else:
            show(printable(f"{heading(outcome)}, {outcome.files[-1]}"))
        for note in outcome.notes:
            say(f"Note: {note}")
    if outcomes and outcomes[0]._index and not quiet:
        show(f"Index of the reports: {printable(outcomes[0]._index)}")
    if offers_scale and not quiet:
        for scale in sorted({outcome.by for outcome in finished if outcome.by}):
            show(OTHER_SCALE[scale])
    if len(outcomes) > 1 and not quiet:
        counts = Counter(outcome.status for outcome in outcomes)
        say(f"{counts['done']} done, {counts['skipped']} skipped, {counts['failed']} failed.")
    for outcome in outcomes:
        if outcome.error:
            say(f"Error: {outcome.error}")
    return int(len(finished) < len(outcomes))


def _show_in_full(outcome: "Outcome") -> None:
    show(printable(heading(outcome)))
    for line in (*table(outcome), *object_lines(outcome)):
        show(line)
    skipped = outcome.status == "skipped"
    show("Already done; --force redoes it:" if skipped else "Wrote:")
    for path in outcome.files:
        show(f"  {printable(path)}")
