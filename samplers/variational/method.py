"""method="vb" and method="meanfield": ascent from several starts, and draws from the result."""

import time

import numpy as np

from cosreg.models.basics.blas import one_blas_thread
from cosreg.models.basics.streams import stream_for
from cosreg.models.regression import Regression
from cosreg.samplers.planning.plan import Plan
from cosreg.samplers.runtime.sample import Run, Sample
from cosreg.samplers.target.layout import Layout, lay_out
from cosreg.samplers.variational.approximation import Approximation
from cosreg.samplers.variational.ascent import COARSE, FIRST_GAMMA, Ascent, ascend, draw
from cosreg.samplers.variational.general import approximate
from cosreg.samplers.variational.hyper import is_selected
from cosreg.samplers.variational.refinement import correct
from cosreg.samplers.variational.rough import resumed

STARTS = (FIRST_GAMMA, 0.1, 2.0)
_MANY = 4  # smooths; a start that is rougher or smoother in all of them then seldom ends higher
_BEFORE_CORRECTION = 0.3  # a tolerance for their bound, which leaves the fit within 0.1 sd
_TRIAL_CELLS = 1000
_RIVAL_GAP = 3.0  # a start whose bound is further below the best has no weight
_DISTINCT, _DISAGREEING = 0.3, 1.0  # gaps between optima, in posterior sds


def find_optima(
    layout: Layout, route: Plan, tolerance: float = 1e-6
) -> tuple[list[Ascent], list[str]]:
    """The best optimum, then any distinct one with nearly its bound; and any problems."""
    smooths = sum(bool(term.gamma_rate) for term in layout.terms)
    selected = any(is_selected(term.prior) for term in layout.terms)
    if smooths >= _MANY and not selected and route.method == "vb" and layout.regression.latent_name:
        ascent = resumed(layout, route).run(_BEFORE_CORRECTION)  # the correction joins its blocks
        return [ascent], _unfinished(ascent)
    starts = STARTS if smooths else STARTS[:1]
    ascents = [ascend(layout, route, starts[0]).run(max(tolerance, COARSE))]
    others: tuple[float, ...] = starts[1:]
    if others and ascents[0].refined:
        # With many rows the sums of Newton's step tell cheaply whether a start leads elsewhere.
        first, *rest = (ascents[0].q.restarted(gamma) for gamma in starts)
        others = tuple(
            g for g, q in zip(others, rest, strict=True) if _distance(first, q) > _DISTINCT
        )
    ascents += [ascend(layout, route, gamma).run(max(tolerance, COARSE)) for gamma in others]
    ascents.sort(key=lambda ascent: -ascent.bounds[-1])
    optima = [ascents[0].run(tolerance)]

    def is_rival(other: Ascent) -> bool:
        close = other.bounds[-1] > optima[0].bounds[-1] - _RIVAL_GAP
        return close and all(_distance(known.q, other.q) > _DISTINCT for known in optima)

    for other in ascents[1:]:
        if is_rival(other) and is_rival(other.run(tolerance)):
            optima.append(other)
    for optimum in optima:
        optimum.join()
    optima.sort(key=lambda ascent: -ascent.bounds[-1])
    problems = _unfinished(optima[0])
    apart = any(_distance(optima[0].q, other.q) > _DISAGREEING for other in optima[1:])
    if apart and not selected:  # a doubtful term has two optima
        problems.append("its starts disagree, ending at different curves that fit about as well")
    return optima, problems


def _unfinished(ascent: Ascent) -> list[str]:
    rising = f"the bound was still rising at the limit of {len(ascent.bounds)} sweeps"
    return [] if ascent.converged else [rising]


def _distance(one: Approximation, other: Approximation) -> float:
    """The root mean square gap between two fits, in posterior standard deviations."""
    squares = (other.eta - one.eta) ** 2 / (one.variance + 1e-300)
    return float(np.sqrt(_narrowing(one) * np.mean(squares)))


def _narrowing(q: Approximation) -> float:
    """The mean-field variance is too small by about the curvature over the latents' precision."""
    return float(np.abs(q.expectation.curvature).sum() / np.abs(q.expectation.precision).sum())


def sample_variational(regression: Regression, route: Plan, run: Run) -> Sample:
    layout, corrected = lay_out(regression), route.method == "vb"
    with one_blas_thread():
        cells = np.arange(layout.rows.cell[-1] + 1)
        few = layout.keep_cells(cells % (1 + len(cells) // _TRIAL_CELLS) == 0)
        # This compiles before the clock starts.
        approximate(few, 1.0, route.blocks or ()).sweep(accelerate=False)
        began = time.process_time()
        optima, problems = find_optima(layout, route)
        optima = optima if corrected else optima[:1]
        if corrected and regression.latent_name and not all([_correct(each) for each in optima]):  # noqa: C419
            problems.append("the correction of its bands did not settle")
        rng, shape = stream_for("draws", run.seed), (run.chains, run.draws)
        state = draw(optima[0].q, rng, shape, corrected)
        # Rival optima are parts of one posterior, with weights that their bounds estimate.
        odds = np.exp([optimum.bounds[-1] - optima[0].bounds[-1] for optimum in optima])
        source = rng.choice(len(optima), shape, p=odds / odds.sum())
        for index, rival in enumerate(optima[1:], 1):
            for field, values in zip(state, draw(rival.q, rng, shape, corrected), strict=True):
                field[source == index] = values[source == index]
    notes = {"independent": True, "elbo": optima[0].bounds, "problems": problems}
    notes |= {} if corrected else {"narrowing": _narrowing(optima[0].q)}
    return Sample(layout.name(state), time.process_time() - began, notes=notes)


def _correct(optimum: Ascent) -> bool:
    """In the narrow blocks, which are then joined again."""
    q, route = optimum.q, optimum.route
    q.split(route.blocks or ())
    return correct(q, joined=route.joined)
