"""A fit as the groups of xarray data that ArviZ works on."""

from typing import TYPE_CHECKING

import numpy as np

from cosreg.diagnostics.held_out import break_ties, comparable_log_likelihood
from cosreg.models.arrays import Array
from cosreg.models.memory import require_memory
from cosreg.models.regression import Regression
from cosreg.samplers.posterior import Posterior

if TYPE_CHECKING:
    import xarray as xr


def arviz_groups(posterior: Posterior) -> dict[str, "xr.Dataset"]:
    import xarray as xr

    regression, method, sample = posterior.regression, posterior.method, posterior.sample
    chains, length = sample.shape
    leading = {"chain": np.arange(chains), "draw": np.arange(length)}
    attributes = {"inference_library": "cosreg", "method": method, "sampling_time": sample.seconds}
    variables = {
        name: ([*leading, *dimensions], sample.draws[name])
        for name, dimensions in regression.variables.items()
        if sample.draws[name].size
    }
    coordinates = {name: values for name, values in regression.coordinates.items() if values}
    rows = {"row": np.arange(len(regression.y))}
    groups = {
        "posterior": xr.Dataset(variables, {**leading, **coordinates}, attributes),
        "observed_data": xr.Dataset({regression.observed_name: ("row", regression.y)}, rows),
    }
    if sample.statistics:
        statistics = {name: (list(leading), values) for name, values in sample.statistics.items()}
        groups["sample_stats"] = xr.Dataset(statistics, leading)
    return groups


def log_likelihood_group(posterior: Posterior, log_jacobian: Array) -> "xr.Dataset":
    import xarray as xr

    regression, calibrated = posterior.regression, posterior.specification.scale == "calibrated"
    shape = (*posterior.sample.shape, len(regression.y))
    request = "The log-likelihood of each row and draw"
    require_memory(6 * posterior.size * shape[-1], request, "Use cross_validate, or fewer draws.")
    evaluate = comparable_log_likelihood if calibrated else Regression.log_likelihood
    values = evaluate(regression, posterior.draws)
    values += log_jacobian[:, None]
    values = break_ties(values).T.reshape(shape)
    coordinates = dict(zip(("chain", "draw", "row"), map(np.arange, shape), strict=True))
    return xr.Dataset({regression.observed_name: (list(coordinates), values)}, coordinates)
