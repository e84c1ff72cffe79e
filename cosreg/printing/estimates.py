"""The numbers of a fit that mean something by themselves, each as a mean and an interval."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.streams import representative_rows
from cosreg.models.columns.table import Column
from cosreg.models.likelihood.supports import Times
from cosreg.models.new_rows import kept_groups, new_rows
from cosreg.models.predictor import Predictor
from cosreg.models.terms.group import Group
from cosreg.models.terms.random_effects import RandomEffects
from cosreg.models.terms.slopes import Wave
from cosreg.models.terms.smooth import Smooth
from cosreg.models.terms.turning import Turning
from cosreg.results.groups import group_spreads
from cosreg.results.predictions import summarise
from cosreg.results.terms import measures_of, some_draws
from cosreg.samplers.posterior import Posterior

PROB = 0.9
AVERAGE = "Average over the data"
_CONTRAST_ROWS = 6000  # for all of a factor's levels together


class Estimate(NamedTuple):
    label: str
    values: Array
    """The mean and the interval's ends, which are NaN where the method does not give them."""
    dates: Column | None = None


def _estimate(label: str, draws: Array, dates: Column | None = None) -> Estimate:
    return Estimate(label, summarise(draws.reshape(1, -1).copy(), PROB)[0], dates)


def coefficients(posterior: Posterior, summary: pd.DataFrame) -> Iterator[Estimate]:
    """Without a smooth's line, and without what holds only where a smooth's predictor is zero."""
    regression, measures = posterior.regression, measures_of(posterior)
    covariates, table = regression.covariates, summary[["mean", "lower", "upper"]].to_numpy()
    relative = isinstance(regression.family.support, Times)  # its baseline is shown by the plot
    own = {} if relative else regression.reported(posterior.draws["beta"])
    for predictor in regression.varying:
        curves = [t for t in predictor.terms if not (isinstance(t, RandomEffects) or t.prior.local)]
        lines = {place for term in curves for place in measures[term.label].columns}
        shown = [place for place in predictor.positions.values() if place not in lines]
        linear = covariates.linear[:, predictor.span]
        intercept = predictor.positions.get("Intercept")
        low, high = linear.min(axis=0), linear.max(axis=0)
        far = (np.maximum(low, -high) > (high - low) / 2) & (high > low)
        if relative:
            shown.remove(intercept or 0)
        elif curves or (intercept is not None and far.any()):
            means = np.average(covariates.linear[:, shown], 0, regression.observations)
            draws = some_draws(posterior) if curves else posterior.draws
            average = draws["beta"][:, shown] @ means
            average += sum(measures[term.label].average for term in curves)
            if intercept is None or regression.labels[intercept] not in own:
                yield _estimate(predictor.prefix + AVERAGE, average)
            else:
                found = regression.reported(draws["beta"], average).items()
                own = {k: (f"{label}, from the average", v) for k, (label, v) in found}
            shown = [place for place in shown if place != intercept]
        splits = [term.by for term in curves if isinstance(term, Smooth) and term.by]
        for factor in dict.fromkeys(by.input for by in splits if by.level is not None):
            _, first, level = np.unique(covariates.inputs[factor], True, True)
            # The factor's own columns compare the levels' lines at zero.
            columns = covariates.linear.T
            shown = [k for k in shown if not np.array_equal(columns[k], columns[k][first][level])]
            yield from _contrasts(posterior, predictor, factor, first)
        shown = [place for place in shown if regression.labels[place] not in own]
        yield from (Estimate(regression.labels[place], table[place]) for place in shown)
    yield from (_estimate(*found) for found in own.values())


def _contrasts(
    posterior: Posterior, predictor: Predictor, factor: str, first: Indices
) -> Iterator[Estimate]:
    """Each level less the first, with the same rows put in both."""
    regression, frame = posterior.regression, posterior.specification.frame
    column, draws, averages = posterior.design.columns[factor], some_draws(posterior), []
    inputs = regression.covariates.inputs
    order = np.lexsort([inputs[term.input] for term in predictor.terms[::-1]])
    most = max(_CONTRAST_ROWS // len(first), 100)
    chosen, weights = representative_rows(regression.observations[order], most)
    rows = order[chosen]
    kept = kept_groups(posterior.design, regression, column.name, frame.iloc[rows])
    for row in first:
        table = frame.iloc[rows].copy()
        table[column.name] = frame[column.name].iloc[np.full(len(rows), row)].array
        moved = new_rows(posterior.design, regression, table, "allow", kept)
        values = predictor.evaluate(moved.covariates, draws)
        averages.append(np.average(values, axis=0, weights=weights))
    base, *names = (f"{column.name}[{column.spell(level)}]" for level in inputs[factor][first])
    for name, average in zip(names, averages[1:], strict=True):
        yield _estimate(f"{predictor.prefix}{name} - {base}, on average", average - averages[0])


def landmarks(posterior: Posterior) -> Iterator[Estimate]:
    for term in posterior.regression.terms:
        if isinstance(term, Turning):
            dates = Column(term.name, "date", zone=term.zone) if term.dated else None
            label = f"{term.landmark.capitalize()} of {term.label}"
            yield _estimate(label, posterior.draws[term.omega_name], dates)


def variation(posterior: Posterior) -> Iterator[Estimate]:
    """Between groups, and of the noise."""
    regression, draws = posterior.regression, posterior.draws
    groups = [term for term in regression.terms if isinstance(term, Group)]
    groups = [term for term in groups if not isinstance(term.slope, Wave)]
    spreads = {f"sd{term.label}": np.sqrt(draws[term.tau2_name]) for term in groups}
    for label, values in (spreads | group_spreads(regression.terms, draws)).items():
        found = _estimate(label, values)
        if "elbo" in posterior.sample.notes:  # its factors are narrow whatever the data
            found.values[1:] = np.nan
        yield found
    family = regression.family
    if family.scale.label and regression.scale_prior:
        unit = " at precision 1" * bool(family.scale.power and (regression.row_scale != 1).any())
        width = draws[family.scale.name] ** (1 / (family.scale.power or 1))
        yield _estimate(family.scale.label + unit, width)
