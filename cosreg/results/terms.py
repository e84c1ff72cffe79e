"""Each term's size, its effective degrees of freedom and whether it is curved."""

from itertools import combinations_with_replacement, product
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from cosreg.models import robust
from cosreg.models.arrays import Array, Draws, Indices
from cosreg.models.data.covariates import Covariates
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.models.terms.group import Group
from cosreg.models.terms.smooth import Smooth
from cosreg.results.predictions import summarise
from cosreg.samplers.posterior import Posterior

_ROWS, _ROWS_OF_A_LEVEL, _DRAWS, _CHUNK = 3000, 500, 1000, 20_000
_POINTS = 150  # at which a curve is compared with a straight line
_SIGNIFICANCE = 0.05


class Measures(NamedTuple):
    size: Array
    """The effect's sd over the rows that it applies to, for each of `some_draws`."""
    average: Array
    """Its mean over all rows, likewise."""
    edf: float
    curved: bool | None
    columns: list[int]
    """The places in beta that belong to it."""


_KNOWN: WeakKeyDictionary[Posterior, dict[str, Measures]] = WeakKeyDictionary()


def terms_table(posterior: Posterior, prob: float) -> pd.DataFrame:
    found = measures_of(posterior)
    sizes = [summarise(own.size[None].copy(), prob)[0] for own in found.values()]
    index = pd.Index(list(found), name="term")
    table = pd.DataFrame(np.reshape(sizes, (-1, 3)), index, ["size", "lower", "upper"])
    table["edf"] = np.array([own.edf for own in found.values()])
    table["curved"] = pd.array([own.curved for own in found.values()], dtype="boolean")
    return table


def measures_of(posterior: Posterior) -> dict[str, Measures]:
    """By label, computed once."""
    if posterior not in _KNOWN:
        _KNOWN[posterior] = _measure(posterior) if posterior.regression.terms else {}
    return _KNOWN[posterior]


def some_draws(posterior: Posterior) -> Draws:
    step = -(-posterior.size // _DRAWS)
    return {name: values[::step] for name, values in posterior.draws.items()}


def _measure(posterior: Posterior) -> dict[str, Measures]:
    """edf = sum_i cov(f_i, w_i eta_i), for the centred effect f and the rows' curvatures w.

    With normal noise and fixed smoothness, that is the term's share of the hat matrix's trace.
    """
    regression, draws = posterior.regression, some_draws(posterior)
    rows, weights = _some_rows(regression)
    covariates, found = regression.covariates.take(rows), {}
    pulls = _pulls(regression, rows, covariates, draws)
    centre = {name: values.mean(axis=0, keepdims=True) for name, values in draws.items()}
    for term, columns in zip(regression.terms, _own_columns(regression), strict=True):
        applies = _applies(term, covariates)
        own, w = covariates.take(applies), weights[applies]
        effect = _effect(term, columns, own, draws)
        mean = w @ effect / w.sum()
        effect -= mean
        size, average = np.sqrt(w @ effect**2 / w.sum()), mean * w.sum() / weights.sum()
        if len(rows) < len(regression.y):
            # Which rows were taken would matter more than the posterior's own spread.
            some = _effect(term, columns, own, centre)[:, 0]
            level, sd, share = _over_all_rows(regression, term, columns, centre)
            size *= sd / (_sd(some, w) or sd or 1)
            average = (mean + level - np.average(some, weights=w)) * share
        pull = pulls[regression.predictor_of(term).parameter][applies] * w[:, None]
        edf = float(np.vdot(effect, pull)) / effect.shape[1]
        if regression.dependence:
            edf /= _design_effect(posterior, term, own, w, effect, pull)
        edf = float(np.clip(edf, 0, len(term.orders) + len(columns) + (not term.conjugate)))
        curved = None if isinstance(term, Group) else _curved(term, own, w, effect, edf)
        found[term.label] = Measures(size, average, edf, curved, columns)
    return found


def _applies(term: Term, covariates: Covariates) -> Indices:
    """A level's curve has that level's rows, and any other term has all."""
    by = getattr(term, "by", None)
    if by and by.level is not None:
        return np.flatnonzero(covariates.inputs[by.input] == by.level)
    return np.arange(len(covariates))


def _some_rows(regression: Regression) -> tuple[Indices, Array]:
    """A fixed sample in which every level's curve has rows, and weights that make up for it."""
    weights = regression.weights
    if len(weights) <= _ROWS:
        return np.arange(len(weights)), weights
    chance = _ROWS * weights / weights.sum()
    for term in regression.terms:
        own = _applies(term, regression.covariates)
        chance[own] = np.maximum(chance[own], _ROWS_OF_A_LEVEL / len(own))
    rows = np.flatnonzero(np.random.default_rng(0).random(len(weights)) < chance)
    return rows, weights[rows] / np.minimum(chance[rows], 1)


def _own_columns(regression: Regression) -> list[list[int]]:
    """For each term, the linear columns that mean nothing without it."""
    covariates, found = regression.covariates, []
    for predictor in regression.predictors:
        free, own = predictor.positions, {}
        for term in predictor.terms:
            lines = term.lines(covariates.take([0]).inputs)
            if isinstance(term, Smooth) and term.by and term.by.level is not None:
                lines.pop(term.by.constant or "", None)
            own[term.label] = [free.pop(label) for label in lines if label in free]
        for term in predictor.terms:
            # In x + s(x, by=g), the levels share the column x.
            if isinstance(term, Smooth) and term.line:
                rows = _applies(term, covariates)[:_ROWS]
                line = (
                    covariates.inputs[term.input][rows] * term.multiplier(covariates.inputs)[rows]
                )
                same = [
                    k for k in free.values() if np.array_equal(covariates.linear[rows, k], line)
                ]
                own[term.label] += same
            found.append(own[term.label])
    return found


def _effect(term: Term, columns: list[int], covariates: Covariates, draws: Draws) -> Array:
    line = covariates.linear[:, columns] @ draws["beta"][:, columns].T
    return np.asarray(term.evaluate(covariates.inputs, draws) + line)


def _sd(values: Array, weights: Array) -> float:
    centred = values - np.average(values, weights=weights)
    return float(np.sqrt(np.average(centred**2, weights=weights)))


def _over_all_rows(
    regression: Regression, term: Term, columns: list[int], draw: Draws
) -> tuple[float, float, float]:
    """One draw's mean and sd where the term applies, and those rows' share of the weight."""
    rows = _applies(term, regression.covariates)
    parts = map(regression.covariates.take, np.array_split(rows, 1 + len(rows) // _CHUNK))
    values = np.concatenate([_effect(term, columns, part, draw)[:, 0] for part in parts])
    weights = regression.weights[rows]
    share = weights.sum() / regression.weights.sum()
    return float(np.average(values, weights=weights)), _sd(values, weights), float(share)


def _pulls(regression: Regression, rows: Indices, covariates: Covariates, draws: Draws) -> Draws:
    """For each predictor, how far a draw moves each row's score, to first order."""
    moved = {own.parameter: own.evaluate(covariates, draws) for own in regression.predictors}
    at = {name: values.mean(axis=1) for name, values in moved.items()}
    steps = {name: np.full(len(rows), 0.01) for name in moved}
    for name, values in moved.items():
        values -= at[name][:, None]
    y, weights = regression.y[rows], regression.weights[rows]
    if regression.family.has_units:
        # The loss may have a kink, so the step spans the posterior, and enough of a sample's rows.
        least = 0.3 * (1 - len(rows) / len(regression.y)) + 1e-4
        floor = least * (robust.spread(y - at["eta"], weights) or regression.unit)
        steps["eta"] = np.maximum(np.sqrt(1.5) * moved["eta"].std(axis=1), floor / 2)
    at["scale"] = regression.likelihood_scale(draws).mean() * regression.row_scale[rows]
    at |= {name: own[rows] for name, own in regression.marks.items()}
    copies = y - regression.all_shifts[:, rows]
    shares = 1 / len(copies) if regression.shares is None else regression.shares[:, rows]

    pulls = {name: np.zeros_like(values) for name, values in moved.items()}
    for one, other in combinations_with_replacement(moved, 2):
        curvature = np.zeros(len(rows))
        for a, b in product((-1, 1), repeat=2):
            near = at | {one: at[one] + a * steps[one]}
            near[other] = near[other] + b * steps[other]
            densities = np.array([regression.family.log_density(own, near) for own in copies])
            curvature -= a * b * np.sum(shares * densities, axis=0)
        curvature /= 4 * steps[one] * steps[other]
        for name, source in {one: other, other: one}.items():
            pulls[name] += curvature[:, None] * moved[source]
    return pulls


def _design_effect(
    posterior: Posterior, term: Term, own: Covariates, weights: Array, effect: Array, pull: Array
) -> float:
    """How far dependence widens the posterior: a free line's edf would otherwise be 1."""
    if isinstance(term, Smooth) and term.line:
        line = term.lines(own.inputs)[term.line]
        line = line - np.average(line, weights=weights)
        found = np.mean((weights * line) @ effect * (line @ pull)) / (weights @ line**2 or 1)
        if found > 0:
            return float(found)
    return float(posterior.sample.notes.get("design_effect", 1))


def _curved(term: Term, own: Covariates, weights: Array, effect: Array, edf: float) -> bool:
    """A Wald test of what a line leaves, in as many leading directions as that has edf."""
    from scipy.special import chdtrc

    order = np.argsort(x := own.inputs[term.input], kind="stable")
    total = np.cumsum(weights[order])
    rows = order[np.searchsorted(total, total[-1] * (np.arange(_POINTS) + 0.5) / _POINTS)]
    multiplier, straight = term.multiplier(own.inputs)[rows], [np.ones(_POINTS)]
    if isinstance(term, Smooth) and (term.line or not term.conjugate):
        straight += [multiplier, multiplier * (x[rows] - x[rows].mean())]
    lines = np.column_stack([line / (np.abs(line).max() or 1) for line in straight])
    rest = effect[rows] - lines @ np.linalg.lstsq(lines, effect[rows], rcond=1e-9)[0]
    variances, directions = np.linalg.eigh(np.cov(rest, bias=True))
    rank = max(round(edf) - (len(straight) > 1), 1)
    kept = np.flatnonzero(variances > 1e-12 * effect.var())[-rank:]
    wald = np.sum((rest.mean(axis=1) @ directions[:, kept]) ** 2 / variances[kept])
    return bool(len(kept) and chdtrc(len(kept), wald) < _SIGNIFICANCE)
