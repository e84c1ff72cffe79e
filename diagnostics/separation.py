"""Separation: data whose likelihood keeps rising as the fit runs off to infinity.

A row's `side` is 1 if its likelihood rises for ever with eta, as an event's does; -1 if it rises as
eta falls, as for no event or a count of zero; and 0 if it has a peak.
"""

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.data.partitions import Partition
from cosreg.models.regression import Regression

_BATCH = 300
_MOST_COLUMNS = 60  # beyond this the linear programme would take longer than the fit
_TOLERANCE = 1e-6


def separation_problem(
    regression: Regression, partitions: list[Partition], eta: Array
) -> str | None:
    """Says why the data cannot determine the fitted `eta`, if it cannot."""
    side = regression.family.side(regression.y, regression.row_scale)
    cause = _cause(regression, side, partitions, eta) if side.any() else None
    return cause and f"{cause}, so the prior, not the data, decides how extreme the fit is."


def _cause(
    regression: Regression, side: Array, partitions: list[Partition], eta: Array
) -> str | None:
    weights, linear = regression.weights, regression.covariates.linear
    if np.ptp(side) == 0:
        return "Every row has the same outcome"
    for cells in partitions:
        if (pure := np.abs(cells.totals(side)) == cells.totals(np.ones(len(side)))).any():
            return f"The outcome never varies where {cells.describe(pure)}"
    if side.all():
        for label, x in zip(regression.labels, linear.T, strict=True):
            events, others = x[side > 0], x[side < 0]
            if np.ptp(x) > 0 and (events.min() >= others.max() or others.min() >= events.max()):
                return f"{label!r} separates the two outcomes"
        # A smooth can separate what no line can.
        if weights @ (side * eta <= 0) <= 0.01 * min(weights @ (side > 0), weights @ (side < 0)):
            return "The predictors separate the two outcomes"
    if 0 < linear.shape[1] <= _MOST_COLUMNS and is_separated(linear, side):
        return "The predictors separate the outcomes in some of the rows"
    return None


def is_separated(linear: Array, side: Array) -> bool:
    """Whether some change of beta moves rows towards their sides, and none in any other way.

    This is a linear programme with a constraint for each row. Few of them bind, so they are
    added in batches, the most violated first.
    """
    from scipy.optimize import linprog

    basis = np.linalg.qr(linear)[0] * np.sqrt(len(side))
    rows = np.vstack([basis[side >= 0], -basis[side <= 0]])
    gain, active = side @ basis, np.arange(0, len(rows), 1 + len(rows) // _BATCH)
    while True:
        best = linprog(-gain, -rows[active], np.zeros(len(active)), bounds=(-1, 1))
        if not best.success or -best.fun < 1e-3:
            return False
        moves = rows @ best.x
        moves[active] = 0
        violated = np.flatnonzero(moves < -_TOLERANCE)
        if not len(violated):
            return True
        active = np.append(active, violated[np.argsort(moves[violated])[:_BATCH]])
