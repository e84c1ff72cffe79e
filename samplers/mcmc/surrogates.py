"""The quadratic that steers a chain, fitted during tuning. A poor one is slow and not wrong."""

from functools import reduce
from itertools import chain

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.likelihood.supports import Classes, Times
from cosreg.samplers.gaussian.quadratic import (
    Neighbourhood,
    RowFit,
    convex,
    fit_rows,
    regress_slopes,
    row_slopes,
    spread_draws,
)
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.problem import State

_STEP = 1e-4  # in eta


def fit_to_draws(
    layout: Layout, draws: State, covariance: Array | None = None
) -> tuple[Neighbourhood, RowFit]:
    """Where these draws lie, and a convex fit of each row's loss there.

    With few events eta has a long tail on one side. A normal as wide would climb the wall of e^eta
    on the other, and make the fit far too steep; so it is then made at the draws themselves.
    """
    regression, some = layout.regression, spread_draws(draws)
    skewed = regression.family.support.discrete and len(regression.predictors) == 1
    if covariance is not None or regression.mixture or not skewed:
        near = Neighbourhood.of(layout, draws, covariance)
        if covariance is None and isinstance(regression.family.support, Times | Classes):
            each = (fit_rows(layout, layout.fitted(c), 0 * near.covariance, 1.0) for c in some)
            total = reduce(lambda one, other: RowFit(*map(np.add, one, other)), each)
            return near, RowFit(*(part / len(some) for part in total))
        return near, fit_rows(layout, *near[1:])
    near = Neighbourhood.of(
        layout, draws._replace(coefficients=some, scale=draws.scale[: len(some)])
    )
    # A pair of near points gives a curvature even to a row that has not moved.
    pair = (np.full_like(near.eta, step) for step in (-_STEP, _STEP))
    slope, curvature = regress_slopes(
        (1 / (len(some) + 2), away, row_slopes(layout, near.eta + away, near.scale))
        for away in chain(pair, map(layout.fitted, some - near.centre))
    )
    return near, RowFit(slope, convex(curvature))
