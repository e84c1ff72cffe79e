"""Whether a file still holds what was saved."""

import hashlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosreg.printing.report import describe_model
from cosreg.results.idata import arviz_groups
from cosreg.samplers.posterior import Posterior
from cosreg.storage.additions import Groups, with_additions


def digest(groups: Mapping[str, Any], description: str) -> str:
    """Of the model and its draws, whatever types and layouts the netCDF library gives them."""
    found = hashlib.sha256(description.encode())
    for group in ("constant_data", "posterior", "sample_stats"):
        for name, values in sorted(groups[group].data_vars.items()) if group in groups else ():
            found.update(f"{group}/{name}{values.shape}".encode())
            found.update(np.ascontiguousarray(values, dtype="<f8").data)
    return found.hexdigest()


def try_out(posterior: Posterior, added: Groups) -> None:
    """Raise now what a damaged model would raise later. Early files have no digest to tell."""
    regression, frame = posterior.regression, posterior.specification.frame
    firsts = np.cumsum([0, *(len(predictor.labels) for predictor in regression.predictors)])
    if not (
        isinstance(posterior.sample.notes, dict)
        and [predictor.first for predictor in regression.predictors] == firsts[:-1].tolist()
        and all(isinstance(term.label, str) for term in regression.terms)
        and all(term.input in regression.covariates.inputs for term in regression.terms)
    ):
        raise ValueError("the parts of its model do not agree")
    for values in regression.y, regression.weights, regression.row_scale:
        whole = values.shape == (len(frame),) and np.isfinite(values).all()
        if not whole or frame.isna().any(axis=None):
            raise ValueError("its rows are incomplete")
    if not all(np.isfinite(values).all() for values in posterior.draws.values()):
        raise ValueError("its draws are incomplete")
    with warnings.catch_warnings(action="ignore"):
        with_additions(arviz_groups(posterior), added)
        describe_model(posterior.specification)
        regression.log_likelihood({name: values[:1] for name, values in posterior.draws.items()})
        posterior.estimate(posterior.rows(frame.iloc[:1]))
