"""Fits as netCDF files. docs/files.md states the format."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.assembly import covariates_for
from cosreg.models.data.design import Design
from cosreg.models.data.formula import parse_formula
from cosreg.models.errors import InputError
from cosreg.models.regression import Regression
from cosreg.models.terms import BUILDERS
from cosreg.results.idata import arviz_groups
from cosreg.samplers.posterior import Posterior
from cosreg.samplers.sample import Sample
from cosreg.samplers.specification import Specification
from cosreg.storage.codec import decode, encode
from cosreg.storage.migrations import FORMAT_VERSION, migrate
from cosreg.storage.replacing import replacing

_OWN_GROUP = "constant_data"  # a group that ArviZ knows, so that it opens the file in silence
_REGRESSION = "family response y weights predictors beta_prior scale_prior row_scale shifts"


def save(
    posteriors: Sequence[Posterior], path: str | os.PathLike[str], *, several: bool = False
) -> None:
    """One posterior, or `several` that differ in their level."""
    import xarray as xr

    path = Path(path)
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
    each = list(map(arviz_groups, posteriors))
    groups = dict(each[0])
    if several:
        levels = pd.Index([own.regression.family.constant for own in posteriors], name="quantile")
        for name in groups.keys() - {"observed_data"}:
            joined = xr.concat([own.get(name, xr.Dataset()) for own in each], levels)
            groups[name] = joined.transpose("chain", "draw", ...)

    arrays: dict[str, Any] = {}
    description = {
        "several": several,
        "data": _data(posteriors[0].specification),
        "fits": list(map(_state, posteriors)),
    }
    attributes = {
        "cosreg_format": FORMAT_VERSION,
        "cosreg": json.dumps(encode(description, arrays)),
    }
    variables = {
        name: ([f"{name}_{axis}" for axis in range(a.ndim)], a) for name, a in arrays.items()
    }
    groups[_OWN_GROUP] = xr.Dataset(variables, attrs=attributes)
    checksums = {
        f"/{name}": {key: {"fletcher32": True} for key in group.data_vars}
        for name, group in groups.items()
    }

    with replacing(path) as temporary:
        xr.DataTree.from_dict(groups).to_netcdf(temporary, engine="h5netcdf", encoding=checksums)


def read(path: str | os.PathLike[str]) -> tuple[list[Posterior], bool]:
    """The posteriors, and whether they were saved as several."""
    import xarray as xr

    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with xr.open_datatree(Path(path), engine="h5netcdf") as opened:
            tree = opened.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is cut off, damaged, or not a saved fit.") from error
    version = tree[_OWN_GROUP].attrs.get("cosreg_format") if _OWN_GROUP in tree else None
    if version is None:
        raise InputError(f"{path} is a netCDF file, but not a fit that cosreg saved.")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has the newer format {version}; this cosreg reads up to {FORMAT_VERSION}. "
            "Upgrade cosreg to open it."
        )
    try:
        return _restore(tree, int(version))
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {error}") from error


def _data(specification: Specification) -> dict[str, Any]:
    design, frame = specification.design, specification.frame
    # Numbers are kept in preference to levels, for a column that the formula uses as both.
    ordered = sorted(design.columns.values(), key=lambda column: column.kind != "factor")
    columns = {column.name: column for column in ordered}
    return {
        "formula": design.formula.text,
        "mentioned": design.formula.mentioned,
        "reserved": design.formula.reserved,
        "columns": design.columns,
        "index": frame.index,
        "values": {
            name: (columns[name], columns[name].numbers(frame[name]))
            for name in frame
            if name in columns
        },
        "row_columns": specification.row_columns,
    }


def _state(posterior: Posterior) -> dict[str, Any]:
    """All that was chosen from the data is kept, so that new defaults cannot change an old fit."""
    return {
        "regression": {name: getattr(posterior.regression, name) for name in _REGRESSION.split()},
        "options": posterior.specification.options,
        "scale": posterior.specification.scale,
        "method": posterior.method,
        "seconds": posterior.sample.seconds,
        "notes": posterior.sample.notes,
    }


def _restore(tree: Any, version: int) -> tuple[list[Posterior], bool]:
    own = tree[_OWN_GROUP].to_dataset()
    description = decode(migrate(json.loads(own.attrs["cosreg"]), version), own)
    data, posteriors = description["data"], []
    values = {name: column.restore(numbers) for name, (column, numbers) in data["values"].items()}
    frame = pd.DataFrame(values).set_axis(data["index"])
    formula = parse_formula(
        data["formula"], data["mentioned"], BUILDERS, data["reserved"], saved=True
    )
    design = Design(formula, frame, data["columns"])
    covariates = covariates_for(design, frame, description["fits"][0]["regression"]["predictors"])
    for index, state in enumerate(description["fits"]):
        regression = Regression(covariates=covariates, **state["regression"])
        specification = Specification(
            design, frame, state["options"], state["scale"], data["row_columns"], regression
        )
        chosen = {"quantile": index} if description["several"] else {}
        found = tree["posterior"].to_dataset().isel(chosen)
        draws = {"beta": np.zeros((found.sizes["chain"], found.sizes["draw"], 0))}
        names = [name for name in regression.variables if name != "beta" or regression.labels]
        draws |= {name: np.ascontiguousarray(found[name]) for name in names}
        found = tree["sample_stats"].to_dataset().isel(chosen) if "sample_stats" in tree else {}
        statistics = {name: a.to_numpy() for name, a in found.items() if not a.isnull().all()}
        sample = Sample(draws, state["seconds"], statistics, state["notes"])
        posteriors.append(Posterior(specification, state["method"], sample))
    return posteriors, description["several"]
