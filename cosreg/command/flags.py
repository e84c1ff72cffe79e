"""The options that several commands share."""

from collections.abc import Callable
from dataclasses import fields
from functools import reduce
from pathlib import Path
from typing import Any

import click
import pandas as pd

from cosreg.command.reading.tables import Dialect

_Decorator = Callable[[Callable[..., None]], Callable[..., None]]
OUTPUT = click.Path(dir_okay=False, path_type=Path)


class LevelsCommand(click.Command):
    """Lets --quantile and --marginal take several values, which click's options cannot."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spread: list[str] = []
        for argument in args:
            last, number = "".join(spread[-1:]), pd.notna(pd.to_numeric(argument, errors="coerce"))
            flag = last.partition("=")[0] if "=" in last else "".join(spread[-2:-1])
            if number and any(
                flag in own.opts and own.multiple and own.type is click.FLOAT for own in self.params
            ):
                spread.append(flag)
            spread.append(argument)
        return super().parse_args(ctx, spread)


def together(*options: _Decorator) -> _Decorator:
    """As if they stood above a command, in this order."""
    return lambda command: reduce(lambda below, option: option(below), reversed(options), command)


def choice_option(flag: str, choices: list[str], help: str | None = None) -> _Decorator:
    return click.option(flag, type=click.Choice(choices), default=choices[0], help=help)


def levels_option(help: str) -> _Decorator:
    return click.option("--quantile", type=float, multiple=True, metavar="P ...", help=help)


def take_dialect(options: dict[str, Any]) -> Dialect:
    """Takes the file's options out of a command's."""
    return Dialect(**{field.name: options.pop(field.name) for field in fields(Dialect)})


_FILE_OPTIONS = {
    "--encoding": (None, "The file's text encoding, if it is not Unicode or Windows-1252."),
    "--decimal": (click.Choice([".", ","]), "The decimal mark, if the file leaves it open."),
    "--dates": (click.Choice(["dmy", "mdy", "ymd"]), "The order in dates such as 01/02/2024."),
    "--sheet": (None, "The workbook's sheet, if several fit."),
}
file_options = together(
    *(click.option(flag, type=kind, help=text) for flag, (kind, text) in _FILE_OPTIONS.items())
)
prediction_options = together(
    click.option("--prob", type=float, default=0.9, help="The interval's probability."),
    choice_option(
        "--extrapolate", ["warn", "raise", "allow"], "What to do beyond a smooth's range."
    ),
    click.option("--simultaneous", is_flag=True, help="A band for all rows at once."),
    choice_option(
        "--groups",
        ["fitted", "typical", "population"],
        "Each row's own group, one without effects, or one not yet seen.",
    ),
)
above_option = click.option(
    "--above", multiple=True, metavar="VALUE", help="For the chance of exceeding it; repeatable."
)
parameters_option = click.option(
    "--parameters", is_flag=True, help="Also print every parameter, with its R-hat."
)
