"""Fits as netCDF files. docs/files.md states the format."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosreg.files.codec import decode, encode
from cosreg.files.replacing import replacing
from cosreg.fit import Fit
from cosreg.idata import arviz_groups
from cosreg.model import Model
from cosreg.models.assembly import predictors_for
from cosreg.models.design import Design
from cosreg.models.errors import InputError
from cosreg.models.formula import parse_formula
from cosreg.models.regression import Regression
from cosreg.quantiles import QuantileFits
from cosreg.samplers.sample import Sample

FORMAT_VERSION = 1
_OWN_GROUP = "constant_data"  # a group that ArviZ knows, so that it opens the file in silence


def save(result: Fit | QuantileFits, path: str | os.PathLike[str]) -> None:
    import xarray as xr

    path, several = Path(path), isinstance(result, QuantileFits)
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
    fits = list(result.values()) if isinstance(result, QuantileFits) else [result]
    each = [arviz_groups(fit._regression, fit.method, fit._sample) for fit in fits]
    groups = dict(each[0])
    if isinstance(result, QuantileFits):
        for name in groups.keys() - {"observed_data"}:
            joined = xr.concat([own[name] for own in each], pd.Index(list(result), name="quantile"))
            groups[name] = joined.transpose("chain", "draw", ...)

    arrays: dict[str, Any] = {}
    description = {
        "several": several,
        "data": _data(fits[0].model),
        "fits": [_state(fit) for fit in fits],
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


def load(path: str | os.PathLike[str]) -> Fit | QuantileFits:
    """Open what `Fit.save` or `QuantileFits.save` wrote. Nothing in the file is run."""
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
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has the newer format {version}; this cosreg reads format {FORMAT_VERSION}. "
            "Upgrade cosreg to open it."
        )
    try:
        return _restore(tree)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {error}") from error


def _data(model: Model) -> dict[str, Any]:
    design = model._design
    # Numbers are kept in preference to levels, for a column that the formula uses as both.
    ordered = sorted(design.columns.values(), key=lambda column: column.kind != "factor")
    columns = {column.name: column for column in ordered}
    return {
        "formula": design.formula.text,
        "mentioned": design.formula.mentioned,
        "reserved": design.formula.reserved,
        "columns": design.columns,
        "index": model._frame.index,
        "values": {
            name: (columns[name], columns[name].numbers(model._frame[name]))
            for name in model._frame
            if name in columns
        },
        "precision_column": model._precision_column,
    }


def _state(fit: Fit) -> dict[str, Any]:
    """All that was chosen from the data is kept, so that new defaults cannot change an old fit."""
    names = [field.name for field in dataclasses.fields(Regression) if field.name != "predictors"]
    return {
        "regression": {name: getattr(fit._regression, name) for name in names},
        "options": fit.model._options,
        "scale": fit.model._scale,
        "method": fit.method,
        "seconds": fit._sample.seconds,
        "notes": fit._sample.notes,
    }


def _restore(tree: Any) -> Fit | QuantileFits:
    own = tree[_OWN_GROUP].to_dataset()
    description = decode(json.loads(own.attrs["cosreg"]), own)
    data, fits = description["data"], []
    values = {name: column.restore(numbers) for name, (column, numbers) in data["values"].items()}
    frame = pd.DataFrame(values).set_axis(data["index"])
    names = data.get("mentioned", list(frame.columns))
    formula = parse_formula(data["formula"], names, data.get("reserved", ()))
    design = Design(formula, frame, data["columns"])
    first = description["fits"][0]["regression"]
    predictors = predictors_for(design, frame, first["terms"], first["labels"])
    for index, state in enumerate(description["fits"]):
        regression = Regression(predictors=predictors, **state["regression"])
        chosen = {"quantile": index} if description["several"] else {}
        posterior = tree["posterior"].to_dataset().isel(chosen)
        draws = {
            name: np.ascontiguousarray(posterior[name])
            if name != "beta" or regression.labels
            else np.zeros((posterior.sizes["chain"], posterior.sizes["draw"], 0))
            for name in regression.variables
        }
        found = tree["sample_stats"].to_dataset().isel(chosen) if "sample_stats" in tree else {}
        statistics = {name: array.to_numpy() for name, array in found.items()}
        model = Model._restored(
            design, frame, regression, state["options"], state["scale"], data["precision_column"]
        )
        fits.append(
            model._make_fit(
                state["method"], Sample(draws, state["seconds"], statistics, state["notes"])
            )
        )
    if description["several"]:
        return QuantileFits({fit._regression.family.parameter: fit for fit in fits})
    return fits[0]
