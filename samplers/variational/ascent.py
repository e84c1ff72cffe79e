"""Coordinate ascent from one start, and draws from where it ends."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from cosreg.samplers.gaussian.factor import ROUGH
from cosreg.samplers.planning.plan import PILOT, Plan, plan
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.problem import State
from cosreg.samplers.variational.approximation import Approximation
from cosreg.samplers.variational.general import approximate
from cosreg.samplers.variational.refinement import correct, refine
from cosreg.samplers.variational.subsample import subsamples

MOST_SWEEPS = 500
FIRST_GAMMA = 0.5
_PLAIN_SWEEPS = 3  # until the residuals are small, a move would take the signal for noise
COARSE = 0.01  # a tolerance for the bound, by which to compare starts
_JOINED = 0.05  # the same, for the dear sweeps after blocks are joined
_MOST_DRAWN = 1_000_000  # numbers at a time, for memory


@dataclass
class Ascent:
    q: Approximation
    route: Plan
    refined: bool = False
    """Whether q began within about a posterior sd of the optimum."""
    bounds: list[float] = field(default_factory=list)
    converged: bool = False

    def run(self, tolerance: float) -> "Ascent":
        """Blocks lose far more of the bound than a tight tolerance, which then holds for each."""
        q, plain, done = self.q, 0 if self.refined else _PLAIN_SWEEPS, len(self.bounds)
        if q.blocks:
            tolerance = max(tolerance, COARSE) * len(q.blocks)
        elif self.refined:
            tolerance = max(tolerance, COARSE / 2)
        while True:
            enough = len(self.bounds) > plain + 2
            self.converged = bool(enough and np.ptp(self.bounds[-3:]) < tolerance + q.rounding)
            if self.converged or len(self.bounds) >= MOST_SWEEPS:
                break
            self.bounds.append(q.sweep(accelerate=len(self.bounds) >= plain))
        if q.pooled and not self.refined and len(self.bounds) > done:
            q.update_covariance()
        return self

    def join(self) -> None:
        """Go on in blocks as wide as can be afforded, for as long as that gains much."""
        q = self.q
        if not q.join(self.route.joined or ()):
            return
        q.expectation = q.expect(q.eta)
        for index in range(MOST_SWEEPS - len(self.bounds)):
            self.bounds.append(q.sweep(accelerate=index > 0))
            if self.bounds[-1] - self.bounds[-2] < _JOINED:
                break
        if q.pooled:
            q.update_covariance()


def _begin(layout: Layout, route: Plan, gamma: float) -> Ascent:
    q = approximate(layout, gamma, route.blocks or ())
    q.least_share = ROUGH * (route.method == "pilot")
    return Ascent(q, route)


def _subsamples(layout: Layout, route: Plan) -> Iterable[Layout]:
    return map(layout.keep_cells, subsamples(layout)) if route.subsample else ()


def ascend(layout: Layout, route: Plan, gamma: float) -> Ascent:
    """An ascent from one start. With many rows a subsample has taken it nearly to the top."""
    for part in _subsamples(layout, route):
        if q := refine(_begin(part, route, gamma).run(3.0).q, layout, gamma, 0.6, corrected=False):
            return Ascent(q, route, refined=True)
    return _begin(layout, route, gamma)


def rough_fit(layout: Layout, wanted: Plan = PILOT) -> Approximation:
    """A quick fit with about the posterior's mean and spread, from which chains can start."""
    route = plan(layout.regression, wanted)

    def fit(part: Layout) -> Approximation:
        q = _begin(part, route, FIRST_GAMMA).run(0.5).q
        q.settled = correct(q, tolerance=0.3)
        return q

    for part in _subsamples(layout, route):
        if q := refine(fit(part), layout, FIRST_GAMMA, 0.8, corrected=True):
            return q
    return fit(layout)


def draw(
    q: Approximation, rng: np.random.Generator, shape: tuple[int, ...], corrected: bool = True
) -> State:
    state = q.layout.new_state(*shape)
    flat = state.coefficients.reshape(math.prod(shape), len(q.mean))
    for part in np.array_split(flat, 1 + flat.size // _MOST_DRAWN):
        part[:] = q.mean + q.gaussian.deviations(rng, part.shape[:1])
    for index, term in enumerate(q.terms):
        state.hyper[..., index, : q.layout.prior.free[index]] = term.draw(rng, shape)
    if q.scale and q.scale_prior:
        count, power = q.scale.shape, q.family.scale.power
        if corrected and not q.layout.scale_in_loss:
            # Latents and cosines swell the shape without adding information.
            informing = q.count / power if power else q.layout.prior.bounds[0] / 2
            count = q.scale_prior.shape + informing
        state.scale[..., 0] = count / q.scale.precision / rng.gamma(count, size=shape)
    return state
