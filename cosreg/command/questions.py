"""`cosreg contrast` and `cosreg slope`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import pandas as pd

import cosreg
from cosreg.command.options import file_options, prediction_options, take_dialect
from cosreg.command.output import as_csv, fits_in, write_plot
from cosreg.command.predict import text_columns
from cosreg.command.reading.tables import read_table
from cosreg.models.basics.errors import InputError
from cosreg.samplers.posterior import posterior_of


def _question(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option("--plot", type=click.Path(dir_okay=False, path_type=Path), help="An image."),
        click.option("--quantile", type=float, help="For that centile of the response."),
        click.option("--by", multiple=True, metavar="COLUMN", help="Within each of its values."),
        click.option("--data", help="The rows to average over.  [default: the fitted ones]"),
    ):
        command = option(command)
    return prediction_options(file_options(command))


@click.command(context_settings={"show_default": True, "ignore_unknown_options": True})
@click.argument("saved", metavar="NC")
@click.argument("column")
@click.argument("values", nargs=-1)
@click.option("--ratio", is_flag=True, help="Ratios in place of differences.")
@_question
def contrast(saved: str, column: str, values: tuple[str, ...], **options: Any) -> None:
    """Print, as CSV, how the average prediction changes as COLUMN is set to each of VALUES.

    Each is compared with the first. By default they are a factor's levels or a number's quartiles.
    """
    if unknown := [value for value in values if value.startswith("--")]:
        raise click.NoSuchOption(unknown[0])
    result = cosreg.load(saved)
    columns = posterior_of(fits_in(result)[0]).design.predictor_columns
    kind = next((known.kind for known in columns if known.name == column), "factor")
    try:
        read = {"number": float, "flag": lambda text: text.lower() in ("true", "1")}.get(kind, str)
        given = list(map(read, values)) or None
    except ValueError as error:
        raise InputError(f"The values of {column!r} must be numbers; got {values}.") from error
    _ask(result, lambda **rest: result.contrast(column, given, **rest), options, column)


@click.command(context_settings={"show_default": True})
@click.argument("saved", metavar="NC")
@click.argument("column")
@_question
def slope(saved: str, column: str, **options: Any) -> None:
    """Print, as CSV, the average slope of the prediction in COLUMN."""
    result = cosreg.load(saved)
    _ask(result, lambda **rest: result.slope(column, **rest), options)


def _ask(
    result: cosreg.Fit | cosreg.QuantileFits,
    question: Callable[..., cosreg.Estimates],
    options: dict[str, Any],
    unread: str | None = None,
) -> None:
    dialect, plot, posterior = (
        take_dialect(options),
        options.pop("plot"),
        posterior_of(fits_in(result)[0]),
    )
    if options["data"]:
        design, named = posterior.design, posterior.specification.row_columns
        names = [column.name for column in design.predictor_columns if column.name != unread]
        names = [
            n for n in names if options["groups"] == "fitted" or not design.takes_new_levels(n)
        ]
        names += [named[k] for k in ("precisions", "trials") if k in named and options["quantile"]]
        names = list(dict.fromkeys([*names, *options["by"]]))
        text, fitted = text_columns(design.predictor_columns), posterior.specification.frame
        wanted = {*names, *map(named.get, ("weights", "sampling_weights", "trials"))}.__contains__
        options["data"] = read_table(options["data"], wanted, dialect, text, (), names, fitted)
    estimates = question(**options)
    if plot:
        write_plot(estimates.plot, plot)
    table = estimates.table
    keys = table.index.to_frame(index=False).rename(columns={k: f"{k} (data)" for k in table})
    keys = keys.convert_dtypes()  # so that whole numbers print as 3, not 3.0
    click.echo(as_csv(pd.concat([keys, table.reset_index(drop=True)], axis=1)), nl=False)
