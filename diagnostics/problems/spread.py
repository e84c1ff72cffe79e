"""Whether noise that a fit takes to have one width is wider in some rows than in others."""

from collections.abc import Iterator

import numpy as np

from cosreg.diagnostics.observed.observations import completed
from cosreg.diagnostics.problems.ties import piled_up
from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.streams import stream_for
from cosreg.models.likelihood.family import Parameters
from cosreg.samplers.posterior import Posterior

_CHANCE = 1e-3  # of a false alarm, over all the predictors together
_LEAST_RATIO = 1.5  # of the widest noise to the narrowest
_BINS, _LEAST_ROWS = 5, 15
_MOST_ROWS = 20_000
_NO_NOISE = 1e-3  # of the response's spread; below it, residuals are the basis's own error


def spread_problem(posterior: Posterior, at: Parameters) -> str | None:
    """Fligner and Killeen's test, in bins of each predictor and of the fitted value.

    It ranks the distances from each bin's median, so heavy tails and skew do not mislead it.
    """
    from scipy.special import chdtrc, ndtri
    from scipy.stats import rankdata

    regression, family = posterior.regression, posterior.regression.family
    if "spread" in at or not (family.scale.power and family.believed):
        return None
    rows = stream_for("spread").choice(len(regression.y), min(len(regression.y), _MOST_ROWS), False)
    residuals, weights = (completed(regression, at) - at["eta"])[rows], regression.weights[rows]
    if np.abs(residuals).mean() < _NO_NOISE * robust.spread(regression.y, regression.weights):
        return None
    residuals = residuals / regression.row_scale[rows] ** (1 / family.scale.power)
    candidates, found = list(_candidates(posterior, at["eta"], rows)), []
    for name, term, values, is_factor in candidates:
        if len(bins := _bins(values, is_factor)) < 2:
            continue
        distances = [np.abs(part - np.median(part)) for part in map(residuals.take, bins)]
        shares = [weights[members] / weights[members].sum() for members in bins]
        ranks = rankdata(np.concatenate(distances))
        scores = ndtri(0.5 + ranks / (2 * len(ranks) + 2))
        parts = np.split(scores, np.cumsum([len(members) for members in bins])[:-1])
        means = np.array([share @ part for share, part in zip(shares, parts, strict=True)])
        sizes = np.array([1 / (share @ share) for share in shares])
        statistic = sizes @ (means - np.average(means, weights=sizes)) ** 2 / (scores.var() or 1)
        if not chdtrc(len(bins) - 1, statistic) * len(candidates) < _CHANCE:
            continue
        widths = [np.quantile(apart, 0.68) for apart in distances]
        if max(widths) > _LEAST_RATIO * min(widths):
            found.append((bool(term), statistic / len(bins), name, term, max(widths), min(widths)))
    if not found:
        return None
    *_, name, term, widest, narrowest = max(found)
    ratio = f"{widest / narrowest:.2g}" if widest < 99 * narrowest else "over 99"
    remedy = f'spread="{term}"' if term else "spread= and the formula's terms"
    return (
        f"The noise varies with {name}: it is {ratio} times as wide in some rows as in others, so "
        f"the bands are too narrow there and too wide elsewhere. Model that with {remedy}, or "
        f"transform the response. {piled_up(regression) or ''}"
    ).strip()


def _candidates(
    posterior: Posterior, eta: Array, rows: Indices
) -> Iterator[tuple[str, str, Array, bool]]:
    """A name, the term that would model it, the rows' values, and whether they are levels."""
    for column in posterior.design.predictor_columns:
        values = column.numbers(posterior.specification.frame[column.name].iloc[rows])
        term = column.name if column.name.isidentifier() else f"`{column.name}`"
        count, is_factor = len(np.unique(values)), column.kind == "factor"
        if count > 2 * _BINS:
            term = f"(1 | {term})" if is_factor else f"s({term})"
        yield repr(column.name), term, values, is_factor
    yield "the fitted value", "", eta[rows], False


def _bins(values: Array, is_factor: bool) -> list[Indices]:
    """The rows of each level or of each fifth, where there are enough of them."""
    if not is_factor and len(np.unique(values)) > _BINS:
        count = int(np.clip(len(values) // (2 * _LEAST_ROWS), 2, _BINS))
        cuts = np.quantile(values, np.arange(1, count) / count)
        values = np.searchsorted(cuts, values).astype(float)
    order = np.argsort(values, kind="stable")
    bins = np.split(order, np.flatnonzero(np.diff(values[order])) + 1)
    return [rows for rows in bins if len(rows) >= _LEAST_ROWS]
