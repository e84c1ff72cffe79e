"""The options that several commands share."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import click
import pandas as pd

from cosreg.command.reading.tables import Dialect


class LevelsCommand(click.Command):
    """Lets --quantile take several values, which click's options cannot."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spread: list[str] = []
        for argument in args:
            joined = "".join(spread[-1:]).startswith("--quantile=")
            number = pd.notna(pd.to_numeric(argument, errors="coerce"))
            if number and (joined or spread[-2:-1] == ["--quantile"]):
                spread.append("--quantile")
            spread.append(argument)
        return super().parse_args(ctx, spread)


_FILE_OPTIONS = {
    "--encoding": (None, "The file's text encoding, if it is not Unicode or Windows-1252."),
    "--decimal": (click.Choice([".", ","]), "The decimal mark, if the file leaves it open."),
    "--dates": (click.Choice(["dmy", "mdy", "ymd"]), "The order in dates such as 01/02/2024."),
    "--sheet": (None, "The workbook's sheet, if several fit."),
}


def file_options(command: Callable[..., None]) -> Callable[..., None]:
    for flag, (kind, text) in reversed(_FILE_OPTIONS.items()):
        command = click.option(flag, type=kind, help=text)(command)
    return command


def prediction_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option(
            "--groups",
            type=click.Choice(["fitted", "typical", "population"]),
            default="fitted",
            help="Each row's own group, one without effects, or one not yet seen.",
        ),
        click.option("--simultaneous", is_flag=True, help="A band for all rows at once."),
        click.option(
            "--extrapolate",
            type=click.Choice(["warn", "raise", "allow"]),
            default="warn",
            help="What to do beyond a smooth's range.",
        ),
        click.option("--prob", type=float, default=0.9, help="The interval's probability."),
    ):
        command = option(command)
    return command


def take_dialect(options: dict[str, Any]) -> Dialect:
    """Takes the file's options out of a command's."""
    return Dialect(**{field.name: options.pop(field.name) for field in fields(Dialect)})


def levels_option(help: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option(
        "--quantile", "levels", type=float, multiple=True, metavar="P ...", help=help
    )


parameters_option = click.option(
    "--parameters", is_flag=True, help="Also print every parameter, with its R-hat."
)
