"""A fit as the groups of xarray data that ArviZ works on."""

from typing import TYPE_CHECKING

import numpy as np

from cosreg.models.arrays import Array, Draws
from cosreg.models.regression import Regression
from cosreg.samplers.posterior import Posterior

if TYPE_CHECKING:
    import xarray as xr


def arviz_groups(posterior: Posterior) -> dict[str, "xr.Dataset"]:
    import xarray as xr

    regression, method, sample = posterior.regression, posterior.method, posterior.sample
    attributes = {"inference_library": "cosreg", "method": method, "sampling_time": sample.seconds}
    groups = {
        "posterior": parameter_group(regression, sample.draws).assign_attrs(attributes),
        "observed_data": response_group(regression, regression.y),
    }
    if sample.statistics:
        leading = dict(zip(("chain", "draw"), map(np.arange, sample.shape), strict=True))
        statistics = {name: (list(leading), values) for name, values in sample.statistics.items()}
        groups["sample_stats"] = xr.Dataset(statistics, leading)
    return groups


def parameter_group(regression: Regression, draws: Draws) -> "xr.Dataset":
    import xarray as xr

    leading = dict(zip(("chain", "draw"), map(np.arange, draws["beta"].shape[:2]), strict=True))
    variables = {
        name: ([*leading, *dimensions], draws[name])
        for name, dimensions in regression.variables.items()
        if draws[name].size
    }
    coordinates = {name: values for name, values in regression.coordinates.items() if values}
    return xr.Dataset(variables, {**leading, **coordinates})


def response_group(regression: Regression, values: Array) -> "xr.Dataset":
    """Responses by row, or by chain, draw and row. ArviZ tells discrete ones by their type."""
    discrete = regression.family.support.discrete and (np.abs(values) < 2**53).all()
    whole = discrete and (values == np.round(values)).all()
    return by_row(regression, values.astype(np.int64) if whole else values)


def by_row(regression: Regression, values: Array) -> "xr.Dataset":
    import xarray as xr

    dimensions = ("chain", "draw", "row")[-values.ndim :]
    coordinates = dict(zip(dimensions, map(np.arange, values.shape), strict=True))
    return xr.Dataset({regression.observed_name: (dimensions, values)}, coordinates)
