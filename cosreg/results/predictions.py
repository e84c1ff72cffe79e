"""A posterior at some rows: its draws, and their bands."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cosreg.models.arrays import Array
from cosreg.models.memory import require_memory
from cosreg.models.new_rows import NewRows
from cosreg.samplers.posterior import Posterior

if TYPE_CHECKING:
    import xarray as xr


def summarise(values: Array, prob: float) -> Array:
    """Each row's mean and central interval. Sorts in place, which is faster than np.quantile."""
    mean = values.mean(axis=1)
    values.sort(axis=1)
    place = (values.shape[1] - 1) * np.array([1 - prob, 1 + prob]) / 2
    below, above = values[:, np.floor(place).astype(int)], values[:, np.ceil(place).astype(int)]
    return np.column_stack([mean, below + (above - below) * (place % 1)])


def bands(
    posterior: Posterior, rows: NewRows, prob: float, noise: Array | None = None
) -> pd.DataFrame:
    """Of the curve or, given the rows' scales as `noise`, of a new observation."""
    regression, pieces = posterior.regression, [np.empty((0, 3))]
    for positions, covariates in rows.chunks(posterior.size):
        at = regression.parameters(
            covariates, posterior.draws, None if noise is None else noise[positions]
        )
        estimates = regression.family.estimate(at)
        if noise is None:
            pieces.append(summarise(estimates, prob))
            continue
        # All rows share their noise, so that a row's interval does not depend on the others.
        drawn = regression.family.simulate(np.random.default_rng(0), at, (posterior.size,))
        with np.errstate(invalid="ignore"):
            pieces.append(summarise(drawn, prob))
        pieces[-1][:, 0] = estimates.mean(axis=1)
    return rows.table(np.vstack(pieces))


def predictive_draws(
    posterior: Posterior, rows: NewRows, noise: Array | None, seed: int | None
) -> "xr.DataArray":
    import xarray as xr

    regression, shape, rng = (
        posterior.regression,
        posterior.sample.shape,
        np.random.default_rng(seed),
    )
    request = f"{posterior.size:,} draws at {len(rows.index):,} rows"
    require_memory(
        posterior.size * len(rows.index), request, "Use predict(), or fewer rows at a time."
    )
    values = np.full((*shape, len(rows.index)), np.nan)
    for positions, covariates in rows.chunks(posterior.size):
        at = regression.parameters(
            covariates, posterior.draws, None if noise is None else noise[positions]
        )
        family = regression.family
        drawn = family.estimate(at) if noise is None else family.simulate(rng, at, at["eta"].shape)
        values[..., positions] = drawn.T.reshape(*shape, -1)
    coordinates = [*map(range, shape), rows.index.to_flat_index().rename("row")]
    return xr.DataArray(values, coordinates, ("chain", "draw", "row"), regression.response)
