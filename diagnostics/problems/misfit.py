"""Whether a fit reproduces its own table: overall, along each predictor, and in factors' cells.

An event is a value of the response, or a level of each row's fitted distribution. The share of
rows at or below it is compared with the fit's. The parameters are posterior draws, since at their
mean a flexible fit would leave the residuals too small.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from cosreg.diagnostics.observed.observations import at_draws
from cosreg.diagnostics.problems.ties import piled_up
from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.streams import stream_for
from cosreg.models.columns.table import Column
from cosreg.models.data.partitions import Partition
from cosreg.models.formula.expressions import aliases_in
from cosreg.models.likelihood.censoring import split_at
from cosreg.models.likelihood.family import Parameters
from cosreg.models.likelihood.supports import Successes
from cosreg.models.regression import Regression
from cosreg.samplers.posterior import Posterior

_CHANCE = 2e-3  # of a false alarm, half of it for the whole table and half for its cells
_LEAST_GAP = 0.06, 0.1  # for those two, between shares near a half; it shrinks towards 0 and 1
_LEVELS = np.array([0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95])
_MOST_ROWS, _MOST_VALUES = 5_000, 10_000  # the second counts rows times draws
_LEAST_ROWS, _BINS, _MOST_LEVELS, _MOST_PAIRED = 20, 4, 30, 6
_MOST_TRIALS = 200  # beyond them a distribution function can be dear
_STRETCHES = 30  # of a series, which count as independent


def misfit_problem(posterior: Posterior) -> str | None:
    from scipy.special import stdtr

    whole, size = posterior.regression, len(posterior.regression.y)
    if isinstance(whole.family.support, Successes) and whole.row_scale.min() * _MOST_TRIALS < 1:
        return None
    if whole.dependence and whole.family.if_overdispersed and not posterior.is_binary:
        return None  # such a fit of counts is meant for their mean alone
    rows = np.sort(stream_for("misfit").choice(size, min(size, _MOST_ROWS), False))
    regression, units = whole.take(rows), _units(whole)[rows]
    kept = np.linspace(0, posterior.size - 1, min(_MOST_VALUES // len(rows), 10)).astype(int)
    [(_, at)] = at_draws(posterior, regression, kept)
    with np.errstate(all="ignore"):
        names, seen, due = _events(regression, at)
        variance = (due * (1 - due) - seen * (1 - seen)).mean(axis=2)  # a doubtful row varies less
        seen, due = seen.mean(axis=2), due.mean(axis=2)
        left = _beyond_scores(regression, at, seen - due)
    if not np.isfinite(left).all():
        return None

    weights, found = regression.weights, []
    parts = [(Partition([], np.zeros((1, 0)), 0 * rows), []), *cells_in(posterior, rows)]
    count = sum(len(cells.levels) for cells, _ in parts[1:])
    kept_share = (left**2).sum(axis=1) / (((seen - due) ** 2).sum(axis=1) + 1e-300)
    for cells, binned in parts:
        gap, share = (seen - due, 1) if cells.columns else (left, kept_share[:, None])
        unit, pairs = pd.factorize(units * len(cells.levels) + cells.membership)
        owner = pairs % len(cells.levels)
        by_unit = np.array([np.bincount(owner, np.bincount(unit, weights * g) ** 2) for g in gap])
        total, observed, expected, noise = (
            np.array([cells.totals(weights * row) for row in values])
            for values in (gap, seen, due, weights * variance * share)
        )
        z = np.abs(total) / np.sqrt(np.maximum(noise, by_unit) + weights.mean() ** 2)
        observed, expected = np.clip(np.array([observed, expected]) / cells.totals(weights), 0, 1)
        apart = np.arcsin(np.sqrt(observed)) - np.arcsin(np.sqrt(expected))
        tests = len(names) * (count if cells.columns else 1)
        z *= stdtr(np.bincount(owner), -z) * 4 * tests < _CHANCE
        z *= (np.abs(apart) > _LEAST_GAP[bool(cells.columns)]) & (np.bincount(owner) >= _LEAST_ROWS)
        if z.any():
            event, cell = np.unravel_index(z.argmax(), z.shape)
            where = binned[cell] if binned else cells.describe(np.arange(z.shape[1]) == cell)
            shifted = abs(apart[:, cell].sum()) > 0.8 * np.abs(apart[:, cell]).sum()
            shifted |= len(regression.classes) > 1  # each class has a formula to blame
            zeros = apart[event, cell] if names[event] == "are 0" else 0
            advice = _advice(posterior, cells.columns, shifted, zeros)
            name = "lack the event" if posterior.is_binary else names[event]
            message = (
                f"The fit does not reproduce its data: {observed[event, cell]:.1%} of the "
                f"responses{' where ' * bool(where)}{where} {name}, but it expects "
                f"{expected[event, cell]:.1%}. {advice}"
            )
            found.append((z.max(), message))
    return max(found)[1] if found else None


def _units(regression: Regression) -> Indices:
    """For each row, the part of the table that is independent of the others."""
    dependence = regression.dependence
    if dependence and dependence.cluster is not None:
        return dependence.cluster
    if dependence and dependence.serial is not None:
        return np.asarray(dependence.serial * _STRETCHES // (dependence.serial.max() + 1))
    return np.arange(len(regression.y))


def _events(regression: Regression, at: Parameters) -> tuple[list[str], Array, Array]:
    """Their names; and by event, row and draw, whether it happened and its chance.

    A count or a censored row covers a range of levels, so it may lie partly below one.
    """
    family, y, ones = regression.family, regression.y[:, None], np.ones(at["eta"].shape)
    if not family.believed:
        names = [f"lie below the fitted {family.describe()}"]
        return names, regression.share_below(at["eta"])[None], family.constant * ones[None]
    if regression.classes[1:]:
        names = [f"are {own.title}" for own in regression.classes]
        ranks = np.arange(1, len(names) + 1)[:, None, None]
        return names, ones * (y == ranks), np.array(family.chances(at))
    noise, values = family.noise(at), np.unique(y)
    few = family.support.discrete and len(values) <= _MOST_LEVELS and not regression.marks
    has_zero = family.support.ends[0] == 0 and not regression.marks
    cuts = {0.0} if has_zero and (family.support.discrete or values[0] == 0) else set()
    if few:
        cuts |= {*values[np.searchsorted(values, np.quantile(y, _LEVELS))]} - {values[-1]}
    spell = getattr(family, "levels", None)
    events = [
        (f"are at most {spell[int(c) - 1] if spell else f'{c:g}'}" if c else "are 0", y <= c, due)
        for c in sorted(cuts)
        for due in [noise.cdf(c)]
    ]
    if not (few and events):
        below, within, _ = split_at(family, y, at)
        for level in _LEVELS:
            seen = np.clip((level - below) / (within + 1e-300), 0, 1)
            events.append((f"lie below their fitted {level:g} quantile", seen, level))
    seen, due = (np.array([ones * event[k] for event in events]) for k in (1, 2))
    return [event[0] for event in events], seen, due


def _beyond_scores(regression: Regression, at: Parameters, gaps: Array) -> Array:
    """Less their regression on the scores: fitting takes that part out of the table's total."""
    family, y = regression.family, regression.y[:, None]
    if not family.believed:
        return gaps
    moved = [{own.parameter: at[own.parameter] + 1e-4} for own in regression.varying[1:]]
    moved += [{"eta": at["eta"] + 1e-4 * regression.unit}, {"scale": at["scale"] * 1.0001}]
    base = family.log_density(y, at)
    scores = np.array([(family.log_density(y, {**at, **m}) - base).mean(axis=1) for m in moved])
    scores = np.nan_to_num(scores, posinf=0, neginf=0)
    centred = scores - scores.mean(axis=1, keepdims=True)
    return np.asarray(gaps - np.linalg.lstsq(centred.T, gaps.T, 1e-6)[0].T @ scores)


def cells_in(posterior: Posterior, rows: Indices) -> Iterator[tuple[Partition, list[str]]]:
    """Each predictor's levels, or its bins with their names; then the cells of pairs of factors."""
    factors, frame = [], posterior.specification.frame
    for column in posterior.design.predictor_columns:
        values = column.numbers(frame[column.name].iloc[rows])
        levels, place = np.unique(values, return_inverse=True)
        if len(levels) <= (_MOST_LEVELS if column.kind == "factor" else _BINS):
            factors.append(Partition([column], levels[:, None], place))
            yield factors[-1], []
        elif column.kind != "factor":
            ends = np.unique(robust.quantiles(values, np.ones(len(rows)), np.linspace(0, 1, 5)))
            used, place = np.unique(np.searchsorted(ends[1:-1], values), return_inverse=True)
            spelt = [f"{e:.4g}" if column.kind == "number" else column.spell(e) for e in ends]
            names = [f"{column.name} is from {spelt[k]} to {spelt[k + 1]}" for k in used]
            yield Partition([column], ends[used, None], place), names
    for one, other in combinations(factors[:_MOST_PAIRED], 2):
        size = len(other.levels)
        used, place = np.unique(one.membership * size + other.membership, return_inverse=True)
        levels = np.hstack([one.levels[used // size], other.levels[used % size]])
        yield Partition(one.columns + other.columns, levels, place), []


def _advice(posterior: Posterior, columns: list[Column], shifted: bool, zeros: float) -> str:
    """`shifted`: all the cell's shares err one way. `zeros`: their excess, if that is the event."""
    regression, design = posterior.regression, posterior.design
    family, names = regression.family, [column.name for column in columns]
    term = ":".join(name if name.isidentifier() else f"`{name}`" for name in names)
    present = [{design.columns[a].name for a in aliases_in(str(t))} for t in design.formula.linear]
    straight = term not in {getattr(own, "line", None) for own in regression.predictors[0].terms}
    if numeric := len(names) == 1 and columns[0].kind != "factor":
        count = posterior.specification.frame[names[0]].nunique()
        term, numeric = f"{'s' if count > _BINS else 'C'}({term})" if count > 2 else term, count > 2
    if zeros and term and "zero" in design.further:
        return f"The chance of a zero may vary there: add {term} to zero=."
    if shifted and len(names) == 2 and set(names) not in present:
        return f"The formula may lack the interaction {term}."
    if not zeros and (tied := piled_up(regression)):
        return tied
    if shifted and numeric and straight:
        return f"The formula may lack {term}."
    if zeros and family.support.discrete and not (posterior.is_binary or "zero" in design.further):
        extra = 'For extra zeros give zero="1", or zero= with the terms on which they depend.'
        return extra if zeros > 0 else "For too few zeros, or none, give hurdle=True."
    if term and family.believed and family.scale.spread and not shifted:
        return f"The noise may vary there: add {term} to spread=."
    if (shifted and (term or regression.classes[1:])) or posterior.is_binary or not family.believed:
        return "The formula may lack a term or an interaction."
    other = " Try fit_quantiles." * (regression.widths is None)
    other = ' For a few values try family="ordinal".' if family.support.discrete else other
    return family.if_misshapen or f"The shape is wrong, so centiles and chances are off.{other}"
