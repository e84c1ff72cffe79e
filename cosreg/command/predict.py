"""`cosreg predict`."""

import re
import warnings
from typing import Any

import click
import pandas as pd

import cosreg
from cosreg.command.options import LevelsCommand, file_options, levels_option, take_dialect
from cosreg.command.output import as_csv, fits_in, report, whole_as_integers
from cosreg.command.tables import read_table
from cosreg.models.data.expressions import aliases_in
from cosreg.models.errors import InputError
from cosreg.results.centiles import Centiles
from cosreg.samplers.posterior import posterior_of


@click.command(cls=LevelsCommand, context_settings={"show_default": True})
@click.argument("saved", metavar="NC")
@click.argument("data")
@click.option(
    "--prob", type=float, default=0.9, help="The interval's probability, for a single fit."
)
@click.option(
    "--extrapolate",
    type=click.Choice(["warn", "raise", "allow"]),
    default="warn",
    help="What to do beyond a smooth's range.",
)
@click.option("--simultaneous", is_flag=True, help="A band for all rows at once, for a single fit.")
@levels_option("Centiles of the response, for a family that describes the noise.")
@click.option("--z-scores", is_flag=True, help="Score the responses in DATA.")
@file_options
def predict(
    saved: str,
    data: str,
    prob: float,
    extrapolate: str,
    simultaneous: bool,
    levels: tuple[float, ...],
    z_scores: bool,
    **options: Any,
) -> None:
    """Print a saved fit's predictions for the rows of DATA, as CSV.

    After the predictors come estimate, lower and upper, or a column for each of several levels.
    With --z-scores come the response, its z_score and its centile, from 0 to 100.
    """
    result = cosreg.load(saved)
    posterior = posterior_of(fits_in(result)[0])
    columns = posterior.design.predictor_columns
    names = [column.name for column in columns]
    if levels or z_scores:
        Centiles(posterior, "--z-scores" if z_scores else "--quantile")  # or it says why not
        own, formula = posterior.specification.row_columns, posterior.design.formula
        names += [own[option] for option in ("precisions", "trials") if option in own]
        names += [formula.columns[alias] for alias in aliases_in(formula.response) if z_scores]
        names = list(dict.fromkeys(names))
    if simultaneous and (len(levels) > 1 or (z_scores and not levels)):
        raise InputError("Several levels and scores have no bands; leave out --simultaneous.")
    text = [
        c.name
        for c in columns
        if c.levels
        and all(isinstance(level, str) for level in c.levels)
        and not re.match(r"\d{4}-\d\d-\d\d", str(c.levels[0]))
    ]
    table = read_table(data, names.__contains__, take_dialect(options), text, names=names)
    if isinstance(result, cosreg.Fit):
        band = {"prob": prob, "extrapolate": extrapolate, "simultaneous": simultaneous}
        predictions = _predictions(result, table, levels, z_scores, band)
    elif simultaneous:
        raise InputError("Several levels are predicted without bands; leave out --simultaneous.")
    else:
        predictions = result.predict(table, extrapolate=extrapolate).rename(columns=str)
    predictors = table[names].rename(columns={name: f"{name} (data)" for name in predictions})
    predictors = whole_as_integers(predictors)
    click.echo(as_csv(pd.concat([predictors, predictions], axis=1)), nl=False)


def _predictions(
    result: cosreg.Fit,
    table: pd.DataFrame,
    levels: tuple[float, ...],
    z_scores: bool,
    band: dict[str, Any],
) -> pd.DataFrame:
    from scipy.special import ndtr

    if not (levels or z_scores):
        return result.predict(table, **band)
    with warnings.catch_warnings(record=True) as caught:
        found = {str(p): result.predict(table, quantile=p, **band) for p in sorted(set(levels))}
        columns = {name: own["estimate"] for name, own in found.items()}
        if len(found) == 1:
            columns = dict(*found.values())
        if z_scores:
            scores = result.z_scores(table, extrapolate=band["extrapolate"])
            columns |= {"z_score": scores, "centile": 100 * ndtr(scores)}
    for message in dict.fromkeys(str(warning.message) for warning in caught):  # each level's alike
        report("warning", message)
    return pd.DataFrame(columns)
