"""Fits as netCDF files. docs/files.md states the format."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.assembly import covariates_for
from cosreg.models.basics.errors import InputError, listing
from cosreg.models.data.design import Design
from cosreg.models.data.history import History
from cosreg.models.formula.parsing import parse_formula, with_further
from cosreg.models.regression import Regression
from cosreg.models.terms import BUILDERS
from cosreg.results.idata import arviz_groups
from cosreg.samplers.posterior import Posterior
from cosreg.samplers.runtime.interrupts import interruptible
from cosreg.samplers.runtime.sample import Sample
from cosreg.samplers.specification import Specification
from cosreg.storage.additions import Groups
from cosreg.storage.codec import decode, encode
from cosreg.storage.integrity import digest, try_out
from cosreg.storage.migrations import FORMAT_VERSION, migrate
from cosreg.storage.replacing import write_whole

_OWN_GROUP = "constant_data"  # a group that ArviZ knows, so that it opens the file in silence
_REGRESSION = (
    "family response y weights predictors beta_prior scale_prior row_scale "
    "shifts shares dependence censored widths entry calibrated_scale shift_errors"
)


def save(
    posteriors: Sequence[Posterior],
    added: Sequence[Groups],
    path: str | os.PathLike[str],
    *,
    several: bool = False,
) -> None:
    """One posterior, or `several` that differ in their level, each with what was `added` to it."""
    import xarray as xr
    from h5netcdf import CompatibilityError  # type: ignore[import-untyped]

    path = Path(path)
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
    each = list(map(arviz_groups, posteriors))
    groups, suffixes = dict(each[0]), [""]
    if several:
        levels = pd.Index([fit.regression.family.constant for fit in posteriors], name="quantile")
        suffixes = [f"_at_{level}" for level in levels]
        for name in groups.keys() - {"observed_data"}:
            joined = xr.concat([parts.get(name, xr.Dataset()) for parts in each], levels)
            groups[name] = joined.transpose("chain", "draw", ...)

    placed: list[dict[str, str]] = [{} for _ in added]
    for extra, suffix, places in zip(added, suffixes, placed, strict=True):
        for name, group in extra.items():
            place = name.replace("/", "_") + suffix
            while place in (*groups, "sample_stats", _OWN_GROUP):
                place += "_added"
            places[name], groups[place] = place, group.drop_encoding()

    arrays: dict[str, Any] = {}
    description = {
        "several": several,
        "data": _data(posteriors[0].specification),
        "fits": list(map(_state, posteriors)),
    }
    attributes = {
        "cosreg_format": FORMAT_VERSION,
        "cosreg": json.dumps(encode(description, arrays)),
        "cosreg_added": json.dumps(placed),
    }
    variables = {
        name: ([f"{name}_{axis}" for axis in range(a.ndim)], a) for name, a in arrays.items()
    }
    groups[_OWN_GROUP] = xr.Dataset(variables, attrs=attributes)
    groups[_OWN_GROUP].attrs["cosreg_digest"] = digest(groups, str(attributes["cosreg"]))
    for group in groups.values():
        for values in group.values():
            if values.ndim and values.dtype.kind in "biuf":
                values.encoding["fletcher32"] = True  # a checksum

    # In memory, since HDF5 crashes on a full disk. Ctrl-C waits, or h5py's finalisers lose it.
    with interruptible(at_once=False):
        try:
            content = xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf")
        except (TypeError, ValueError, NotImplementedError, CompatibilityError) as error:
            if not any(added):
                raise
            names_added = listing(sorted({name for extra in added for name in extra}))
            raise InputError(
                f"netCDF cannot hold something that was added to idata, in {names_added}: {error}"
            ) from error
    write_whole(path, content)


def read(path: str | os.PathLike[str]) -> tuple[list[Posterior], list[Groups], bool]:
    """The posteriors, what was added to each, and whether they were saved as several."""
    import xarray as xr

    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with interruptible(at_once=False), xr.open_datatree(Path(path), engine="h5netcdf") as tree:
            tree.load()
    except (MemoryError, PermissionError, ImportError):
        raise
    except Exception as error:
        raise InputError(f"{path} is cut off, damaged, or not a saved fit.") from error
    attributes = tree[_OWN_GROUP].attrs if _OWN_GROUP in tree else {}
    version = attributes.get("cosreg_format")
    if not isinstance(version, int | np.integer) or version < 1:
        raise InputError(f"{path} is a netCDF file, but not a fit that cosreg saved.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has the newer format {version}; this cosreg reads up to {FORMAT_VERSION}. "
            "Upgrade cosreg to open it."
        )
    try:
        posteriors, several = _restore(tree, int(version))
        listed = attributes.get("cosreg_added")
        placed = json.loads(listed) if listed else [{}] * len(posteriors)
        added = [{name: tree[at].to_dataset() for name, at in names.items()} for names in placed]
        sealed = attributes.get("cosreg_digest")
        if sealed is not None and sealed != digest(tree.children, attributes["cosreg"]):
            raise ValueError("its model or its draws were changed after it was saved")
        for posterior, groups in zip(posteriors, added, strict=True):
            try_out(posterior, groups)
        return posteriors, added, several
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # an edit can break any of the code that reads the model
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} is damaged: {cause}. Use another copy, or fit again.") from error


def _data(specification: Specification) -> dict[str, Any]:
    design, frame = specification.design, specification.frame
    # Numbers are kept in preference to levels, for a column that the formula uses as both.
    ordered = sorted(design.columns.values(), key=lambda column: column.kind != "factor")
    columns = {column.name: column for column in ordered}
    return {
        "formula": design.formula.text,
        "further": {name: part.text for name, part in design.formula.further.items()},
        "mentioned": design.formula.mentioned,
        "reserved": design.formula.reserved,
        "columns": design.columns,
        "weighted": design.weighted,
        "index": frame.index,
        "values": {
            name: (columns[name], columns[name].numbers(frame[name]))
            for name in frame
            if name in columns
        },
        "row_columns": specification.row_columns,
    } | ({"history": design.history.parts()} if design.history else {})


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
    stored = tree[_OWN_GROUP].to_dataset()
    description = decode(migrate(json.loads(stored.attrs["cosreg"]), version), stored)
    data, posteriors = description["data"], []
    values = {name: column.restore(numbers) for name, (column, numbers) in data["values"].items()}
    frame = pd.DataFrame(values).set_axis(data["index"])
    columns = data["mentioned"]
    formula = parse_formula(data["formula"], columns, BUILDERS, data["reserved"], saved=True)
    formula = with_further(formula, data.get("further", {}), columns)
    first = description["fits"][0]["regression"]
    weights = first["weights"] if data.get("weighted") else None  # early knots ignored them
    history = History.of_parts(formula.lags.values(), data["history"]) if formula.lags else None
    design = Design(formula, frame, data["columns"], weights, history)
    covariates = covariates_for(design, frame, first["predictors"])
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
