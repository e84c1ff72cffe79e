"""`cosreg predict`."""

import re
import warnings
from typing import Any

import click
import pandas as pd

import cosreg
from cosreg.command.options import (
    LevelsCommand,
    file_options,
    levels_option,
    prediction_options,
    take_dialect,
)
from cosreg.command.output import as_csv, fits_in, report
from cosreg.command.reading.tables import read_table
from cosreg.models.basics.errors import InputError
from cosreg.models.columns.table import Column
from cosreg.results.centiles import Centiles
from cosreg.samplers.posterior import posterior_of


@click.command(cls=LevelsCommand, context_settings={"show_default": True})
@click.argument("saved", metavar="NC")
@click.argument("data")
@prediction_options
@levels_option("Centiles of the response, for a family that describes the noise.")
@click.option("--z-scores", is_flag=True, help="Score the responses in DATA.")
@click.option("--above", metavar="VALUE", help="Give the chance that the response exceeds this.")
@click.option("--probabilities", is_flag=True, help="Of each level of an ordinal response.")
@file_options
def predict(
    saved: str,
    data: str,
    prob: float,
    extrapolate: str,
    simultaneous: bool,
    groups: str,
    levels: tuple[float, ...],
    z_scores: bool,
    above: str | None,
    probabilities: bool,
    **options: Any,
) -> None:
    """Print a saved fit's predictions for the rows of DATA, as CSV.

    After the predictors come estimate, lower and upper, or a column for each of several levels.
    With --z-scores come the response, its z_score and its centile, from 0 to 100.
    """
    result = cosreg.load(saved)
    posterior = posterior_of(fits_in(result)[0])
    columns = posterior.design.predictor_columns
    only_groups = posterior.design.takes_new_levels
    names = [c.name for c in columns if groups == "fitted" or z_scores or not only_groups(c.name)]
    if bool(levels or z_scores) + (above is not None) + probabilities > 1:
        raise InputError("--above and --probabilities each make a table of their own; give one.")
    if above is not None and (simultaneous or groups != "fitted"):
        raise InputError("With --above, leave out --simultaneous and --groups.")
    if levels or z_scores or above is not None:
        flag = "--z-scores" if z_scores else "--quantile" if levels else "--above"
        Centiles(posterior, flag)  # or it says why not
        named, formula = posterior.specification.row_columns, posterior.design.formula
        names += [named[option] for option in ("precisions", "trials") if option in named]
        names += formula.names_in(formula.response) if z_scores else []
        names = list(dict.fromkeys(names))
    if simultaneous and (len(levels) > 1 or (z_scores and not levels)):
        raise InputError("Several levels and scores have no bands; leave out --simultaneous.")
    text, fitted = text_columns(columns), posterior.specification.frame
    table = read_table(data, names.__contains__, take_dialect(options), text, (), names, fitted)
    if isinstance(result, cosreg.Fit):
        band: dict[str, Any] = {"prob": prob, "extrapolate": extrapolate}
        band["simultaneous"] = simultaneous
        if above is not None:
            response = posterior.design.column_of(posterior.design.formula.response)
            limit = above if above in response.levels else click.FLOAT(above)
            predictions = result.probability(table, above=limit, prob=prob, extrapolate=extrapolate)
        elif probabilities:
            found = result.predict(table, kind="probabilities", groups=groups, **band)
            table = table.loc[found.index.droplevel(-1)].reset_index(drop=True)
            predictions = found.reset_index(-1).reset_index(drop=True)
        else:
            predictions = _predictions(result, table, levels, z_scores, band | {"groups": groups})
    elif probabilities:
        raise InputError("--probabilities is for the ordinal family.")
    elif simultaneous:
        raise InputError("Several levels are predicted without bands; leave out --simultaneous.")
    else:
        predictions = result.predict(table, extrapolate=extrapolate, groups=groups).rename(
            columns=str
        )
    predictors = table[names].rename(columns={name: f"{name} (data)" for name in predictions})
    predictors = predictors.convert_dtypes()  # so that whole numbers print as 3, not 3.0
    click.echo(as_csv(pd.concat([predictors, predictions], axis=1)), nl=False)


def text_columns(columns: list[Column]) -> list[str]:
    """Those whose cells must stay text, though they may look like numbers."""
    return [
        c.name
        for c in columns
        if c.levels
        and all(isinstance(level, str) for level in c.levels)
        and not re.match(r"\d{4}-\d\d-\d\d", str(c.levels[0]))
    ]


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
        columns = {name: predicted["estimate"] for name, predicted in found.items()}
        if len(found) == 1:
            columns = dict(*found.values())
        if z_scores:
            scores = result.z_scores(table, extrapolate=band["extrapolate"])
            columns |= {"z_score": scores, "centile": 100 * ndtr(scores)}
    for message in dict.fromkeys(str(warning.message) for warning in caught):  # each level's alike
        report("warning", message)
    return pd.DataFrame(columns)
