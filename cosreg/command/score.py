"""`cosreg score`."""

from typing import Any

import click
import pandas as pd

import cosreg
from cosreg.command import flags
from cosreg.command.output import print_csv
from cosreg.command.predict import amounts, needed_columns, read_rows
from cosreg.fit import fits_in
from cosreg.samplers.posterior import posterior_of


@click.command(context_settings={"show_default": True})
@click.argument("saved", metavar="NC")
@click.argument("data")
@click.option("--prob", type=float, default=0.9, help="Of the interval whose coverage is given.")
@flags.file_options
def score(saved: str, data: str, prob: float, **options: Any) -> None:
    """Print, as CSV, a saved fit's mean scores on the held-out rows of DATA."""
    result = cosreg.load(saved)
    posterior = posterior_of(fits_in(result)[0])
    formula, named = posterior.design.formula, posterior.specification.row_columns
    names = needed_columns(posterior, True, True) + formula.names_in(formula.response)
    names += [named[key] for key in ("censored", "event", "upper") if key in named]
    table = read_rows(data, posterior, flags.take_dialect(options), names, amounts(posterior))
    print_csv(pd.DataFrame(index=[0]), pd.DataFrame([result.score(table, prob=prob).to_dict()]))
