"""The options that point at one object."""

from typing import Any

import click

from segem.cli._options import option, together


class Coordinates(click.ParamType):
    """Numbers with commas between them, as many as the `name` has."""

    def __init__(self, name: str) -> None:
        self.name = name

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[float, ...]:
        try:
            numbers = tuple(float(part) for part in value.split(","))
        except ValueError:
            numbers = ()
        if len(numbers) != len(self.name.split(",")):
            self.fail(f"{value!r} is not {self.name}, in pixels from the top left", param, ctx)
        return tuple(int(number) if number.is_integer() else number for number in numbers)


def _points(name: str, text: str) -> Any:
    return option(
        "One object",
        name,
        type=Coordinates("X,Y"),
        multiple=True,
        callback=lambda _, __, points: points or None,
        help=f"{text} It may be repeated.",
    )


pointing = together(
    option(
        "One object",
        "--box",
        type=Coordinates("X0,Y0,X1,Y1"),
        help="Two corners of a box around it. It gets label 2, and the rest 1.",
    ),
    _points("--inside", "A pixel of it."),
    _points("--outside", "A pixel that is not part of it."),
)
