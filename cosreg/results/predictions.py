"""A posterior at some rows: its draws, and their bands."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array, Flags, Indices
from cosreg.models.basics.errors import warn
from cosreg.models.basics.memory import require_memory
from cosreg.models.basics.streams import stream_for
from cosreg.models.likelihood.family import Family, Parameters
from cosreg.models.likelihood.supports import IDENTITY, LOG, Ranks, Times
from cosreg.models.new_rows import NewRows
from cosreg.samplers.posterior import Posterior

if TYPE_CHECKING:
    import xarray as xr

DIMENSIONS = ("chain", "draw", "row")
_ROUNDING = 1e-14
_FEW = 0.05  # of the draws, on one side of their mean


def centre(values: Array, *, always_mean: bool = False) -> Array:
    """Each row's mean; or its median, where a few draws would carry the mean far from the rest."""
    with np.errstate(invalid="ignore"):
        found = np.asarray(values.mean(axis=1))
    if not always_mean:
        above = np.count_nonzero(values > found[:, None], axis=1) / values.shape[1]
        skewed = np.minimum(above, 1 - above) < _FEW
        found[skewed] = np.median(values[skewed], axis=1)
    return found


def is_bounded(family: Family) -> bool:
    """Whether `predict` gives a chance, a share or a mean rank, whose mean is always sound."""
    return family.support.link.inverse not in (IDENTITY.inverse, LOG.inverse)


def summarise(values: Array, prob: float, *, always_mean: bool = False) -> Array:
    """Each row's centre and central interval. Reorders in place, which is faster than sorting."""
    columns, size = [centre(values, always_mean=always_mean)], values.shape[1]
    for place in (size - 1) * (1 - prob) / 2, (size - 1) * (1 + prob) / 2:
        # Only one cut at a time is vectorised. Its neighbour is the extreme of the shorter side.
        low, high = math.floor(place), math.ceil(place)
        if 2 * place < size - 1:
            values.partition(high, axis=1)
            below, above = values[:, : low + 1].max(axis=1), values[:, high]
        else:
            values.partition(low, axis=1)
            below, above = values[:, low], values[:, high:].min(axis=1)
        with np.errstate(invalid="ignore"):
            between = below + (above - below) * (place % 1)
        columns.append(np.where(np.isinf(below), below, np.where(np.isinf(above), above, between)))
    return np.column_stack(columns)


def summarise_pieces(
    pieces: Callable[[], Iterable[Array]],
    prob: float,
    simultaneous: bool,
    *,
    always_mean: bool = False,
) -> Array:
    """`pieces` gives a few rows at a time, by draws, and may be called twice.

    A simultaneous band is the envelope of the draws that are nearest the mean. So it keeps to the
    values that the curve can take, such as a probability's.
    """
    nearest = _nearest(pieces(), prob) if simultaneous else slice(0)
    found = [np.empty((0, 3))]
    for values in pieces():
        kept = values[:, nearest]
        lower, upper = kept.min(axis=1, initial=np.inf), kept.max(axis=1, initial=-np.inf)
        # A skewed row's own interval may reach further.
        middle, low, high = summarise(values, prob, always_mean=always_mean).T
        found.append(np.column_stack([middle, np.minimum(lower, low), np.maximum(upper, high)]))
    return np.vstack(found)


def _nearest(pieces: Iterable[Array], prob: float) -> Flags:
    """That share of the draws, by their largest |value - mean| / sd over the rows."""
    distance = np.zeros(1)
    for values in pieces:
        mean, sd = values.mean(axis=1), values.std(axis=1)
        varies = sd > _ROUNDING * np.abs(mean)
        standard = np.abs(values[varies] - mean[varies, None]) / sd[varies, None]
        distance = np.maximum(distance, standard.max(axis=0, initial=0))
    return np.asarray(distance <= np.quantile(distance, prob, method="higher"))


def summarise_rows(
    posterior: Posterior,
    rows: NewRows,
    quantity: Callable[[Parameters], Array],
    prob: float,
    simultaneous: bool = False,
    row_scale: Array | None = None,
    *,
    always_mean: bool = False,
) -> Array:
    """The centre and the band of a function of the family's parameters, at each complete row."""
    distinct, copy_of = distinct_rows(rows, row_scale)

    def pieces() -> Iterator[Array]:
        return (quantity(at) for _, at in parameters_at(posterior, distinct, row_scale))

    return summarise_pieces(pieces, prob, simultaneous, always_mean=always_mean)[copy_of]


def parameters_at(
    posterior: Posterior, rows: NewRows, row_scale: Array | None
) -> Iterator[tuple[Indices, Parameters]]:
    """A few rows at a time: their positions, and the family's parameters by row and draw."""
    for positions, covariates in rows.chunks(posterior.row_size):
        scale = None if row_scale is None else row_scale[positions]
        yield positions, posterior.regression.parameters(covariates, posterior.draws, scale)


def curve_bands(
    posterior: Posterior, rows: NewRows, prob: float, simultaneous: bool = False
) -> pd.DataFrame:
    family = posterior.regression.family
    given = posterior, rows, family.estimate, prob, simultaneous
    return rows.table(summarise_rows(*given, always_mean=is_bounded(family)))


def observation_bands(
    posterior: Posterior, rows: NewRows, prob: float, noise: Array
) -> pd.DataFrame:
    """`noise` holds the rows' scales."""
    family, pieces = posterior.regression.family, [np.empty((0, 3))]
    distinct, copy_of = distinct_rows(rows, noise)
    for positions, at in parameters_at(posterior, distinct, noise):
        # All rows share their noise, so that a row's interval does not depend on the others.
        drawn = family.simulate(np.random.default_rng(0), at, (posterior.size,))
        with np.errstate(invalid="ignore"):
            pieces.append(summarise(drawn, prob))
        each = centre(family.estimate(at), always_mean=is_bounded(family))
        pieces[-1][:, 0] = each * family.support.trials(noise[positions])
        if isinstance(family.support, Ranks):  # a mean rank is no level
            pieces[-1][:, 0] = np.quantile(drawn, 0.5, axis=1, method="lower")
        if isinstance(family.support, Times):  # nor is a hazard a time
            pieces[-1][:, 0] = np.median(drawn, axis=1)
        if family.support.discrete:  # counts, whose interval ends on counts
            pieces[-1][:, 1:] = np.rint(pieces[-1][:, 1:])
    return rows.table(reached(family, np.vstack(pieces)[copy_of]))


def reached(family: Family, times: Array, *, silent: bool = False) -> Array:
    """A baseline is not known beyond the follow-up, so any later time is infinite."""
    if not isinstance(family.support, Times):
        return times
    beyond = times > family.support.follow_up
    if beyond.any() and not silent:
        warn(
            f"The follow-up ends at {family.support.follow_up:g}. Times that it does not reach are "
            "given as inf. Ask for a lower quantile, or for the survival at some time, with above=."
        )
    return np.where(beyond, np.inf, times)


def distinct_rows(rows: NewRows, noise: Array | None) -> tuple[NewRows, Indices]:
    """The rows without their repeats, and for each complete row its place among those."""
    known = rows.covariates
    if noise is not None:
        known = replace(known, linear=np.column_stack([known.linear, noise[rows.complete]]))
    first = np.unique(known.cell_of_row, return_index=True)[1]
    return NewRows(rows.index, rows.complete[first], rows.covariates.take(first)), known.cell_of_row


def predictive_draws(
    posterior: Posterior, rows: NewRows, noise: Array | None, seed: int | None
) -> "xr.DataArray":
    family, rng = posterior.regression.family, stream_for("new observations", seed)
    values = (found := draws_by_row(posterior, rows)).to_numpy()
    for positions, at in parameters_at(posterior, rows, noise):
        drawn = family.estimate(at) if noise is None else family.simulate(rng, at, at["eta"].shape)
        values[..., positions] = drawn.T.reshape(*posterior.sample.shape, -1)
    return found


def draws_by_row(posterior: Posterior, rows: NewRows, copies: int = 1) -> "xr.DataArray":
    """Room for them, filled with NaN."""
    import xarray as xr

    request = f"{posterior.size:,} draws at {len(rows.index):,} rows"
    way_out = "Use predict(), or fewer rows at a time."
    require_memory(copies * posterior.size * len(rows.index), request, way_out)
    values = np.full((*posterior.sample.shape, len(rows.index)), np.nan)
    coordinates = [*map(range, posterior.sample.shape), rows.index.to_flat_index().rename("row")]
    return xr.DataArray(values, coordinates, DIMENSIONS, posterior.regression.response)
