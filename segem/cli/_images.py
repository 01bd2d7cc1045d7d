"""`segem image` and `segem fit`."""

from pathlib import Path
from typing import Any

import click

from segem._core import METHOD_NAMES, MIXTURE
from segem._util import counted
from segem.cli import _options
from segem.cli._options import PATH, Command, given, option, usage
from segem.cli._pointing import pointing
from segem.cli._printing import OTHER_SCALE, FileProgress, WindowProgress, report, say, show
from segem.cli._summary import printable
from segem.export import EXPORTS


@click.command(cls=Command)
@_options.inputs
@_options.settings
@option(
    "Tuning",
    "--method",
    metavar="NAME",
    help=f"One of {', '.join(METHOD_NAMES)}.  [default: {MIXTURE}]",
)
@_options.model
@option(
    "Classes",
    "--scribbles",
    type=PATH,
    metavar="FILE|DIR",
    help="Marks that name the segments, as a picture or GeoJSON: one file, or one named like each "
    "image.",
)
@pointing
@_options.objects
@_options.valid
@_options.running(EXPORTS)
@_options.csv
@option("Objects", "--coco", type=PATH, metavar="FILE", help="Write one COCO data set for the run.")
@option(
    "Objects",
    "--objects-csv",
    type=PATH,
    metavar="FILE",
    help="Write one table of the objects of all the images.",
)
def image(inputs: tuple[Path, ...], quiet: bool, **options: Any) -> int:
    """Segment images by colour and texture.

    INPUT is a file, a folder or a pattern.

    \b
      segem image photo.jpg -k 5
      segem image alloy.tif -k 2 --by pixels --flatten
      segem image nuclei.tif -k 2 --objects brightest --split
      segem image photo.jpg --scribbles strokes.png
      segem image photo.jpg --box 40,30,380,500 --save cutouts
      segem image slides/ --model stain.segem --csv shares.csv
    """
    from segem._ops import prepare_lab

    prepare_lab()
    from segem.batch import segment_files

    with usage():
        watching = (
            {} if quiet else {"progress": FileProgress(), "window_progress": WindowProgress()}
        )
        outcomes = segment_files(inputs, **given(options | watching))
    several = sum(outcome.status != "failed" for outcome in outcomes) > 1
    is_guided = any(options[name] for name in ("model", "scribbles", "box", "inside", "names"))
    if several and not (is_guided or quiet):
        say("Hint: these labels are not comparable between images; see --names, or `segem fit`.")
    return report(outcomes, quiet, offers_scale=_options.scale_is_free(options))


@click.command(cls=Command)
@_options.inputs
@_options.settings
@option(
    "Classes",
    "--scribbles",
    type=PATH,
    metavar="DIR",
    help="Marks for some of the images, in files named like them.",
)
@_options.valid
@option("Common", "-o", "--output", type=PATH, metavar="FILE", required=True, help="The model.")
@_options.csv
@_options.quiet
def fit(
    inputs: tuple[Path, ...],
    output: Path,
    scribbles: Path,
    valid: Path,
    csv: Path,
    quiet: bool,
    **settings: Any,
) -> int:
    """Learn labels that mean the same in every image, for --model.

    \b
      segem fit slides/ -k 3 --by pixels -o stain.segem
      segem fit growth.mp4 -k 2 --by pixels -o plant.segem
      segem fit leaves/ --scribbles marks/ -o leaves.segem
    """
    from segem.batch import fit_files
    from segem.image import ImageSegmenter
    from segem.io import is_still

    with usage():
        model = ImageSegmenter(**given(settings))
    outcomes = fit_files(
        model,
        inputs,
        output,
        scribbles=scribbles,
        valid=valid,
        csv=csv,
        progress=None if quiet else FileProgress(),
    )
    used = sum(outcome.status == "done" for outcome in outcomes)
    if used and not quiet:
        count, by = len(model._model.codes), model._model.by
        kind = "image" if all(is_still(o.source) for o in outcomes if not o.error) else "file"
        learnt = f"{counted(count, 'label')} from {counted(used, kind)}"
        show(f"Learnt {learnt}, by {by}: {printable(output)}")
        if _options.scale_is_free(settings):
            show(OTHER_SCALE[by])
    return report([outcome for outcome in outcomes if outcome.error], quiet=True)


COMMANDS = image, fit
