"""A fit as the groups of xarray data that ArviZ works on."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cosreg.diagnostics.problems.convergence import judged
from cosreg.models.basics.arrays import Array, Draws
from cosreg.models.basics.memory import require_memory
from cosreg.models.regression import Regression
from cosreg.models.terms.base import variable_name
from cosreg.results.groups import group_spreads
from cosreg.samplers.posterior import Posterior
from cosreg.samplers.runtime.monitored import monitored, scalars

if TYPE_CHECKING:
    import xarray as xr

_MOST_MONITORED = 20  # ArviZ refuses more than 40 panels, and some plots take two a quantity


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
    for name, elements in regression.derived(draws["beta"]).items():
        if "" in elements:
            variables[name] = [*leading], elements[""]
        else:
            coordinates[f"{name}_level"] = list(elements)
            variables[name] = [*leading, f"{name}_level"], np.stack(list(elements.values()), -1)
    for name, values in group_spreads(regression.terms, draws).items():
        variables[variable_name(name)] = [*leading], values
    return xr.Dataset(variables, {**leading, **coordinates})


def monitored_groups(posterior: Posterior) -> dict[str, "xr.Dataset"]:
    """Each quantity on which convergence is judged, as a variable of its own.

    Of too many, it keeps the few that mix worst, and then parameters before points of the curve.
    """
    groups, regression, table = arviz_groups(posterior), posterior.regression, judged(posterior)
    worst = (table[["ess_bulk", "ess_tail", "r_hat"]] * [1, 1, -1]).rank(method="first").min(axis=1)
    points = ~table.index.isin(list(scalars(regression, posterior.sample.draws)))
    order = (worst + len(table) * (points & (worst > 1))).rank(method="first", na_option="bottom")
    kept = table.index[order <= _MOST_MONITORED]
    found = monitored(regression, posterior.sample.draws)
    groups["posterior"] = groups["posterior"][["chain", "draw"]].assign(
        {variable_name(name): (("chain", "draw"), found[name]) for name in kept}
    )
    return groups


def constant_group(posterior: Posterior) -> "xr.Dataset":
    """The columns that the predictors use, in types that netCDF holds. Times are in UTC."""
    import xarray as xr

    design, frame, variables = posterior.design, posterior.specification.frame, {}
    for column in (design.columns[alias] for alias in design.predictor_aliases):
        given = frame[column.name]
        if column.kind == "date":
            values = pd.to_datetime(given, utc=True).dt.tz_localize(None).to_numpy()
        elif column.kind == "factor":
            values = np.asarray(given)
            values = values if values.dtype.kind in "biuf" else values.astype(str)
        else:
            values = column.numbers(given)
        variables[variable_name(column.name) + "_" * (column.name == "row")] = "row", values
    return xr.Dataset(variables, {"row": np.arange(len(frame))})


def predictor_variables(posterior: Posterior) -> dict[str, "xr.DataArray"]:
    """Eta, and any other parameter that has a formula, by chain, draw and fitted row."""
    regression, found = posterior.regression, {}
    count, request = len(regression.y), "The predictor at each row and draw"
    way_out = "Ask predict_draws for some of the rows."
    require_memory(len(regression.varying) * posterior.size * count, request, way_out)
    for predictor in regression.varying:
        values = np.empty((posterior.size, count))
        for positions, covariates in posterior.rows().chunks(posterior.size):
            values[:, positions] = predictor.evaluate(covariates, posterior.draws).T
        by_chain = values.reshape(*posterior.sample.shape, count)
        name = regression.apart(predictor.parameter)
        found[name] = by_row(regression, by_chain)[regression.observed_name]
    return found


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
