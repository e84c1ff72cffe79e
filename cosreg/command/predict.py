"""`cosreg predict`."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import click
import pandas as pd

import cosreg
from cosreg.command import flags
from cosreg.command.output import print_csv
from cosreg.command.reading.tables import Dialect, read_table
from cosreg.fit import fits_in
from cosreg.models.basics.errors import InputError
from cosreg.results.centiles import Centiles
from cosreg.samplers.posterior import Posterior, posterior_of


@click.command(cls=flags.LevelsCommand, context_settings={"show_default": True})
@click.argument("saved", metavar="NC")
@click.argument("data")
@flags.prediction_options
@flags.levels_option("Centiles of the response, from several levels or a family with noise.")
@click.option("--z-scores", is_flag=True, help="Score the responses in DATA.")
@flags.above_option
@click.option("--probabilities", is_flag=True, help="Of each ordinal level, or class.")
@flags.file_options
def predict(saved: str, data: str, above: Sequence[str], z_scores: bool, **options: Any) -> None:
    """Print a saved fit's predictions for the rows of DATA, as CSV.

    After the predictors come estimate, lower and upper, or a column for each of several levels.
    With --z-scores come the response, its z_score and its centile, from 0 to 100.
    """
    levels, probabilities = options.pop("quantile"), options.pop("probabilities")
    simultaneous, own_groups = options["simultaneous"], options["groups"] == "fitted"
    result, dialect = cosreg.load(saved), flags.take_dialect(options)
    posterior = posterior_of(fits_in(result)[0])
    formula = posterior.design.formula
    if bool(levels or z_scores) + bool(above) + probabilities > 1:
        raise InputError(
            "--above and --probabilities each make a table of their own, so give either one alone."
        )
    if above and (simultaneous or not own_groups):
        raise InputError("With --above, leave out --simultaneous and --groups.")
    several = isinstance(result, cosreg.QuantileFits)
    if noise := bool(z_scores or (not several and (levels or above))):
        flag = "--z-scores" if z_scores else "--quantile" if levels else "--above"
        if several:
            raise InputError("--z-scores needs a family that describes the noise; try --above.")
        Centiles(posterior, flag)  # or it says why not
    if simultaneous and (len(levels) > 1 or (z_scores and not levels)):
        raise InputError("Several levels and scores have no bands; leave out --simultaneous.")
    names = needed_columns(posterior, own_groups or z_scores, noise)
    names = list(dict.fromkeys(names + formula.names_in(formula.response if z_scores else "")))
    table = read_rows(data, posterior, dialect, names)
    if above:
        del options["simultaneous"], options["groups"]
        found = result.probability(table, above=read_limits(posterior, above), **options)
    elif isinstance(result, cosreg.QuantileFits):
        if probabilities:
            raise InputError("--probabilities is for the ordinal and multinomial families.")
        if options.pop("simultaneous"):
            raise InputError("Several levels have no bands here; leave out --simultaneous.")
        del options["prob"]
        found = result.predict(table, quantile=sorted(set(levels)) or None, **options)
    elif probabilities:
        found = result.predict(table, kind="probabilities", **options)
    elif levels or z_scores:
        found = _centiles(result, table, levels, z_scores, options)
    else:
        found = result.predict(table, **options)
    if found.index.nlevels > 1:  # a row for each level or value
        table = table.loc[found.index.droplevel(-1)].reset_index(drop=True)
        found = found.reset_index(-1).reset_index(drop=True)
    print_csv(table[names], found.rename(columns=str))


def read_limits(posterior: Posterior, texts: Sequence[str]) -> Any:
    """Levels of the response, or else numbers: several, one or None."""
    response = posterior.design.column_of(posterior.design.formula.response)
    values = [text if text in response.levels else click.FLOAT(text) for text in texts]
    return values if values[1:] else next(iter(values), None)


def needed_columns(posterior: Posterior, groups: bool, noise: bool) -> list[str]:
    """The predictors; perhaps also the groups, and what scales the noise."""
    design, named = posterior.design, posterior.specification.row_columns
    names = [
        c.name for c in design.predictor_columns if groups or not design.takes_new_levels(c.name)
    ]
    lags = design.formula.lags
    names += [key for lag in lags.values() for key in lag.keys]
    names += [named[key] for key in ("precisions", "trials") if noise and key in named]
    return [name for name in dict.fromkeys(names) if name not in lags]


def amounts(posterior: Posterior) -> list[str]:
    """The columns that say how much a row counts."""
    named = posterior.specification.row_columns
    return [named[key] for key in ("weights", "sampling_weights", "trials") if key in named]


def read_rows(
    source: str,
    posterior: Posterior,
    dialect: Dialect,
    names: list[str],
    optional: Collection[str] = (),
) -> pd.DataFrame:
    """Where the fitted levels are text, cells stay text, though they may look like numbers."""
    past = posterior.design.history.columns if posterior.design.history else {}
    text = [
        c.name
        for c in (*posterior.design.predictor_columns, *past.values())
        if c.levels
        and all(isinstance(level, str) for level in c.levels)
        and not re.match(r"\d{4}-\d\d-\d\d", str(c.levels[0]))
    ]
    wanted = {*names, *optional, *past}.__contains__
    return read_table(source, wanted, dialect, text, (), names, posterior.specification.frame)


def _centiles(
    fit: cosreg.Fit,
    table: pd.DataFrame,
    levels: Collection[float],
    z_scores: bool,
    band: dict[str, Any],
) -> pd.DataFrame:
    from scipy.special import ndtr

    found = {str(p): fit.predict(table, quantile=p, **band) for p in sorted(set(levels))}
    columns = {name: predicted["estimate"] for name, predicted in found.items()}
    if len(found) == 1:
        columns = dict(*found.values())
    if z_scores:
        scores = fit.z_scores(table, extrapolate=band["extrapolate"])
        columns |= {"z_score": scores, "centile": 100 * ndtr(scores)}
    return pd.DataFrame(columns)
