"""Which rows each fit of a cross-validation is given, and which it is scored on."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.errors import InputError, check_count, listing, warn
from cosreg.models.data.repeats import are_counts
from cosreg.models.likelihood.supports import Ranks, Successes
from cosreg.models.terms.autoregression import autoregressions
from cosreg.models.terms.random_effects import groupings_of
from cosreg.samplers.specification import Specification

_MOST_SHUFFLED = 10_000_000  # observations; beyond it, a row's copies stay next to one another
_TRACE = 1e-6


class Folds(NamedTuple):
    row: Indices
    fold: Indices
    weights: Array
    """Of each row in each fold that scores it."""
    kept: list[Array]
    """For each fold, the weights that it is fitted with."""


def dealt_folds(specification: Specification, folds: Any, rng: np.random.Generator | None) -> Folds:
    regression, dependence = specification.assembled, specification.assembled.dependence
    counted = are_counts(regression.weights) and not dependence
    copies = regression.weights.astype(int) if counted else np.ones(len(regression.y), dtype=int)
    if check_count("folds", folds, 2) > copies.sum():
        raise InputError(f"folds must be at most the number of rows, {copies.sum()}; got {folds}.")
    row, fold, dealt = _deal(copies, folds, rng)
    weights = dealt if counted else regression.weights
    if dependence and dependence.patches is not None:
        if rng and dependence.cluster is None:
            raise InputError("A series is folded in stretches, so leave shuffle out.")
        fold = dependence.folds(folds, rng)
    _check_folds(specification, row, fold, dealt)
    kept = [np.bincount(row, weights * (fold != k)).astype(float) for k in range(folds)]
    return Folds(row, fold, weights, kept)


def times_of(specification: Specification) -> Array | None:
    """The fitted rows' times, if the model has a lag or an autoregression."""
    design, regression = specification.design, specification.assembled
    for lag in design.formula.lags.values():
        column = next(
            c for c in design.columns.values() if c.name == lag.time and c.kind != "factor"
        )
        return column.numbers(specification.frame[lag.time])
    states = autoregressions(regression.terms)
    return next((regression.covariates.inputs[term.input] for term in states), None)


def rolling_folds(specification: Specification, times: Array, folds: Any) -> Folds:
    """The times are cut into one stretch more than the folds. Each fit has those before its own."""
    distinct, place = np.unique(times, return_inverse=True)
    if check_count("folds", folds, 2) >= len(distinct):
        raise InputError(f"folds must be fewer than the {len(distinct)} times; got {folds}.")
    first = max(len(distinct) // (folds + 1), min(2, len(distinct) - folds))
    fold = (place - first) * folds // (len(distinct) - first)
    row, weights = np.flatnonzero(fold >= 0), specification.assembled.weights
    return Folds(row, fold[row], weights[row], [weights * (fold < k) for k in range(folds)])


def given_folds(specification: Specification, folds: Any) -> Folds:
    regression, count = specification.assembled, len(specification.frame)
    if hasattr(folds, "split"):
        groups = _groups(specification) if "Group" in type(folds).__name__ else None
        folds = folds.split(specification.frame, regression.y, groups)
    tests, kept = list[Indices](), []
    for pair in folds:
        sides = [np.asarray(side) for side in pair] if isinstance(pair, tuple | list) else []
        if len(sides) != 2 or not all(
            s.ndim == 1 and s.size and s.dtype.kind in "iu" for s in sides
        ):
            raise InputError("Each fold must be a pair of lists of row numbers: training and test.")
        if min(map(np.min, sides)) < 0 or max(map(np.max, sides)) >= count:
            raise InputError(f"The folds' row numbers must run from 0 to {count - 1}.")
        if len(both := np.intersect1d(sides[0], sides[1])):
            raise InputError(f"Fold {len(tests)} both fits and tests row {both[0]}.")
        kept.append(np.bincount(sides[0], minlength=count) * regression.weights)
        tests.append(sides[1].astype(np.intp))
    if not tests:
        raise InputError("folds is empty. A generator can be used only once; make it a list.")
    row = np.concatenate(tests)
    fold = np.repeat(np.arange(len(tests)), list(map(len, tests)))
    return Folds(row, fold, regression.weights[row], kept)


def with_every_level(specification: Specification, kept: Array) -> Array:
    """A fold's weights, with a trace of one row for each level of the response that it lacks.

    The fit then knows that the level exists, and learns nothing else from the row.
    """
    regression = specification.assembled
    binary = isinstance(regression.family.support, Successes)
    binary &= not specification.options.get("counted")
    if not (binary or isinstance(regression.family.support, Ranks)):
        return kept
    levels, first = np.unique(regression.y, return_index=True)
    lacking = first[~np.isin(levels, regression.y[kept > 0])]
    return np.where(np.isin(np.arange(len(kept)), lacking), _TRACE, kept)


def _groups(specification: Specification) -> Any:
    regression = specification.assembled
    if regression.dependence and regression.dependence.cluster is not None:
        return regression.dependence.cluster
    groupings = set(groupings_of(regression.terms))
    if len(groupings) != 1:
        raise InputError(
            "The model has no cluster and no single grouping to split by. "
            "Pass folds=list(splitter.split(data, groups=...))."
        )
    return regression.covariates.inputs[groupings.pop()]


def _deal(
    copies: Indices, folds: int, rng: np.random.Generator | None
) -> tuple[Indices, Indices, Array]:
    """Each pair of a row and a fold that has some of its copies, and how many it has."""
    if rng and copies.sum() <= _MOST_SHUFFLED:
        fold = rng.permutation(np.arange(copies.sum()) % folds)
        pair = np.repeat(np.arange(len(copies)), copies) * folds + fold
        pair, counts = np.unique(pair, return_counts=True)
        return pair // folds, pair % folds, counts.astype(float)
    spanned = np.minimum(copies, folds)
    row = np.repeat(np.arange(len(copies)), spanned)
    turn = np.arange(len(row)) - (spanned.cumsum() - spanned)[row]
    order = rng.permutation(len(copies)) if rng else np.arange(len(copies))
    first = (copies[order].cumsum() - copies[order])[order.argsort()]
    return row, (first[row] + turn) % folds, np.ceil((copies[row] - turn) / folds)


def _check_folds(specification: Specification, row: Indices, fold: Indices, counts: Array) -> None:
    """Look for values that occur in one fold only."""
    design, meant = specification.design, specification.assembled.patches is not None
    for column in design.predictor_columns:
        values = column.numbers(specification.frame[column.name].iloc[row])
        dealt = pd.DataFrame({"fold": fold, "size": counts}).groupby(values)
        confined = dealt["size"].sum()[dealt["fold"].nunique() == 1]
        in_step = not meant and confined[confined > 2].sum() > counts.sum() / 2
        if len(confined) and column.kind == "factor" and not design.takes_new_levels(column.name):
            remedy = "Pass shuffle=True." if in_step else "Merge it with another level."
            raise InputError(
                f"In {column.name!r}, the level {listing(map(column.spell, confined.index))} "
                f"occurs in one fold only, so the others cannot predict it. {remedy}"
            )
        if in_step:
            warn(
                f"{column.name!r} repeats in step with the folds, so each is predicted by a fit "
                "that has not seen its values. Pass shuffle=True, unless that is the aim."
            )
