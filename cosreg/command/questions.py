"""`cosreg contrast` and `cosreg slope`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import click

import cosreg
from cosreg.command import flags
from cosreg.command.output import print_csv, write_plot
from cosreg.command.predict import amounts, needed_columns, read_limits, read_rows
from cosreg.fit import Fitted, fits_in
from cosreg.models.basics.errors import InputError
from cosreg.samplers.posterior import posterior_of

_question = flags.together(
    flags.prediction_options,
    flags.file_options,
    click.option("--data", help="The rows to average over.  [default: the fitted ones]"),
    click.option("--by", multiple=True, metavar="COLUMN", help="Within each of its values."),
    click.option("--quantile", type=float, help="For that centile of the response."),
    flags.above_option,
    click.option("--plot", type=flags.OUTPUT, help="An image."),
)


@click.command(
    cls=flags.LevelsCommand, context_settings={"show_default": True, "ignore_unknown_options": True}
)
@click.argument("saved", metavar="NC")
@click.argument("column")
@click.argument("values", nargs=-1)
@click.option("--ratio", is_flag=True, help="Ratios in place of differences.")
@click.option(
    "--marginal", type=float, multiple=True, metavar="P ...", help="For quantiles over all rows."
)
@_question
def contrast(saved: str, column: str, values: tuple[str, ...], **options: Any) -> None:
    """Print, as CSV, how the average prediction changes as COLUMN is set to each of VALUES.

    Each is compared with the first. By default they are a factor's levels or a number's quartiles.
    """
    if unknown := [value for value in values if value.startswith("--")]:
        raise click.NoSuchOption(unknown[0])
    result = cosreg.load(saved)
    design = posterior_of(fits_in(result)[0]).design
    columns, names = design.predictor_columns, design.at_every_lag(column)
    kind = next((known.kind for known in columns if known.name in names), "factor")
    try:
        read = {"number": float, "flag": lambda text: text.lower() in ("true", "1")}.get(kind, str)
        given = list(map(read, values)) or None
    except ValueError as error:
        raise InputError(f"The values of {column!r} must be numbers; got {values}.") from error
    options["marginal"] = options["marginal"] or None
    _ask(result, partial(result.contrast, column, given), options, column)


@click.command(context_settings={"show_default": True})
@click.argument("saved", metavar="NC")
@click.argument("column")
@_question
def slope(saved: str, column: str, **options: Any) -> None:
    """Print, as CSV, the average slope of the prediction in COLUMN."""
    result = cosreg.load(saved)
    _ask(result, partial(result.slope, column), options)


def _ask(
    result: Fitted, question: Callable[..., Any], options: dict[str, Any], unread: str = ""
) -> None:
    dialect, plot = flags.take_dialect(options), options.pop("plot")
    posterior = posterior_of(fits_in(result)[0])
    noise = any(map(options.get, ("quantile", "above", "marginal")))
    options["above"] = read_limits(posterior, options["above"])
    if options["data"]:
        needed = needed_columns(posterior, options["groups"] == "fitted", noise)
        names = [*(name for name in needed if name != unread), *options["by"]]
        options["data"] = read_rows(options["data"], posterior, dialect, names, amounts(posterior))
    estimates = question(**options)
    if plot:
        write_plot(estimates.plot, plot)
    print_csv(estimates.table.index.to_frame(index=False), estimates.table.reset_index(drop=True))
