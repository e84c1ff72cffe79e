"""Of censored times: hazards that are not proportional, and a quantile beyond the follow-up."""

import numpy as np

from cosreg.diagnostics.observed.observations import completed
from cosreg.diagnostics.problems.misfit import cells_in
from cosreg.models.assembly import linear_terms
from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import listing
from cosreg.models.likelihood.censoring import life_table, total_at_risk
from cosreg.models.likelihood.family import Parameters
from cosreg.models.likelihood.supports import Times
from cosreg.samplers.posterior import Posterior

_CHANCE = 0.01  # of a false alarm, over all the terms
_LEAST_DRIFT = 0.2  # of a term's sd in log hazards, from the early half of the events to the late
_LEAST_EVENTS = 20
_LATE = "Fit another level; or start all rows at a time when many are at risk, by raising entry."
_FEW, _ENOUGH = 2, 10  # rows that were followed past a quantile; and that should lie past it


def hazard_problem(posterior: Posterior, at: Parameters) -> str | None:
    """Grambsch and Therneau's (1994) test of Schoenfeld's residuals against the events' ranks."""
    from scipy.special import chdtrc

    regression, first = posterior.regression, posterior.regression.predictors[0]
    if not isinstance(regression.family.support, Times):
        return None
    weights, seen, eta = regression.weights, regression.open_sides <= 0, at["eta"]
    y = np.where(seen, completed(regression, at, entered=True), regression.y)  # which parts ties
    terms = linear_terms(posterior.design, first)
    if not terms or regression.counts @ seen < _LEAST_EVENTS:
        return None
    x = regression.covariates.linear[:, first.span]
    x = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-12)
    risk, entry = weights * np.exp(eta - eta.max()), regression.entry
    entry = None if entry is None else np.minimum(entry, np.nextafter(y, -np.inf))
    times, events, _ = life_table(y, seen, entry, weights)
    totals = total_at_risk(times, y, entry, risk[:, None] * np.column_stack([y * 0 + 1, x]))
    means, place = totals[:, 1:] / totals[:, :1].clip(1e-300), np.searchsorted(times, y[seen])
    residuals = x[seen] - means[place]
    late = ((np.cumsum(events) - events / 2) / events.sum() - 0.5)[place]
    variance, squares = (residuals.T * weights[seen]) @ residuals, weights[seen] * late**2
    parts = residuals * (weights[seen] * late)[:, None]
    score, doubt = parts.sum(axis=0), (parts.T / regression.counts[seen]) @ parts
    if (patches := regression.patches) is not None:
        parts = np.array([np.bincount(patches[seen], own) for own in parts.T])
        doubt = parts @ parts.T
    found = {}
    for name, own in terms.items():
        square = score[own] @ np.linalg.pinv(doubt[np.ix_(own, own)]) @ score[own]
        slope = np.linalg.pinv(variance[np.ix_(own, own)]) @ score[own] * events.sum()
        drift = np.std(x[:, own] @ slope) / (2 * squares.sum() + 1e-300)
        if chdtrc(len(own), square) * len(terms) < _CHANCE and drift > _LEAST_DRIFT:
            found[name] = square
    if not (names := sorted(found, key=found.__getitem__, reverse=True)):
        return None
    return (
        f"The hazards are not proportional in {listing(names)}: the effect changes over the "
        "follow-up, so its hazard ratio is only an average, and the survival curves are off. For "
        "the curves, fit its groups or ranges apart. For early and late hazard ratios, split each "
        f"row at a time such as {robust.median(regression.y[seen], weights[seen]):.3g}, which is "
        f"the later part's entry, and add the interaction of {names[0]} with the part."
    )


def reach_problem(posterior: Posterior, eta: Array) -> str | None:
    """A quantile is identified only where some rows were followed past it."""
    regression, level = posterior.regression, posterior.regression.family.constant
    if not regression.is_redistributed:
        return None
    rows, counts = np.arange(len(eta)), regression.counts
    for side, beyond, way_out in (1, 1 - level, "lower"), (-1, level, "higher"):
        hidden, entry = regression.open_sides == side, regression.entry
        if not (hidden.any() or (side > 0 and entry is not None)):
            continue
        entered = True if entry is None else entry < eta
        unseen = side * eta > np.max(side * regression.y[~hidden], initial=-np.inf)
        share, places = np.average(unseen, weights=counts), []
        if share > 0.05:
            places.append(f"in {share:.0%} of the rows")
        for cells, names in cells_in(posterior, rows):
            passed = cells.totals(counts * entered * (side * (regression.y - eta) > 0))
            short = (passed < _FEW) & (beyond * cells.totals(counts) > _ENOUGH)
            if short.any():
                places.append(f"where {names[short.argmax()] if names else cells.describe(short)}")
        if places:
            return (
                f"The {level:g} quantile is not identified, or barely, {' and '.join(places[:2])}: "
                "the fit lies where hardly a row was followed, so it may be far off there. "
                + (f"Fit a {way_out} level." if entry is None else _LATE)
            )
    return None
