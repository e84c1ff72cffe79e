"""A fit as the groups of xarray data that ArviZ works on."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from cosreg.diagnostics.problems.convergence import judged
from cosreg.models.basics.arrays import Array, Draws
from cosreg.models.basics.memory import require_memory
from cosreg.models.regression import Regression
from cosreg.models.terms.base import variable_name
from cosreg.results.groups import group_spreads
from cosreg.results.predictions import DIMENSIONS
from cosreg.samplers.posterior import Posterior
from cosreg.samplers.runtime.monitored import monitored, scalars

if TYPE_CHECKING:
    import xarray as xr

Dataset: TypeAlias = "xr.Dataset"
_LEADING = ["chain", "draw"]
_MOST_MONITORED = 20  # ArviZ refuses more than 40 panels, and some plots take two a quantity


def _dataset(variables: dict[str, Any], coordinates: dict[str, Any]) -> Dataset:
    """With its chains, draws and rows numbered."""
    import xarray as xr

    found = xr.Dataset(variables)
    numbers = {name: np.arange(found.sizes[name]) for name in DIMENSIONS if name in found.sizes}
    return found.assign_coords(numbers | coordinates)


def arviz_groups(posterior: Posterior) -> dict[str, Dataset]:
    regression, method, sample = posterior.regression, posterior.method, posterior.sample
    attributes = {"inference_library": "cosreg", "method": method, "sampling_time": sample.seconds}
    groups = {
        "posterior": parameter_group(regression, sample.draws).assign_attrs(attributes),
        "observed_data": response_group(regression, regression.y),
    }
    if sample.statistics:
        statistics = {name: (_LEADING, values) for name, values in sample.statistics.items()}
        groups["sample_stats"] = _dataset(statistics, {})
    return groups


def parameter_group(regression: Regression, draws: Draws) -> Dataset:
    held = {name: own for name, own in regression.variables.items() if draws[name].size}
    variables = {name: ([*_LEADING, *own], draws[name]) for name, own in held.items()}
    coordinates = {name: values for name, values in regression.coordinates.items() if values}
    for name, elements in regression.derived(draws["beta"]).items():
        if "" in elements:
            variables[name] = _LEADING, elements[""]
        else:
            coordinates[f"{name}_level"] = list(elements)
            variables[name] = [*_LEADING, f"{name}_level"], np.stack(list(elements.values()), -1)
    for name, values in group_spreads(regression.terms, draws).items():
        variables[variable_name(name)] = _LEADING, values
    return _dataset(variables, coordinates)


def monitored_groups(posterior: Posterior) -> dict[str, Dataset]:
    """Each quantity on which convergence is judged, as a variable of its own.

    Of too many, it keeps the few that mix worst, and then parameters before points of the curve.
    """
    groups, regression, table = arviz_groups(posterior), posterior.regression, judged(posterior)
    worst = (table[["ess_bulk", "ess_tail", "r_hat"]] * [1, 1, -1]).rank(method="first").min(axis=1)
    points = ~table.index.isin(list(scalars(regression, posterior.sample.draws)))
    order = (worst + len(table) * (points & (worst > 1))).rank(method="first", na_option="bottom")
    kept = table.index[order <= _MOST_MONITORED]
    found = monitored(regression, posterior.sample.draws)
    variables = {variable_name(name): (_LEADING, found[name]) for name in kept}
    groups["posterior"] = groups["posterior"][_LEADING].assign(variables)
    return groups


def constant_group(posterior: Posterior) -> Dataset:
    """The columns that the predictors use, in types that netCDF holds. Times are in UTC."""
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
    return _dataset(variables, {"row": np.arange(len(frame))})


def predictor_variables(posterior: Posterior) -> dict[str, "xr.DataArray"]:
    """Eta, and any other parameter that has a formula, by chain, draw and fitted row."""
    regression, found = posterior.regression, {}
    count, request = len(regression.y), "The predictor at each row and draw"
    way_out = "Ask predict_draws for some of the rows."
    require_memory(len(regression.varying) * posterior.size * count, request, way_out)
    for predictor in regression.varying:
        values = np.empty((posterior.size, count))
        for positions, covariates in posterior.rows().chunks(posterior.row_size):
            values[:, positions] = predictor.evaluate(covariates, posterior.draws).T
        by_chain = values.reshape(*posterior.sample.shape, count)
        name = regression.apart(predictor.parameter)
        found[name] = by_row(regression, by_chain)[regression.observed_name]
    return found


def response_group(regression: Regression, values: Array) -> Dataset:
    """Responses by row, or by chain, draw and row. ArviZ tells discrete ones by their type."""
    discrete = regression.family.support.discrete and (np.abs(values) < 2**53).all()
    whole = discrete and (values == np.round(values)).all()
    return by_row(regression, values.astype(np.int64) if whole else values)


def by_row(regression: Regression, values: Array) -> Dataset:
    return _dataset({regression.observed_name: (DIMENSIONS[-values.ndim :], values)}, {})
