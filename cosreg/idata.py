"""A fit as the groups of xarray data that ArviZ works on."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.convergence import flatten
from cosreg.diagnostics.held_out import break_ties, comparable_log_likelihood
from cosreg.models.arrays import Array
from cosreg.models.regression import Regression
from cosreg.samplers.sample import Sample

if TYPE_CHECKING:
    import xarray as xr


def arviz_groups(regression: Regression, method: str, sample: Sample) -> dict[str, "xr.Dataset"]:
    import xarray as xr

    chains, length = sample.draws["beta"].shape[:2]
    leading = {"chain": np.arange(chains), "draw": np.arange(length)}
    attributes = {"inference_library": "cosreg", "method": method, "sampling_time": sample.seconds}
    posterior = {
        name: ([*leading, *dimensions], sample.draws[name])
        for name, dimensions in regression.variables.items()
        if sample.draws[name].size
    }
    coordinates = {name: values for name, values in regression.coordinates.items() if values}
    rows = {"row": np.arange(len(regression.y))}
    groups = {
        "posterior": xr.Dataset(posterior, {**leading, **coordinates}, attributes),
        "observed_data": xr.Dataset({regression.observed_name: ("row", regression.y)}, rows),
    }
    if sample.statistics:
        statistics = {name: (list(leading), values) for name, values in sample.statistics.items()}
        groups["sample_stats"] = xr.Dataset(statistics, leading)
    return groups


def log_likelihood_group(
    regression: Regression, sample: Sample, calibrated: bool, log_jacobian: Array
) -> "xr.Dataset":
    import xarray as xr

    shape = (*sample.draws["beta"].shape[:2], len(regression.y))
    evaluate = comparable_log_likelihood if calibrated else Regression.log_likelihood
    values = evaluate(regression, flatten(sample.draws))
    values += log_jacobian[:, None]
    values = break_ties(values).T.reshape(shape)
    coordinates = dict(zip(("chain", "draw", "row"), map(np.arange, shape), strict=True))
    return xr.Dataset({regression.observed_name: (list(coordinates), values)}, coordinates)


def row_coordinate(index: pd.Index) -> Any:
    """A table's index as one plain coordinate."""
    return index.to_flat_index().rename("row")
