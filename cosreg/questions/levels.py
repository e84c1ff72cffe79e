"""What several levels say of each row, as one distribution: quantiles, chances and draws."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosreg.models.basics.memory import require_memory
from cosreg.models.basics.streams import stream_for
from cosreg.models.new_rows import NewRows
from cosreg.questions.distributions import ByLevels
from cosreg.results.interpolation import Interpolated
from cosreg.results.predictions import curve_bands, draws_by_row
from cosreg.results.probabilities import by_value
from cosreg.samplers.posterior import Posterior

if TYPE_CHECKING:
    import xarray as xr


def quantiles_of(
    posteriors: Sequence[Posterior], rows: NewRows, asked: list[float], extrapolate: str
) -> pd.DataFrame:
    levels = ByLevels(posteriors, "quantile=", extrapolate, least=2)
    wanted = 1 - np.array(asked) if levels.units.reversed else np.array(asked)
    levels.reach.check(wanted, "{} of {} quantiles rest")
    found = np.full((len(rows.index), len(asked)), np.nan)
    found[rows.complete] = levels.units.in_own_units(levels.estimated(rows).ppf(wanted))
    return pd.DataFrame(found, rows.index, asked)


def chances_of(levels: ByLevels, rows: NewRows, above: Any, prob: float) -> pd.DataFrame:
    """A chance is below 1 - p just if the p-th quantile is below the value. So are their bands."""
    values, limits = levels.limits(above)
    request = f"The chances of {len(values):,} values in {len(rows.index):,} rows"
    require_memory(12 * len(rows.index) * len(values), request, "Ask for fewer at a time.")
    bands = [curve_bands(posterior, rows, prob) for posterior in levels.posteriors]
    ends = np.stack(bands, axis=-1)[rows.complete, 1:].swapaxes(0, 1)
    fits = [levels.estimated(rows), *(Interpolated(levels.levels, end) for end in ends)]
    found = np.stack([np.hstack([fit.sf(y) for y in limits]) for fit in fits], axis=-1)
    for own, each in levels.in_new_groups(rows):
        found[own, :, 0] = np.transpose([each.sf(y).mean(axis=1) for y in limits])
    levels.reach.check(1 - found[:, np.isfinite(limits), 0], "{} of {} chances rest")
    found = 1 - found if levels.units.reversed else found
    estimates = np.stack([found[..., 0], found.min(axis=-1), found.max(axis=-1)], axis=-1)
    return by_value(rows, estimates, above)


def observations_of(levels: ByLevels, rows: NewRows, seed: int | None) -> "xr.DataArray":
    """From the estimates' distribution, moved by the draws of the most central level."""
    levels.reach.check_whole()
    drawn, rng = draws_by_row(levels.central, rows), stream_for("new observations", seed)
    values = drawn.to_numpy().reshape(levels.central.size, -1)
    for own, each in levels.drawn(rows, np.arange(len(rows.complete))):
        values[:, rows.complete[own]] = each.ppf(rng.random((len(own), len(values)))).T
    return drawn
