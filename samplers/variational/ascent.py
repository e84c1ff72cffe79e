"""method="vb" and method="meanfield": ascent from several starts, and draws from the result."""

import math
import time
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from cosreg.models.regression import Regression
from cosreg.models.streams import stream_for
from cosreg.samplers.kernels.problem import State
from cosreg.samplers.sample import Run, Sample
from cosreg.samplers.target.layout import Layout, lay_out
from cosreg.samplers.variational.approximation import Approximation, is_selected
from cosreg.samplers.variational.correction import correct
from cosreg.samplers.variational.general import approximate
from cosreg.samplers.variational.refinement import refine
from cosreg.samplers.variational.subsample import keep_cells, subsamples

MOST_SWEEPS = 500
STARTS = (0.5, 0.1, 2.0)  # of gamma
_PLAIN_SWEEPS = 3  # until the residuals are small, a move would take the signal for noise
_COARSE = 0.01  # a tolerance for the bound, by which to compare starts
_JOINED = 0.05  # the same, for the dear sweeps after blocks are joined
_MOST_DRAWN = 1_000_000  # numbers at a time, for memory
_TRIAL_CELLS = 1000
_RIVAL_GAP = 3.0  # a start whose bound is further below the best has no weight
_DISTINCT, _DISAGREEING = 0.3, 1.0  # gaps between optima, in posterior sds


@dataclass
class Ascent:
    q: Approximation
    bounds: list[float]
    converged: bool = False
    refined: bool = False
    """Whether q began within about a posterior sd of the optimum."""

    def run(self, tolerance: float) -> "Ascent":
        """Blocks lose far more of the bound than a tight tolerance, which then holds for each."""
        q, plain, done = self.q, 0 if self.refined else _PLAIN_SWEEPS, len(self.bounds)
        if q.partition:
            tolerance = max(tolerance, _COARSE) * len(q.partition.groups)
        elif self.refined:
            tolerance = max(tolerance, _COARSE / 2)
        while True:
            enough = len(self.bounds) > plain + 2
            self.converged = bool(enough and np.ptp(self.bounds[-3:]) < tolerance + q.rounding)
            if self.converged or len(self.bounds) >= MOST_SWEEPS:
                break
            self.bounds.append(q.sweep(accelerate=len(self.bounds) >= plain))
        if q.pooled and not self.refined and len(self.bounds) > done:
            q.variance = q.row_variance()
        return self

    def join(self) -> None:
        """Go on in blocks as wide as can be afforded, for as long as that gains much."""
        q, narrow = self.q, self.q.partition
        if q.join().partition is narrow:
            return
        q.expectation = q.expect(q.eta)
        for index in range(MOST_SWEEPS - len(self.bounds)):
            self.bounds.append(q.sweep(accelerate=index > 0))
            if self.bounds[-1] - self.bounds[-2] < _JOINED:
                break
        if q.pooled:
            q.variance = q.row_variance()


def rough_fit(layout: Layout) -> Approximation:
    """A quick fit with about the posterior's mean and spread, from which chains can start."""

    def fit(part: Layout) -> Approximation:
        q = Ascent(approximate(part, STARTS[0]).split(), []).run(0.5).q
        q.settled = correct(q, tolerance=0.3)
        return q

    for part in subsamples(layout):
        if q := refine(fit(part), layout, STARTS[0], 0.8, corrected=True):
            return q
    return fit(layout)


def ascend(layout: Layout, gamma: float) -> Ascent:
    """An ascent from one start. With many rows a subsample has taken it nearly to the top."""
    for part in subsamples(layout):
        coarse = Ascent(approximate(part, gamma).split(), []).run(3.0).q
        if q := refine(coarse, layout, gamma, 0.6, corrected=False):
            return Ascent(q, [], refined=True)
    return Ascent(approximate(layout, gamma).split(), [])


def find_optima(layout: Layout, tolerance: float = 1e-6) -> tuple[list[Ascent], list[str]]:
    """The best optimum, then any distinct one with nearly its bound; and any problems."""
    starts = STARTS if any(term.gamma_rate for term in layout.terms) else STARTS[:1]
    ascents = [ascend(layout, starts[0]).run(max(tolerance, _COARSE))]
    others: tuple[float, ...] = starts[1:]
    if others and ascents[0].refined:
        # With many rows the sums of Newton's step tell cheaply whether a start leads elsewhere.
        first, *rest = (ascents[0].q.restarted(gamma) for gamma in starts)
        others = tuple(
            g for g, q in zip(others, rest, strict=True) if _distance(first, q) > _DISTINCT
        )
    ascents += [ascend(layout, gamma).run(max(tolerance, _COARSE)) for gamma in others]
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
    problems = []
    if not optima[0].converged:
        problems.append(f"the bound was still rising at the limit of {MOST_SWEEPS} sweeps")
    apart = any(_distance(optima[0].q, other.q) > _DISAGREEING for other in optima[1:])
    if apart and not any(map(is_selected, layout.terms)):  # a doubtful term has two optima
        problems.append("its starts disagree, ending at different curves that fit about as well")
    return optima, problems


def _distance(one: Approximation, other: Approximation) -> float:
    """The root mean square gap between two fits, in posterior standard deviations."""
    squares = (other.eta - one.eta) ** 2 / (one.variance + 1e-300)
    return float(np.sqrt(_narrowing(one) * np.mean(squares)))


def _narrowing(q: Approximation) -> float:
    """The mean-field variance is too small by about the curvature over the latents' precision."""
    return float(q.expectation.curvature.sum() / q.expectation.precision.sum())


def sample_vb(regression: Regression, run: Run) -> Sample:
    return _sample(regression, run, corrected=True)


def sample_meanfield(regression: Regression, run: Run) -> Sample:
    return _sample(regression, run, corrected=False)


def _sample(regression: Regression, run: Run, *, corrected: bool) -> Sample:
    layout = lay_out(regression)
    with threadpool_limits(1, user_api="blas"):
        cells = np.arange(layout.rows.cell[-1] + 1)
        few = keep_cells(layout, cells % (1 + len(cells) // _TRIAL_CELLS) == 0)
        approximate(few, 1.0).split().sweep(accelerate=False)  # compiles before the clock starts
        began = time.process_time()
        optima, problems = find_optima(layout)
        optima = optima if corrected else optima[:1]
        if corrected and not all([correct(optimum.q) for optimum in optima]):  # noqa: C419
            problems.append("the correction of its bands did not settle")
        for optimum in optima:
            optimum.q.join()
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


def draw(
    q: Approximation, rng: np.random.Generator, shape: tuple[int, ...], corrected: bool = False
) -> State:
    state = q.layout.new_state(*shape)
    flat = state.coefficients.reshape(math.prod(shape), len(q.mean))
    for part in np.array_split(flat, 1 + flat.size // _MOST_DRAWN):
        part[:] = q.mean + q.gaussian.deviations(rng, part.shape[:1])
    for index, term in enumerate(q.terms):
        state.smoothness[..., index, 0] = np.log(
            term.tau2.rate / rng.gamma(term.tau2.shape, size=shape)
        )
        for place, psi in enumerate(term.psis, 1):
            state.smoothness[..., index, place] = np.log(
                np.abs(rng.normal(psi.mu, np.sqrt(psi.v), shape))
            )
        for place, (mean, variance) in enumerate(zip(term.phi, term.phi_variance, strict=True), 1):
            state.smoothness[..., index, place] = rng.normal(mean, np.sqrt(variance), shape)
    if q.scale and q.scale_prior:
        count, power = q.scale.shape, q.family.scale.power
        if (
            corrected and not q.layout.scale_in_loss
        ):  # latents and cosines swell the shape without adding information
            informing = q.count / power if power else q.layout.prior.bounds[0] / 2
            count = q.scale_prior.shape + informing
        state.scale[..., 0] = count / q.scale.precision / rng.gamma(count, size=shape)
    return state
