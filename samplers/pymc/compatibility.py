"""Where PyMC 5 with ArviZ 0 differs from PyMC 6 with ArviZ 1."""

import inspect
import warnings
from typing import Any


def import_arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0 announces ArviZ 1
        import arviz
    return arviz


def inference_data(groups: dict[str, Any]) -> Any:
    """What pm.sample would return, from xarray datasets."""
    import xarray as xr

    arviz = import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def dataset(idata: Any, group: str) -> Any:
    """One group as an xarray dataset."""
    found = idata[group]
    return found.to_dataset() if hasattr(found, "children") else found


def datasets(idata: Any) -> dict[str, Any]:
    """Every group, as an xarray dataset."""
    if hasattr(idata, "add_groups"):
        return {name: idata[name] for name in idata.groups()}
    return {node.relative_to(idata): node.to_dataset() for node in idata.descendants}


def add_group(idata: Any, name: str, group: Any) -> None:
    """It replaces any group of that name."""
    if hasattr(idata, "add_groups"):
        if name in idata.groups():
            delattr(idata, name)
        idata.add_groups({name: group})
    else:
        idata[name] = group


def misnormalised_distributions(free: bool) -> dict[str, str]:
    """The distributions whose constant PyMC has wrong, by the names of their operations."""
    import pymc as pm

    names = {"car": "CAR", "icar": "ICAR"}
    if pm.__version__.startswith("5."):
        names |= {"lkjcorr": "LKJ", "lkjcholeskycov": "LKJ"}
        if free:  # it has no transform to the symmetric matrices
            names["wishart"] = "Wishart"
    return names


def low_rank_options(nutpie: Any) -> dict[str, Any]:
    """Asks nutpie for its low-rank mass matrix."""
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}
