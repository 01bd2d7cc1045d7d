"""The `segem` command, and how its errors become one line and an exit code."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import click

from segem import __version__
from segem._util import cause
from segem.cli import _clips, _eval, _images, _paint, _retrieval
from segem.cli._printing import announce_compiling, say
from segem.cli._streams import sturdy_streams
from segem.errors import SegemError, SegemWarning

_INTERRUPTED = 130
_COMMANDS = {
    "Images": (*_images.COMMANDS, *_paint.COMMANDS),
    "Video": _clips.COMMANDS,
    "Search and scoring": (*_retrieval.COMMANDS, *_eval.COMMANDS),
}


class _Program(click.Group):
    """Its help lists the commands in groups, and before the options."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for title, commands in _COMMANDS.items():
            with formatter.section(title):
                formatter.write_dl(
                    [(f"{c.name:{width}}", c.get_short_help_str(limit=100)) for c in commands]
                )
        click.Command.format_options(self, ctx, formatter)


@click.group(
    cls=_Program,
    commands=[command for commands in _COMMANDS.values() for command in commands],
    epilog="`segem COMMAND --help` gives a command's options, with examples.",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="segem")
def segem() -> None:
    """Segment images and video into soft maps, with no training data and no GPU.

    \b
      segem image photo.jpg -k 5
      segem paint photo.jpg
      segem video clip.mp4
    """


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Exit with 0 when all went well, 1 when an input failed, and 2 on wrong usage."""
    # Our matrices are small. BLAS threads would only spin, on cores that our own could use.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Loading the libraries makes many objects and no garbage. Searching them, then and at exit,
    # would take a fifth of a small job's time.
    gc.set_threshold(300_000)
    atexit.register(gc.freeze)
    with sturdy_streams() as out:
        code = _run(arguments)
        out.flush()
        # A reader that has left, as `head` does, has what it wanted.
        if out.failure and not isinstance(out.failure, BrokenPipeError):
            say(f"Error: stdout: cannot write: {cause(out.failure)}")
            code = code or 1
    sys.exit(code)


def _run(arguments: Sequence[str] | None) -> int:
    try:
        with warnings.catch_warnings(), announce_compiling():
            warnings.simplefilter("always", SegemWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"Note: {message}")
            # Patterns are expanded by the library, which mirrors their folders.
            code = segem.main(arguments, "segem", standalone_mode=False, windows_expand_args=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        code = error.exit_code
    except click.ClickException as error:
        say(f"Error: {error.format_message()}")
        code = error.exit_code
    except SegemError as error:
        say(f"Error: {error}")
        code = 1
    except OSError as error:  # what the system refuses is no bug to trace
        say(f"Error: {error.filename}: {cause(error)}" if error.filename else f"Error: {error}")
        code = 1
    except click.Abort:
        say("Interrupted. What was finished is kept.")
        code = _INTERRUPTED
    return code or 0
