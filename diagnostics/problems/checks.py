"""The checks that every fit passes through, and the warnings that they give."""

from collections.abc import Iterator

import numpy as np

from cosreg.diagnostics.observed.observations import at_mean, by_observation
from cosreg.diagnostics.problems.basis import basis_problems
from cosreg.diagnostics.problems.convergence import problem_with_chains
from cosreg.diagnostics.problems.default_prior import prior_problem
from cosreg.diagnostics.problems.dispersion import dispersion_problem
from cosreg.diagnostics.problems.flexibility import effective_parameters, width_problem
from cosreg.diagnostics.problems.follow_up import hazard_problem, reach_problem
from cosreg.diagnostics.problems.misfit import misfit_problem
from cosreg.diagnostics.problems.separation import separation_problem
from cosreg.diagnostics.problems.spread import spread_problem
from cosreg.diagnostics.problems.streaks import streak_problem
from cosreg.diagnostics.problems.ties import nudge_problem, tie_problem
from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import ConvergenceWarning, warn
from cosreg.models.data.partitions import partitions, sparse_cells
from cosreg.models.data.repeats import are_counts
from cosreg.models.families.quantile import check_loss
from cosreg.models.likelihood.supports import Real
from cosreg.models.predictor import Predictor
from cosreg.models.regression import Regression
from cosreg.models.terms.autoregression import autoregressions
from cosreg.samplers.planning.work import CROWDED
from cosreg.samplers.posterior import Posterior


def warn_of_problems(posterior: Posterior) -> None:
    family, repeated = posterior.regression.family, are_counts(posterior.regression.weights)
    level = None if family.believed else family.constant
    for message in filter(None, _with_the_data(by_observation(posterior), repeated)):
        warn(message, level=level)
    for message in _with_the_computation(posterior):
        warn(message, ConvergenceWarning, level)


def _with_the_data(posterior: Posterior, repeated: bool) -> Iterator[str | None]:
    regression, at = posterior.regression, at_mean(posterior, posterior.regression)
    cells = list(partitions(posterior.design, posterior.specification.frame))
    yield sparse_cells(cells, regression.weights)
    sampled = (posterior.specification.table_rows or 0) > len(posterior.specification.frame)
    # A sample may lack the events that its table has.
    separated = None if sampled else separation_problem(regression, cells, at)
    yield separated or prior_problem(posterior)
    unsound = reach_problem(posterior, at["eta"]) or hazard_problem(posterior, at)
    unsound = unsound or tie_problem(posterior) or nudge_problem(posterior, at["eta"])
    if unsound := unsound or width_problem(posterior):
        yield unsound
        return  # the residuals would mislead the other checks
    dependence, found = regression.dependence, []
    if not dependence:  # whose bands rest on the residuals' own variance
        found.append(dispersion_problem(regression, at, lambda: effective_parameters(posterior)))
    if not (separated or (dependence and dependence.serial is not None)):
        # In a series, streaks would pass for fine detail.
        scores = [_scores(regression, at, own) for own in regression.classes]
        too_small: list[str] = []
        for own, (score, variance) in zip(regression.classes, scores, strict=True):
            too_small += [] if dependence else basis_problems(regression, own, score, variance)
        score = max(scores, key=lambda own: regression.weights @ own[1])[0]
        found += too_small
        if not too_small:
            width = regression.row_scale ** (1 / (regression.family.scale.power or 2))
            streaks = streak_problem(posterior, score * width, at["eta"], repeated)
            found.append(streaks if streaks or dependence else spread_problem(posterior, at))
    yield from found
    if not (separated or any(found)):  # each of which names a misfit more exactly
        yield misfit_problem(posterior)


def _scores(regression: Regression, at: dict[str, Array], own: Predictor) -> tuple[Array, Array]:
    """The slope of each row's log density in a predictor, and a stand-in for its variance."""
    step, name = 1e-4, own.parameter
    if regression.is_redistributed:
        score = regression.family.constant - regression.share_below(at["eta"][:, None])[:, 0]
        return score, score**2
    if kinked := isinstance(regression.family.support, Real):  # its loss may have a kink
        residuals = regression.middles - at["eta"]
        step = 0.07 * (robust.spread(residuals, regression.weights) or regression.unit)
    low, middle, high = (
        regression.family.log_density(regression.y, at | {name: at[name] + change})
        for change in (-step, 0, step)
    )
    score = (high - low) / (2 * step)
    if kinked:
        return score, score**2
    # Where events are rare, rows without one have scores far below their sd.
    return score, (score**2 + np.maximum(2 * middle - low - high, 0) / step**2) / 2


def _with_the_computation(posterior: Posterior) -> Iterator[str]:
    regression, sample = posterior.regression, posterior.sample
    for cause in sample.notes.get("problems", []):
        if posterior.specification.table_rows:
            yield (
                f"The fit of the Dask table is unreliable: {cause}. Merge rare levels, or fit "
                "table.compute() in memory."
            )
        else:
            yield f'Variational Bayes is unreliable here: {cause}. Use method="gibbs".'
    if problem := problem_with_chains(posterior):
        advice = f"Fit again with draws={max(4 * sample.shape[1], 1000)} and a larger tune"
        if posterior.method == "textbook":
            advice = 'The textbook sampler mixes slowly; use method="gibbs"'
        elif "diverged" in problem and posterior.method == "steps":
            advice = 'Use method="gibbs", which leaves nothing to NUTS'
        elif "diverged" in problem:
            advice = "Fit again with target_accept=0.99 and a larger tune"
        advice = _scale_advice(posterior) or advice + _state_advice(regression)
        subject = regression.family.describe()
        yield f"The fit of the {subject} has not converged: {problem}. {advice}."


def _state_advice(regression: Regression) -> str:
    for term in autoregressions(regression.predictors[0].terms):
        if term.size > CROWDED * len(regression.y):
            return (
                f". If that fails, the rows cannot tell {term.label} from this noise: take a "
                "plainer family, or write a lag of the response or serial= in its place"
            )
    return ""


def _scale_advice(posterior: Posterior) -> str | None:
    """A scale far below the noise's makes the curve chase single rows, and more draws no help."""
    regression, given = posterior.regression, posterior.specification.scale
    if isinstance(given, str):
        return None
    residuals = regression.y - posterior.mean_eta(posterior.rows())
    loss = np.average(check_loss(residuals, regression.family.constant), weights=regression.weights)
    if loss < 30 * given:
        return None
    return f"scale={given:g} is far below the mean pinball loss, {loss:.3g}; leave scale out"
