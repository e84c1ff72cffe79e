"""The chance that a response exceeds a value, or has each of its levels."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError
from cosreg.models.basics.memory import require_memory
from cosreg.models.likelihood.supports import Ranks
from cosreg.models.new_rows import NewRows
from cosreg.results.centiles import Centiles, response_levels
from cosreg.results.predictions import (
    distinct_rows,
    draws_by_row,
    parameters_at,
    summarise,
    summarise_pieces,
)
from cosreg.samplers.posterior import Posterior

if TYPE_CHECKING:
    import xarray as xr

_MOST_CHANCES = 1e10  # some minutes' work


def level_bands(
    posterior: Posterior, rows: NewRows, prob: float, simultaneous: bool
) -> pd.DataFrame:
    """A row for each row and level."""
    family = posterior.regression.family
    if not isinstance(family.support, Ranks):
        raise InputError(
            f'kind="probabilities" is for an ordinal or multinomial fit, not {family.name!r}. For '
            "the chance of exceeding a value, use probability(above=)."
        )
    levels = response_levels(posterior).rename(posterior.regression.response)

    distinct, copy_of = distinct_rows(rows, None)

    def pieces() -> Iterator[Array]:
        for _, at in parameters_at(posterior, distinct, None):
            yield np.stack(family.chances(at), axis=1).reshape(-1, posterior.size)

    found = summarise_pieces(pieces, prob, simultaneous, always_mean=True)
    return _stacked(rows, found.reshape(-1, len(levels), 3)[copy_of], levels)


def level_draws(posterior: Posterior, rows: NewRows) -> "xr.DataArray":
    """Each level's chance, by chain, draw, row and level."""
    levels, family = response_levels(posterior), posterior.regression.family
    found = draws_by_row(posterior, rows, len(levels)).expand_dims({"class": levels}, -1).copy()
    for positions, at in parameters_at(posterior, rows, None):
        chances = np.transpose(family.chances(at))
        found.to_numpy()[:, :, positions] = chances.reshape(*found.shape[:2], -1, len(levels))
    return found


def exceedance_bands(
    posterior: Posterior, data: Any, above: Any, prob: float, extrapolate: str
) -> pd.DataFrame:
    """A row for each row or, if there are several values, for each row and value."""
    centiles, family = Centiles(posterior, "probability()"), posterior.regression.family
    values, limits = centiles.limits(above)
    rows, row_scale = posterior.rows(data, extrapolate), posterior.specification.row_scale(data)
    distinct, copy_of = distinct_rows(rows, row_scale)
    request = f"The chances of {len(values):,} values in {len(rows.index):,} rows"
    way_out = "Ask for fewer values, or for fewer rows at a time."
    work = len(distinct.complete) * len(values) * posterior.size
    if len(values) > 1 and work > _MOST_CHANCES:
        raise InputError(
            f"{request} would take {work:.2g} evaluations, one for each draw, and the limit is "
            f"{_MOST_CHANCES:.0g}. {way_out}"
        )
    require_memory(12 * len(rows.index) * len(values), request, way_out)
    pieces = [np.empty((0, len(values), 3))]
    for _, at in parameters_at(posterior, distinct, row_scale):
        noise = family.noise(at)
        chances = map(noise.cdf if centiles.reversed else noise.sf, limits)
        pieces.append(np.stack([summarise(each, prob, always_mean=True) for each in chances], 1))
    return by_value(rows, np.concatenate(pieces)[copy_of], above)


def by_value(rows: NewRows, bands: Array, above: Any) -> pd.DataFrame:
    """`bands` is by complete row and value."""
    if not np.ndim(above):
        return rows.table(bands[:, 0])
    return _stacked(rows, bands, pd.Index(list(np.ravel(np.array(above, object))), name="above"))


def _stacked(rows: NewRows, bands: Array, keys: pd.Index) -> pd.DataFrame:
    """`bands` is by complete row and key."""
    values = np.full((len(rows.index), len(keys), 3), np.nan)
    values[rows.complete] = bands
    outer = rows.index.repeat(len(keys))
    names = [*(["row"] if outer.names == [None] else outer.names), keys.name]
    parts = [outer.get_level_values(k) for k in range(outer.nlevels)]
    inner = keys[np.tile(np.arange(len(keys)), len(rows.index))]
    index = pd.MultiIndex.from_arrays([*parts, inner], names=names)
    return pd.DataFrame(values.reshape(-1, 3), index, ["estimate", "lower", "upper"])
