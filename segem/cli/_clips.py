"""`segem video`, `follow`, `moving` and `layers`."""

from pathlib import Path
from typing import Any

import click

from segem.cli import _options
from segem.cli._options import PATH, Command, given, option, together, usage
from segem.cli._pointing import Coordinates, pointing
from segem.cli._printing import FileProgress, FrameProgress, report
from segem.export import CLIP_EXPORTS, LAYER_EXPORTS

_span = together(
    option("Reading", "--step", type=int, metavar="N", help="Take every Nth frame."),
    option("Reading", "--start", metavar="T", help="From this time: seconds, or 1:30.5."),
    option("Reading", "--end", metavar="T", help="Up to this time."),
    option(
        "Reading",
        "--fps",
        metavar="RATE",
        help="Frames a second, in place of the clip's own times. 1/600 is one in ten minutes.",
    ),
)
_tracking = together(
    _options.objects,
    option(
        "Objects",
        "--line",
        type=Coordinates("X0,Y0,X1,Y1"),
        help="Count those that cross the line between these two points.",
    ),
)


@click.command(cls=Command)
@_options.inputs
@_options.settings
@_options.model
@_tracking
@_span
@_options.running(CLIP_EXPORTS)
@_options.csv
def video(**options: Any) -> int:
    """Segment clips by their looks, with stable labels.

    INPUT is a video, a GIF, a TIFF stack or a folder of frames.

    \b
      segem video clip.mp4 -k 5
      segem video timelapse/ -k 2 --by pixels --csv growth.csv --save plot,stack
      segem video frames/ --features color,flow --save labels,coco
    """
    return _run("video", **options)


@click.command(cls=Command)
@_options.inputs
@_options.count
@_span
@_options.running([*CLIP_EXPORTS, *LAYER_EXPORTS])
@option(
    "Common",
    "--without",
    type=int,
    multiple=True,
    metavar="N",
    help="Save render, with layer N left out. May be repeated.",
)
@_options.csv
def layers(**options: Any) -> int:
    """Split clips into layers that each move as a plane.

    \b
      segem layers garden.mp4 -k 3 --save overlay,mosaics
      segem layers garden.mp4 -k 3 --save render --without 3
    """
    return _run("layers", **options)


@click.command(cls=Command)
@_options.inputs
@option(
    "Common",
    "--camera",
    metavar="auto|fixed|moving",
    help="Learn a fixed camera's background, or go by flow.  [default: auto]",
)
@_options.deep(
    "Common",
    "With a moving camera, let a pretrained network complete the objects. It needs the deep extra.",
)
@_tracking
@_options.valid
@_span
@_options.running(CLIP_EXPORTS)
@_options.csv
def moving(**options: Any) -> int:
    """Tell what moves on its own (2) from the background (1).

    \b
      segem moving dog.mp4 --start 0:10 --end 0:20
      segem moving road.mp4 --objects 2 --min-area 40 --line 0,150,320,150
    """
    return _run("moving", **options)


class _Follow(Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Click would take the last of two without a word, and follow one object."""
        for name in ("--box", "--mask"):
            if sum(argument.partition("=")[0] == name for argument in args) > 1:
                ctx.fail(
                    f"give {name} once; for several objects, use a mask with a colour for each"
                )
        return super().parse_args(ctx, args)


@click.command(cls=_Follow)
@_options.inputs
@option(
    "Common",
    "--mask",
    type=PATH,
    metavar="PNG|DIR",
    help="The objects in the first frame, on 0 or black. A folder's 000040.png corrects frame 40.",
)
@_options.deep(
    "Common",
    "Also match a pretrained network's features, for objects that turn. It needs the deep extra.",
)
@pointing
@option(
    "One object",
    "--scribbles",
    type=PATH,
    metavar="PNG",
    help="Strokes on the first frame: a colour for the background, and one for each object.",
)
@option("Objects", "--names", metavar="LIST", help="A name for each label, in order: park,dog.")
@_tracking
@_span
@_options.running(CLIP_EXPORTS)
@_options.csv
def follow(**options: Any) -> int:
    """Follow objects that you mark in the first frame.

    The background gets label 1, and the objects 2, 3 and so on.

    \b
      segem follow dog.mp4 --box 120,80,340,260 --save overlay,cutouts
      segem follow dog.mp4 --mask first.png --deep --save masks
    """
    return _run("follow", **options)


def _run(task: str, inputs: tuple[Path, ...], quiet: bool, **options: Any) -> int:
    from segem.batch import segment_clips

    with usage(), FrameProgress() as frames:
        watching: dict[str, Any] = (
            {} if quiet else {"progress": FileProgress(), "frame_progress": frames}
        )
        outcomes = segment_clips(inputs, task=task, **given(options) | watching)
    return report(outcomes, quiet, offers_scale=_options.scale_is_free(options))


COMMANDS = video, follow, moving, layers
