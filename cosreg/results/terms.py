"""Each term's size, its effective degrees of freedom and whether it matters and is curved."""

from itertools import combinations_with_replacement, product
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from cosreg.models.assembly import linear_terms
from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array, Draws, Indices
from cosreg.models.basics.streams import representative_rows, stream_for
from cosreg.models.data.covariates import Covariates
from cosreg.models.likelihood.supports import Real
from cosreg.models.new_rows import NewRows
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term, wholes
from cosreg.models.terms.distributed_lag import DistributedLag
from cosreg.models.terms.random_effects import RandomEffects
from cosreg.models.terms.smooth import Smooth, rows_under
from cosreg.results.predictions import summarise
from cosreg.results.support import SIGNIFICANT, curve_z, groups_z, twins_among, verdict, wald_z
from cosreg.samplers.posterior import Posterior

_ROWS, _ROWS_OF_A_LEVEL, _DRAWS = 3000, 500, 1000
SHARED = "a clear effect, shared with "


class Measures(NamedTuple):
    size: Array
    """The effect's sd over the rows that it applies to, for each of `some_draws`."""
    average: Array
    """Its mean over all rows, likewise."""
    edf: float
    effect_z: float
    curve_z: float
    """NaN for a term that cannot be curved."""
    columns: list[int]
    """The places in beta that belong to it."""


_KNOWN: WeakKeyDictionary[Posterior, dict[str, Measures]] = WeakKeyDictionary()


def terms_table(posterior: Posterior, prob: float, linear: bool | None = None) -> pd.DataFrame:
    """Unless it is told, it has the linear terms only if they were selected."""
    found = measures_of(posterior)
    if linear or (linear is None and posterior.regression.beta_prior.selected):
        found = found | linear_measures(posterior)
    sizes = [summarise(measures.size[None].copy(), prob)[0] for measures in found.values()]
    index = pd.Index(list(found), name="term")
    table = pd.DataFrame(np.reshape(sizes, (-1, 3)), index, ["size", "lower", "upper"])
    table["edf"] = np.array([measures.edf for measures in found.values()])
    effect, curve = np.reshape([(m.effect_z, m.curve_z) for m in found.values()], (-1, 2)).T
    table["curved"] = pd.arrays.BooleanArray(curve >= SIGNIFICANT, np.isnan(curve))
    table["matters"], table["effect_z"], table["curve_z"] = effect >= SIGNIFICANT, effect, curve
    table["verdict"] = list(map(verdict, effect, curve))
    for together in _twins(posterior, found):
        for label in together:
            others = " and ".join(other for other in together if other != label)
            table.loc[label, "matters"], table.loc[label, "verdict"] = True, SHARED + others
    return table


def _twins(posterior: Posterior, found: dict[str, Measures]) -> list[list[str]]:
    regression, draws = posterior.regression, some_draws(posterior)
    rows = regression.covariates.take(representative_rows(regression.observations, 200)[0])
    parts = wholes(regression.terms)

    def effect(label: str) -> Array:
        values = _effect(parts.get(label, []), found[label].columns, rows, draws)
        return np.asarray(values - values.mean(axis=0))

    idle = {label: own.edf for label, own in found.items() if own.effect_z < SIGNIFICANT}
    return twins_among(idle, effect)


def linear_measures(posterior: Posterior) -> dict[str, Measures]:
    """Of the linear terms that are no smooth's line. Their edf counts their columns."""
    regression, design, found = posterior.regression, posterior.design, {}
    taken = {place for measures in measures_of(posterior).values() for place in measures.columns}
    weights, beta = regression.observations, some_draws(posterior)["beta"]
    for predictor in regression.varying:
        terms = linear_terms(design.further.get(predictor.parameter, design), predictor)
        for name, places in terms.items():
            if columns := [place for place in places if place not in taken]:
                x = regression.covariates.linear[:, columns]
                square = np.atleast_2d(np.cov(x.T, aweights=weights, bias=True))
                sds = np.sqrt(np.diag(square)) + 1e-300
                values, vectors = np.linalg.eigh(square / sds / sds[:, None])
                kept = values > 1e-12  # a full set of indicators has one that is the constant
                parts = ((beta[:, columns] * sds) @ vectors[:, kept] * np.sqrt(values[kept])).T
                size, edf = np.linalg.norm(parts, axis=0), len(parts)
                average = beta[:, columns] @ np.average(x, axis=0, weights=weights)
                z = wald_z(parts, edf) if edf else 0
                found[predictor.prefix + name] = Measures(size, average, edf, z, np.nan, columns)
    return found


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
    pulls, columns_of = _pulls(regression, rows, covariates, draws), _linear_columns(regression)
    centre = {name: values.mean(axis=0, keepdims=True) for name, values in draws.items()}
    for label, parts in wholes(regression.terms).items():
        term = parts[0]
        applies, columns = _applies(term, covariates), columns_of[term.label]
        applied, w = covariates.take(applies), weights[applies]
        effect = _effect(parts, columns, applied, draws)
        mean, size = _moments(effect, w)
        effect -= mean
        share = w.sum() / weights.sum()
        if len(rows) < len(regression.y):
            # Which rows were taken would matter more than the posterior's own spread.
            some_mean, some_sd = _moments(_effect(parts, columns, applied, centre), w)
            every = _applies(term, regression.covariates)
            chunks = NewRows.of(regression.covariates.take(every)).chunks(100)
            values = np.vstack([_effect(parts, columns, chunk, centre) for _, chunk in chunks])
            level, sd = _moments(values, regression.observations[every])
            mean, size = mean + level - some_mean, size * sd / (some_sd or sd or 1)
            share = regression.observations[every].sum() / regression.observations.sum()
        pull = pulls[regression.predictor_of(term).parameter][applies] * w[:, None]
        edf = float(np.vdot(effect, pull)) / effect.shape[1]
        edf /= posterior.sample.notes.get("narrowing", 1)
        if "design_effect" in posterior.sample.notes:
            widened = _line_edf(term, applied, w, effect, pull)
            edf /= widened if widened > 0 else posterior.sample.notes["design_effect"]
        most = sum(len(part.orders) for part in parts) + len(columns) + (not term.conjugate)
        edf = float(np.clip(edf, 0, most))
        if effects := [part.effects(draws) for part in parts if isinstance(part, RandomEffects)]:
            effect_z, curved_z = groups_z(effects, edf), np.nan
        elif isinstance(term, DistributedLag):  # a row's effect is no function of its x alone
            summed = term.evaluate(term.inputs_at(applied.inputs[term.input]), draws)
            effect_z, curved_z = curve_z(term, applied.inputs, w, summed, min(edf, 4))
            effect_z = max(
                effect_z, wald_z(effect[:: 1 + len(w) // 150], round(edf), 1e-12 * effect.var())
            )
        else:
            effect_z, curved_z = curve_z(term, applied.inputs, w, effect, edf)
        # A curve is an effect, though the test with more directions may miss it.
        effect_z = float(np.fmax(effect_z, curved_z))
        found[label] = Measures(size, mean * share, edf, effect_z, curved_z, columns)
    return found


def _applies(term: Term, covariates: Covariates) -> Indices:
    return np.arange(len(covariates))[rows_under(getattr(term, "by", None), covariates.inputs)]


def _some_rows(regression: Regression) -> tuple[Indices, Array]:
    """A fixed sample in which every level's curve has rows, and weights that make up for it."""
    weights = regression.observations
    if len(weights) <= _ROWS:
        return np.arange(len(weights)), weights
    chance = _ROWS * weights / weights.sum()
    for term in regression.terms:
        of_term = _applies(term, regression.covariates)
        least = _ROWS_OF_A_LEVEL * weights[of_term] / weights[of_term].sum()
        chance[of_term] = np.maximum(chance[of_term], least)
    rows = np.flatnonzero(stream_for("terms").random(len(weights)) < chance)
    return rows, weights[rows] / np.minimum(chance[rows], 1)


def _linear_columns(regression: Regression) -> dict[str, list[int]]:
    """For each term, the linear columns that mean nothing without it."""
    covariates, found = regression.covariates, {}
    for predictor in regression.predictors:
        free = predictor.positions
        for term in predictor.terms:
            lines = term.lines(covariates.take([0]).inputs)
            if isinstance(term, Smooth) and term.by and term.by.level is not None:
                lines.pop(term.by.constant or "", None)
            found[term.label] = [free.pop(label) for label in lines if label in free]
        for term in predictor.terms:
            # In x + s(x, by=g), the levels share the column x.
            if term.line:
                rows = _applies(term, covariates)[:_ROWS]
                line = covariates.inputs[term.input] * term.multiplier(covariates.inputs)
                same = (covariates.linear[rows] == line[rows, None]).all(axis=0)
                found[term.label] += [k for k in free.values() if same[k]]
    return found


def _effect(parts: list[Term], columns: list[int], covariates: Covariates, draws: Draws) -> Array:
    line = covariates.linear[:, columns] @ draws["beta"][:, columns].T
    return np.asarray(sum(part.evaluate(covariates.inputs, draws) for part in parts) + line)


def _moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """Each draw's mean and sd over the rows."""
    mean = weights @ values / weights.sum()
    return mean, np.sqrt(weights @ (values - mean) ** 2 / weights.sum())


def _pulls(regression: Regression, rows: Indices, covariates: Covariates, draws: Draws) -> Draws:
    """For each predictor, how far a draw moves an observation's score, to first order."""
    moved = {part.parameter: part.evaluate(covariates, draws) for part in regression.predictors}
    at = {name: values.mean(axis=1) for name, values in moved.items()}
    steps = {name: np.full(len(rows), 0.01) for name in moved}
    for name, values in moved.items():
        values -= at[name][:, None]
    y, weights = regression.y[rows], regression.weights[rows]
    if isinstance(regression.family.support, Real):
        # The loss may have a kink, so the step spans the posterior, and enough of a sample's rows.
        observations = max(regression.weights.sum(), len(regression.y))
        least = 0.3 * max(1 - _ROWS / observations, 0) + 1e-4
        floor = least * (robust.spread(y - at["eta"], weights) or regression.unit)
        steps["eta"] = np.maximum(np.sqrt(1.5) * moved["eta"].std(axis=1), floor / 2)
    at |= regression.given_rows(draws, rows)
    copies = y - regression.all_shifts[:, rows]
    shares = 1 / len(copies) if regression.shares is None else regression.shares[:, rows]
    trials = regression.family.support.trials(regression.row_scale[rows])

    pulls = {name: np.zeros_like(values) for name, values in moved.items()}
    for one, other in combinations_with_replacement(moved, 2):
        if one in regression.family.uniform:  # and so is the other, so that no term is in either
            break
        curvature = np.zeros(len(rows))
        for a, b in product((-1, 1), repeat=2):
            near = at | {one: at[one] + a * steps[one]}
            near[other] = near[other] + b * steps[other]
            densities = np.array([regression.family.log_density(copy, near) for copy in copies])
            curvature -= a * b * np.sum(shares * densities, axis=0)
        curvature /= 4 * steps[one] * steps[other] * trials
        for name, source in {one: other, other: one}.items():
            pulls[name] += curvature[:, None] * moved[source]
    return pulls


def _line_edf(term: Term, rows: Covariates, weights: Array, effect: Array, pull: Array) -> float:
    """A free line's is 1, so this says how far a sandwich widens the posterior. 0 without one."""
    if not term.line:
        return 0.0
    line = term.lines(rows.inputs)[term.line]
    line = line - np.average(line, weights=weights)
    return float(np.mean((weights * line) @ effect * (line @ pull)) / (weights @ line**2 or 1))
