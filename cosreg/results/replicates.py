"""The prior's draws and density, and responses simulated at the fitted rows, for ArviZ."""

from dataclasses import replace

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import warn
from cosreg.models.regression import Regression
from cosreg.results.idata import Dataset, parameter_group, response_group
from cosreg.results.predictions import parameters_at, predictive_draws
from cosreg.samplers.posterior import Posterior
from cosreg.samplers.pymc import compatibility
from cosreg.samplers.runtime.sample import Sample

_PRIOR_DRAWS = 1000


def predictive_group(posterior: Posterior, rng: np.random.Generator) -> Dataset:
    """One new response for each draw and fitted row, whatever the row's weight."""
    noise = posterior.specification.row_scale(None)
    drawn = predictive_draws(posterior, posterior.rows(), noise, int(rng.integers(2**63))).values
    if (entry := posterior.regression.entry) is not None:  # a row is seen only beyond that
        for rows, at in parameters_at(posterior, posterior.rows(), noise):
            frozen = posterior.regression.family.noise(at)
            above = frozen.sf(entry[rows, None]) * (1 - rng.random(at["eta"].shape))
            drawn[..., rows] = frozen.ppf(1 - above.clip(1e-15)).T.reshape(*drawn.shape[:2], -1)
    return response_group(posterior.regression, _as_recorded(posterior.regression, drawn, rng))


def _as_recorded(regression: Regression, drawn: Array, rng: np.random.Generator) -> Array:
    """New responses, cut off at limits as the observed ones are.

    A censored row keeps its limit. Any other row's is known only to lie beyond its value, and is
    drawn, given that, from the Kaplan-Meier estimate of the limits' distribution.
    """
    sides = regression.open_sides  # of an interval's other ends, nothing is known
    for side in np.unique(sides[sides != 0]):
        y, limited = side * regression.y, sides == side
        values, place = np.unique(y, return_inverse=True)
        at_risk = np.bincount(place, regression.weights)[::-1].cumsum()[::-1]
        share = np.bincount(place, regression.weights * limited) / at_risk
        hazard = np.append(0, -np.log1p(-share.clip(max=1 - 1e-15)).cumsum())
        for draw in np.ndindex(drawn.shape[:-1]):
            reached = np.searchsorted(hazard[1:], hazard[place] + rng.exponential(size=len(y)))
            limits = np.where(limited, y, np.append(values, np.inf)[reached])
            drawn[draw] = side * np.minimum(side * drawn[draw], limits)
    return drawn


def log_prior_group(posterior: Posterior) -> Dataset:
    """Each variable's log density given its parents, as PyMC computes it from the graph.

    Those of the terms' coefficients are coordinates, which ArviZ's psense does not add up. A power
    of them would tilt tau2 and gamma far more than their own priors do, and flag every fit.
    """
    import pymc as pm

    from cosreg.models.graphs.graph import build_graph

    regression = posterior.regression
    drawn = {"posterior": parameter_group(regression, posterior.sample.draws)}
    idata, graph = compatibility.inference_data(drawn), build_graph(regression)
    options = {"extend_inferencedata": False, "progressbar": False}
    found: Dataset = pm.stats.compute_log_prior(idata, model=graph, **options)
    return found.set_coords([term.coefficient_name for term in regression.terms])


def prior_groups(posterior: Posterior, rng: np.random.Generator) -> dict[str, Dataset]:
    """The prior is drawn from the PyMC graph, which alone defines it for every kind of term."""
    import pymc as pm

    from cosreg.models.graphs.graph import build_graph

    regression, graph = posterior.regression, build_graph(posterior.regression)
    names = [name for name in regression.variables if name in graph.named_vars]
    with np.errstate(all="ignore"):  # a vague prior's draws can overflow
        # Compiling would take longer than these few draws do.
        values = pm.draw([graph[name] for name in names], _PRIOR_DRAWS, rng, mode="FAST_COMPILE")
        draws = {"beta": np.zeros((1, _PRIOR_DRAWS, 0))}
        draws |= {name: drawn[None] for name, drawn in zip(names, values, strict=True)}
        groups = {"prior": parameter_group(regression, draws)}
        if posterior.specification.scale == "calibrated":
            warn(
                "A calibrated quantile fit describes one quantile, not the noise, so the prior "
                "comes without prior_predictive."
            )
        else:
            prior = replace(posterior, sample=Sample(draws, 0.0))
            groups["prior_predictive"] = predictive_group(prior, rng)
    every = (v.to_numpy().reshape(_PRIOR_DRAWS, -1) for g in groups.values() for v in g.values())
    finite = np.all([np.isfinite(values).all(axis=1) for values in every], axis=0)
    if not finite.all():
        warn(
            f"The prior is so vague that {(~finite).sum()} of its {_PRIOR_DRAWS} draws overflow, "
            "which ArviZ's plots may not bear. Narrow it with priors=."
        )
    return groups
