"""Draws from the prior, and responses simulated at the fitted rows, as groups for ArviZ."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cosreg.models.errors import warn
from cosreg.results.idata import parameter_group, response_group
from cosreg.results.predictions import predictive_draws
from cosreg.samplers.posterior import Posterior
from cosreg.samplers.sample import Sample

if TYPE_CHECKING:
    import xarray as xr

_PRIOR_DRAWS = 1000


def predictive_group(posterior: Posterior, rng: np.random.Generator) -> "xr.Dataset":
    """One new response for each draw and fitted row, whatever the row's weight."""
    noise = posterior.specification.row_scale(None)
    drawn = predictive_draws(posterior, posterior.rows(), noise, int(rng.integers(2**63)))
    return response_group(posterior.regression, drawn.to_numpy())


def prior_groups(posterior: Posterior, rng: np.random.Generator) -> dict[str, "xr.Dataset"]:
    """The prior is drawn from the PyMC graph, which alone defines it for every kind of term."""
    import pymc as pm

    from cosreg.models.graphs.graph import build_graph

    regression, graph = posterior.regression, build_graph(posterior.regression)
    names = [name for name in regression.variables if name in graph.named_vars]
    with np.errstate(all="ignore"):  # a vague prior's draws can overflow
        # Compiling would take longer than these few draws do.
        values = pm.draw([graph[name] for name in names], _PRIOR_DRAWS, rng, mode="FAST_COMPILE")
        draws = {"beta": np.zeros((1, _PRIOR_DRAWS, 0))}
        draws |= {name: own[None] for name, own in zip(names, values, strict=True)}
        groups = {"prior": parameter_group(regression, draws)}
        if posterior.specification.scale == "calibrated":
            warn(
                "A calibrated quantile fit describes one quantile, not the noise, so the prior "
                "comes without prior_predictive."
            )
        else:
            prior = replace(posterior, sample=Sample(draws, 0.0))
            groups["prior_predictive"] = predictive_group(prior, rng)
    finite = np.ones(_PRIOR_DRAWS, dtype=bool)
    for group in groups.values():
        for variable in group.values():
            finite &= np.isfinite(variable.to_numpy()).reshape(_PRIOR_DRAWS, -1).all(axis=1)
    if not finite.all():
        warn(
            f"The prior is so vague that {(~finite).sum()} of its {_PRIOR_DRAWS} draws overflow, "
            "which ArviZ's plots may not bear. Narrow it with priors=."
        )
    return groups
