"""`segem paint`."""

import threading
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from segem._util import user_path
from segem.cli import _options
from segem.cli._options import PATH, Command, option
from segem.cli._printing import say, show

if TYPE_CHECKING:
    from segem.paint import Saved


@click.command(cls=Command)
@click.argument("given", type=PATH, metavar="IMAGE|DIR")
@_options.deep("Common", "Add a pretrained network, as in `segem image`.")
@option(
    "Common",
    "-o",
    "--output",
    type=PATH,
    metavar="DIR",
    default="segments",
    help="Where marks and results go.  [default: segments]",
)
@option(
    "Running",
    "--port",
    type=click.IntRange(0, 65535),
    default=0,
    metavar="N",
    help="Listen on this port.  [default: the last one, or a free one]",
)
@option("Running", "--no-browser", is_flag=True, help="Only print the page's address.")
def paint(given: Path, output: Path, port: int, no_browser: bool, deep: bool | str | None) -> None:
    """Paint, click or draw a box in your browser, and see the segments at once.

    In a folder, one model learns from the marks on all the images.

    \b
      segem paint photo.jpg
      segem paint slides/
    """
    import webbrowser

    from segem.paint import serving

    places = user_path(given), user_path(output)
    with (
        serving(*places, port=port, deep=deep, on_save=_show_saved) as server,
        suppress(KeyboardInterrupt),  # which is how it ends
    ):
        show(server.address)
        say("Open that address. Marks are kept as you make them; Ctrl+C stops.")
        if not no_browser:  # some browsers do not return until they are closed
            threading.Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
        server.serve_forever()


def _show_saved(saved: "Saved") -> None:
    for note in saved.notes:
        say(f"Note: {note}")
    for error in saved.errors:
        say(f"Error: {error}")
    say(f"Saved in {saved.output}. This repeats it:")
    for command in saved.commands:
        show(command)


COMMANDS = (paint,)
