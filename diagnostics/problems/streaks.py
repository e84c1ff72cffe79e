"""Whether residuals run in streaks, as those of a time series do."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array, Flags, Indices
from cosreg.models.basics.streams import stream_for
from cosreg.models.regression import Regression
from cosreg.models.terms.autoregression import autoregressions
from cosreg.models.terms.surface import is_map
from cosreg.samplers.posterior import Posterior

_LIMIT = 3.3  # standard errors; chance passes it in one order in two thousand
_LEAST_CORRELATION = 0.1  # below it, bands would widen by under a tenth
_MOST_PAIRS = 100_000  # of neighbours; with so many, that correlation is 30 standard errors
_MOST_LINEAR = 8  # columns that are searched
_CURVED = 26.1  # chi-square, which chance passes once in a thousand
_LEAST_LEFT = 0.25  # of the scores' variance; a quantile's are steps, which cosines follow roughly
_COSINES = 8  # of the curve that a straight line may have missed
_WAVES, _BINS = (4, 12, 36, 108), 2048  # the slowest, which are taken from sums in bins
_CHANCE = 5e-4  # of a false alarm, for each number of waves
_LEAST_RATIO = 1.5  # of their variance

_Order = tuple[str, Indices, bool]
"""What the rows are sorted along, their order, and whether that may be time."""


def streak_problem(posterior: Posterior, score: Array, eta: Array, repeated: bool) -> str | None:
    """Along the rows and along each predictor. `repeated`: the rows stand for whole weights."""
    regression, orders = posterior.regression, list(_orders(posterior, eta))
    for state in autoregressions(regression.predictors[0].terms):
        if posterior.draws[state.rho.name].mean() < 0:  # what it leaves has the opposite sign
            time = regression.covariates.inputs[state.input]
            orders = [own for own in orders if np.mean(np.diff(time[own[1]]) > 0) < 0.7]
    copy = _copies(regression, repeated)
    along, measure = _worst_streak(regression, score, orders, copy)
    if not (along or regression.family.believed):
        # An outer quantile's scores say little, so less will do where the residuals are plain.
        ranks = pd.Series((regression.y - eta) / regression.row_scale).rank().to_numpy()
        plain = _worst_streak(regression, ranks, [own for own in orders if own[2]], copy)[0]
        suspect = [own for own in orders if own[0] == plain]
        along, measure = _worst_streak(regression, score, suspect, copy, 0.1)
    if not along:
        return None
    # A curve that a line has missed makes streaks too, but they end once it is taken out.
    curved, rest = [], score - score.mean()
    angles = np.outer(np.arange(len(score)) + 0.5, np.arange(1, _COSINES + 1)) * np.pi / len(score)
    cosines = np.cos(angles) * np.sqrt(2 / len(score))
    for label, order, _ in orders:
        if label in (*regression.labels, *regression.predictors[0].labels):
            sizes = rest[order] @ cosines
            if sizes @ sizes > _CURVED * rest.var():
                curved.append(label)
                rest[order] -= cosines @ sizes
    # What is left of a curve is smooth, and may outweigh very slight noise.
    slight = rest.var() < _LEAST_LEFT * score.var()
    if curved and (slight or not _worst_streak(regression, rest, orders, copy)[0]):
        smooths = " and ".join(f"s({label})" for label in curved if label.isidentifier())
        return (
            f"The residuals follow a curve along {' and '.join(curved)}, which a straight line "
            f"misses. The formula may lack {smooths or 'a term'}."
        )
    lacking = f"s({along})" if along.isidentifier() else "a term"
    lacking = f"a larger basis for {along}" if along.startswith("s(") else lacking
    timed = any(own[2] for own in orders if own[0] == along)
    groups = "For groups of related rows, use cluster="
    if regression.dependence and regression.dependence.cluster is not None:
        groups = "If whole clusters are related, give larger ones"
    return (
        f"The residuals run in streaks along {along} ({measure}), "
        f"so the bands are too narrow. {_remedy(posterior, along, timed)} {groups}. "
        f"Or the formula may lack {lacking}."
        + " If the table is only sorted by its outcome, shuffle it."
        * (along == "the rows")
    )


def _remedy(posterior: Posterior, along: str, timed: bool) -> str:
    """The model of the correlation that suits the columns, the family and the other terms."""
    regression, design, formula = posterior.regression, posterior.design, posterior.design.formula
    surfaces = filter(is_map, regression.terms)
    if any(along == own.label for term in surfaces for own in (term, *term.sides)):
        return "For areas on a map, add areal(g) and give neighbours=."
    states = autoregressions(regression.predictors[0].terms)
    named = {t.label: formula.spell(t.input) for t in regression.terms}
    times = [named[state.label] for state in states] + [lag.time for lag in formula.lags.values()]
    times += [named.get(along, along)] if timed and along != "the rows" else []
    times += [column.name for column in design.predictor_columns if column.kind == "date"]
    time = (*times, "t")[0]
    term = f"ar({time})"
    if states or not regression.family.believed:
        own = (
            lag for lag in formula.lags.values() if lag.column in formula.names_in(formula.response)
        )
        steps = 1 + max((lag.steps for lag in own), default=0)
        term = f"lag({formula.spell(formula.response)}, {steps}, time={time})"
    advice = f"add {term}; or, only to widen the bands, give serial={time!r}."
    if times:
        return f"For a time series, {advice}"
    return f"For a series with the times t, {advice} For areas on a map, add areal(g)."


def _worst_streak(
    regression: Regression,
    score: Array,
    orders: list[_Order],
    copy: Indices,
    chance: float = _CHANCE,
) -> tuple[str, str]:
    """The order with the worst streaks, if any has them, and their measure."""
    score, worst = score - score.mean(), (_LEAST_CORRELATION, "")
    cluster = regression.dependence.cluster if regression.dependence else None
    pairs = np.flatnonzero(stream_for("pairs").random(len(score) - 1) * len(score) < _MOST_PAIRS)
    for along, order, _ in orders:
        one, other = order[pairs], order[pairs + 1]
        apart = copy[one] != copy[other]  # copies of one row make no streak
        if cluster is not None:
            apart &= cluster[one] != cluster[other]
        products = (score[one] * score[other])[apart]
        # Scaled by the products' own sizes, so that uneven noise does not pass for a streak.
        if score.var() and products.sum() > _LIMIT * np.sqrt(products @ products):
            worst = max(worst, (products.mean() / score.var(), along))
    if worst[1] or cluster is not None:
        return worst[1], f"autocorrelation {min(worst[0], 1):.2f}"
    totals = np.bincount(copy, score, len(score))
    drifts = [(_drift(totals[at], timed, chance / len(orders)), by) for by, at, timed in orders]
    ratio, along = max(drifts, default=(0, ""))
    return along * bool(ratio), f"long stretches vary {ratio:.1f} times as much as by chance"


def _drift(score: Array, timed: bool, chance: float) -> float:
    """The variance of the slowest waves over the rows' own, if it is beyond chance and matters.

    A slow drift under much noise ruins the bands, yet leaves neighbours nearly uncorrelated.
    """
    from scipy.fft import dct
    from scipy.special import chdtrc

    starts = np.unique(np.linspace(0, len(score) - 1, _BINS).astype(int))
    sums, squares = (np.add.reduceat(values, starts) for values in (score, score**2))
    # One step or trend is what sorting by a column outside the formula leaves. Ask for more.
    place = np.arange(1, len(sums) + 1)
    cut = np.argmax(np.cumsum(sums) ** 2 / (place * (len(sums) + 1 - place)))
    sorting = np.column_stack([place**0, place / len(sums), place > cut + 1])
    rest = sums - sorting @ np.linalg.lstsq(sorting, sums)[0]
    waves = dct([sums, rest], norm="ortho")[:, 1:] ** 2 / (squares.mean() + 1e-300)
    for count in (count for count in _WAVES if 8 * count <= len(score)):
        local = np.array([part.mean() for part in np.array_split(squares, count)]) + 1e-150
        worth = local.sum() ** 2 / (local @ local)  # uneven noise ties the waves together
        ratio, left = waves[:, :count].mean(axis=1)
        matters = timed or (ratio - 1) * count > _LEAST_CORRELATION / 2 * len(score)
        sure = chdtrc(worth, worth * ratio) < chance and chdtrc(worth - 2, worth * left) < 0.05
        if matters and sure and ratio > _LEAST_RATIO:
            return float(ratio)
    return 0.0


def _copies(regression: Regression, repeated: bool) -> Indices:
    """For each row, the first that equals it; unless equal rows recur all over, as by chance."""
    values = pd.factorize(regression.y)[0]
    kind = pd.factorize(regression.covariates.cell_of_row * (values.max() + 1) + values)[0]
    if not repeated and np.count_nonzero(np.diff(kind)) > 3 * (kind.max() + 1):
        return np.arange(len(kind))
    return np.asarray(np.unique(kind, return_index=True)[1][kind])


def _is_sorted(posterior: Posterior, eta: Array) -> bool:
    """Whether the table is sorted by its outcome, perhaps within the levels of some columns."""
    regression, rows = posterior.regression, slice(_MOST_PAIRS)
    y, within = regression.y[rows], np.ones(len(regression.y[rows]) - 1, dtype=bool)

    def changes(values: Array) -> float:
        """Between neighbours, if the rows were shuffled."""
        return len(y) - np.sum(np.bincount(pd.factorize(values)[0]) ** 2) / len(y)

    def one_way(values: Array, pairs: Flags) -> bool:
        steps = np.sign(np.diff(values))[pairs]
        return bool(steps.any() and abs(steps.sum()) >= 0.8 * np.abs(steps).sum())

    for column in posterior.design.predictor_columns:
        values = column.numbers(posterior.specification.frame[column.name].iloc[rows])
        if np.count_nonzero(np.diff(values)) < 0.6 * changes(values):
            within &= np.diff(values) == 0
    rate = regression.family.support.rough_eta(regression.y, regression.row_scale)
    keys = [y, 1.0 * (y == 0), (rate - regression.offset)[rows], regression.open_sides[rows]]
    keys += [1.0 * pd.factorize(y)[0]] * (len(regression.classes) > 1)
    return any(
        one_way(key, pairs) and changes(key) > 10 and not one_way(eta[rows], pairs)  # a trend
        for key in keys
        for pairs in (within, within | True)
    )


def _orders(posterior: Posterior, eta: Array) -> Iterator[_Order]:
    regression = posterior.regression
    covariates, count = regression.covariates, len(regression.y)
    if not _is_sorted(posterior, eta):
        yield "the rows", np.arange(count), True
    first, copies = regression.predictors[0], regression.classes[1:]  # one class stands for all
    terms = [t for p in regression.predictors if p not in copies for t in p.terms if t.gamma_rate]
    smooths = {t.label.removeprefix(first.prefix): covariates.inputs[t.input] for t in terms}
    lines = {getattr(term, "line", None) for term in regression.terms}
    linear = zip(first.labels if copies else regression.labels, covariates.linear.T, strict=False)
    others = [(k, x) for k, x in linear if k not in lines and ((x > x.min()) & (x < x.max())).any()]
    shuffled = stream_for("ties").permutation(count)  # so that ties keep no order of the rows
    for label, x in [*smooths.items(), *others[:_MOST_LINEAR]]:
        order = shuffled[np.argsort(x[shuffled])]
        steps = np.diff(x[order])
        steps = steps[steps > 0]
        even = len(steps) >= 100 and np.isclose(steps, np.median(steps), 0.1, 0).mean() > 0.7
        yield label, order, bool(even)
