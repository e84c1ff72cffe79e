"""method="vb" and method="meanfield": ascent from several starts, and draws from the result."""

import time
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from cosreg.models.regression import Regression
from cosreg.samplers.layout import Layout, State, lay_out
from cosreg.samplers.sample import Run, Sample
from cosreg.samplers.variational.approximation import Approximation
from cosreg.samplers.variational.correction import correct

MOST_SWEEPS = 500
STARTS = (0.5, 0.1, 2.0)  # of gamma
_PLAIN_SWEEPS = 3  # until the residuals are small, a move would take the signal for noise
_RIVAL_GAP = 3.0  # a start whose bound is further below the best has no weight


@dataclass
class Ascent:
    q: Approximation
    bounds: list[float]
    converged: bool = False

    def run(self, tolerance: float) -> "Ascent":
        self.converged = False
        while not self.converged and len(self.bounds) < MOST_SWEEPS:
            self.bounds.append(self.q.sweep(accelerate=len(self.bounds) >= _PLAIN_SWEEPS))
            settled = np.ptp(self.bounds[-3:]) < tolerance + 1e-13 * abs(self.bounds[-1])
            self.converged = bool(len(self.bounds) > _PLAIN_SWEEPS + 2 and settled)
        return self


def variational_layout(regression: Regression) -> Layout:
    """The bound takes any weights, so no row is repeated for its weight."""
    return lay_out(regression, regression.likelihood_rows())


def best_ascent(layout: Layout, tolerance: float = 1e-6) -> tuple[Ascent, list[str]]:
    """The start that reaches the highest bound, and any problems."""
    starts = STARTS if any(term.gamma_rate for term in layout.terms) else STARTS[:1]
    ascents = [
        Ascent(Approximation(layout, gamma), []).run(max(tolerance, 0.01)) for gamma in starts
    ]
    best = max(ascents, key=lambda ascent: ascent.bounds[-1]).run(tolerance)
    problems = (
        []
        if best.converged
        else [f"the bound was still rising at the limit of {MOST_SWEEPS} sweeps"]
    )

    # The mean-field variance is too small by about the curvature over the latents' precision.
    narrowing = best.q.expectation.curvature.sum() / best.q.expectation.precision.sum()

    def differs(other: Ascent) -> bool:
        gap = narrowing * np.mean((other.q.eta - best.q.eta) ** 2 / (best.q.variance + 1e-300))
        return bool(gap > 0.5 and other.bounds[-1] > best.bounds[-1] - _RIVAL_GAP)

    if any(differs(other) and differs(other.run(tolerance)) for other in ascents):
        problems.append(
            "its starts disagree, ending at different curves that fit about equally well"
        )
    return best, problems


def sample_vb(regression: Regression, run: Run) -> Sample:
    return _sample(regression, run, corrected=True)


def sample_meanfield(regression: Regression, run: Run) -> Sample:
    return _sample(regression, run, corrected=False)


def _sample(regression: Regression, run: Run, *, corrected: bool) -> Sample:
    layout = variational_layout(regression)
    with threadpool_limits(1, user_api="blas"):
        Approximation(layout, 1.0).sweep(accelerate=False)  # compiles before the clock starts
        began = time.process_time()
        ascent, problems = best_ascent(layout)
        if corrected and not correct(ascent.q):
            problems.append("the correction of its bands did not settle")
        state = draw(ascent.q, np.random.default_rng(run.seed), (run.chains, run.draws), corrected)
    notes = {"independent": True, "elbo": ascent.bounds, "problems": problems}
    return Sample(layout.name(state), time.process_time() - began, notes=notes)


def draw(
    q: Approximation, rng: np.random.Generator, shape: tuple[int, ...], corrected: bool = False
) -> State:
    state = q.layout.new_state(*shape)
    state.coefficients[:] = q.mean + q.gaussian.deviations(rng, shape)
    for index, term in enumerate(q.terms):
        state.smoothness[..., index, 0] = np.log(
            term.tau2.rate / rng.gamma(term.tau2.shape, size=shape)
        )
        if term.psi:
            psi = rng.normal(term.psi.mu, np.sqrt(term.psi.v), shape)
            state.smoothness[..., index, 1] = np.log(np.abs(psi))
    if q.scale and q.scale_prior:
        count, power = q.scale.shape, q.family.scale_power
        if corrected:  # latents and cosines swell the shape without adding information
            informing = (
                q.layout.likelihood.total_weight / power if power else q.layout.prior.bounds[0] / 2
            )
            count = q.scale_prior.shape + informing
        state.scale[..., 0] = count / q.scale.precision / rng.gamma(count, size=shape)
    return state
