"""`segem index` and `segem search`."""

import json
import os
from collections import Counter
from pathlib import Path

import click

from segem._util import counted
from segem.cli import _options
from segem.cli._options import PATH, Command, option
from segem.cli._pointing import Coordinates
from segem.cli._printing import FileProgress, report, say, show
from segem.cli._summary import printable


@click.command(cls=Command)
@click.argument("folder", type=PATH, metavar="DIR")
@option("Common", "-o", "--output", type=PATH, metavar="INDEX", required=True, help="The index.")
@_options.deep(
    "Common",
    "By what the photos show, and not by colour and texture. It needs segem[deep], and downloads "
    "DINOv2-small once, unless other weights are named.",
)
@_options.jobs
@_options.quiet
def index(
    folder: Path, output: Path, deep: bool | str | None, jobs: int | None, quiet: bool
) -> int:
    """Index a folder of photos, for `segem search`.

    A second run adds, refreshes and drops only what has changed.

    \b
      segem index photos/ -o photos.index
      segem index photos/ -o meaning.index --deep
    """
    from segem.batch import index_folder

    progress = None if quiet else FileProgress()
    outcomes = index_folder(folder, output, deep=deep, jobs=jobs, progress=progress)
    counts = Counter(outcome.status for outcome in outcomes)
    if (total := counts["done"] + counts["skipped"]) and not quiet:
        show(
            f"{printable(output)}: {counted(total, 'photo')}; {counts['done']} new or "
            f"changed, {counts['skipped']} unchanged, {counts['failed']} failed."
        )
    return report([outcome for outcome in outcomes if outcome.error], quiet=True)


@click.command(cls=Command)
@click.argument("index_path", type=PATH, metavar="INDEX")
@click.argument("image", type=PATH)
@option(
    "Common",
    "--at",
    type=Coordinates("X,Y"),
    multiple=True,
    help="Look for the region under this pixel, counted from the top left. Repeatable.",
)
@_options.deep("Reading", "Where the index's pretrained weights are, if they have moved.")
@option(
    "Common", "-n", type=click.IntRange(1), default=10, metavar="N", help="Hits.  [default: 10]"
)
@option("Common", "--json", "as_json", is_flag=True, help="Print a list of paths and scores.")
@option("Common", "--sheet", type=PATH, metavar="FILE", help="Write a contact sheet: JPEG or PNG.")
def search(
    index_path: Path,
    image: Path,
    at: tuple[tuple[float, float], ...],
    deep: bool | str | None,
    n: int,
    as_json: bool,
    sheet: Path | None,
) -> None:
    """Find photos like an image, or like some of its regions.

    \b
      segem search photos.index tiger.jpg
      segem search photos.index tiger.jpg --at 210,140 --sheet hits.jpg
    """
    from segem.retrieval import Index

    hits = Index.load(index_path).search(image, at=at, n=n, sheet=sheet, deep=deep)
    if as_json:
        rows = [{"path": _from_here(hit.path), "score": round(hit.score, 6)} for hit in hits]
        show(json.dumps(rows, indent=2))
    else:
        for hit in hits:
            show(f"{hit.score:.3f}  {printable(_from_here(hit.path))}")
    if gone := sum(not os.path.lexists(hit.path) for hit in hits):
        say(f"Note: {gone} of these photos cannot be found; run `segem index` again.")


def _from_here(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


COMMANDS = index, search
