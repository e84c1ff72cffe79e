"""The options that several commands share."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import click

from cosreg.command.tables import Dialect


class LevelsCommand(click.Command):
    """Lets --quantile take several values, which click's options cannot."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spread: list[str] = []
        for argument in args:
            follows_level = spread[-2:-1] == ["--quantile"] or "".join(spread[-1:]).startswith(
                "--quantile="
            )
            if follows_level and _is_number(argument):
                spread.append("--quantile")
            spread.append(argument)
        return super().parse_args(ctx, spread)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def file_options(command: Callable[..., None]) -> Callable[..., None]:
    options = [
        click.option("--encoding", help="The file's text encoding, if it is not UTF-8 or UTF-16."),
        click.option(
            "--decimal",
            type=click.Choice([".", ","]),
            help="The decimal mark, if the file leaves it open.",
        ),
        click.option(
            "--dates",
            type=click.Choice(["dmy", "mdy"]),
            help="The order in dates such as 01/02/2024.",
        ),
        click.option("--sheet", help="The workbook's sheet, if several fit."),
    ]
    for option in reversed(options):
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
