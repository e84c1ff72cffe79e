"""The checks that every fit passes through, and the warnings that they give."""

from collections.abc import Iterator

import numpy as np

from cosreg.diagnostics.basis import basis_problems
from cosreg.diagnostics.convergence import problem_with_chains
from cosreg.diagnostics.dispersion import dispersion_problem
from cosreg.diagnostics.separation import separation_problem
from cosreg.diagnostics.spread import spread_problem
from cosreg.diagnostics.streaks import streak_problem
from cosreg.models import robust
from cosreg.models.arrays import Array
from cosreg.models.data.partitions import partitions, sparse_cells
from cosreg.models.errors import ConvergenceWarning, warn
from cosreg.models.new_rows import NewRows
from cosreg.samplers.posterior import Posterior


def warn_of_problems(posterior: Posterior) -> None:
    for message in filter(None, _with_the_data(posterior)):
        warn(message)
    for message in _with_the_computation(posterior):
        warn(message, ConvergenceWarning)


def _with_the_data(posterior: Posterior) -> Iterator[str | None]:
    regression = posterior.regression
    at = posterior.mean_parameters(NewRows.of(regression.covariates))
    at["scale"] = regression.likelihood_scale(posterior.draws).mean() * regression.row_scale
    at |= regression.marks
    cells = list(partitions(posterior.design, posterior.specification.frame))
    yield sparse_cells(cells, regression.weights)
    if separated := separation_problem(regression, cells, at["eta"]):
        yield separated
    if not regression.dependence:  # whose bands rest on the residuals' own variance
        yield dispersion_problem(regression, at)
    if regression.dependence and regression.dependence.serial is not None:
        return  # streaks would pass for fine detail
    score = _scores(posterior, at)
    too_small = [] if regression.dependence else list(basis_problems(regression, score))
    yield from too_small
    if not (too_small or separated):
        width = regression.row_scale ** (1 / (regression.family.scale.power or 2))
        streaks = streak_problem(regression, score * width)
        yield streaks if streaks or regression.dependence else spread_problem(posterior, at)


def _scores(posterior: Posterior, at: dict[str, Array]) -> Array:
    """The slope of each row's log density in eta."""
    regression, family = posterior.regression, posterior.regression.family
    if family.scale.power or family.stacked:  # the loss may have a kink
        sd = 0.05 * robust.spread(regression.y - at["eta"], regression.weights) + 1e-300
        return family.smoothed_derivatives(regression.y, at, np.full_like(regression.y, sd))[0]
    origin, y, shares = family.loss_rows(regression.y, regression.row_scale)
    scale, slope = float(np.median(regression.likelihood_scale(posterior.draws))), np.empty(len(y))
    weight = shares / regression.row_scale[origin]
    family.loss_slope(y, at["eta"][origin], weight, scale, family.constant, slope)
    return -np.bincount(origin, slope).astype(float)


def _with_the_computation(posterior: Posterior) -> Iterator[str]:
    regression, sample = posterior.regression, posterior.sample
    for cause in sample.notes.get("problems", []):
        yield f'Variational Bayes is unreliable here: {cause}. Use method="gibbs".'
    if not sample.notes.get("settled", True):
        yield "The rows' dependence was not pinned down, so the bands are rough. Try fewer terms."
    if problem := problem_with_chains(posterior):
        advice = f"Fit again with draws={max(4 * sample.shape[1], 1000)} and a larger tune"
        if posterior.method == "textbook":
            advice = 'The textbook sampler mixes slowly; use method="gibbs"'
        subject = regression.family.describe()
        yield f"The fit of the {subject} has not converged: {problem}. {advice}."
