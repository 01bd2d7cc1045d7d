"""`segem eval`."""

import json
import re
from pathlib import Path

import click

from segem.cli._options import PATH, Command, option, usage
from segem.cli._printing import say, show
from segem.cli._summary import printable

_HEADINGS = {
    "purity": "purity",
    "mutual_information": "MI",
    "nmi": "NMI",
    "adjusted_rand": "ARI",
    "covering": "covering",
    "pri": "PRI",
    "variation_of_information": "VoI",
    "matched_accuracy": "accuracy",
    "matched_iou": "IoU",
}


def _truth_value(_: click.Context, __: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    if not re.fullmatch(r"#[0-9a-fA-F]{6}|[-+]?[0-9]{1,18}", text.strip()):
        raise click.BadParameter(f"{text!r} is not a whole number, or a colour #rrggbb")
    return int(text.replace("#", ""), 16 if "#" in text else 10)


@click.command("eval", cls=Command)
@click.argument("predicted", type=PATH)
@click.argument("truth", type=PATH)
@option(
    "Common",
    "--ignore",
    metavar="N",
    callback=_truth_value,
    help="Leave out pixels with this truth: a label, or a colour #rrggbb.",
)
@option("Common", "--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
def evaluate(predicted: Path, truth: Path, ignore: int | None, as_json: bool) -> int:
    """Score label maps against ground truth.

    Give two files, or two folders whose files are matched by name. A truth is a label PNG or TIFF,
    a picture painted in flat colours, or a BSDS .mat file.

    \b
      segem eval segments/photo.labels.png truth.png
      segem eval segments/ truths/ --ignore 255 --json
    """
    from segem.batch import evaluate_files

    with usage():
        result = evaluate_files(predicted, truth, ignore=ignore)
    if as_json:
        record = {"scores": result.scores, "mean": result.mean, "errors": result.errors}
        show(json.dumps(record, indent=2))
    elif result.scores:
        rows = [(printable(name), scores) for name, scores in result.scores.items()]
        _show_table([*rows, (f"mean of {len(rows)}", result.mean)] if len(rows) > 1 else rows)
    for error in result.errors:
        say(f"Error: {error}")
    return int(bool(result.errors))


def _show_table(rows: list[tuple[str, dict[str, float]]]) -> None:
    width = max(len(name) for name, _ in rows)
    show(" " * width + "".join(f"{heading:>9}" for heading in _HEADINGS.values()))
    for name, scores in rows:
        show(name.ljust(width) + "".join(f"{scores[score]:9.3f}" for score in _HEADINGS))


COMMANDS = (evaluate,)
