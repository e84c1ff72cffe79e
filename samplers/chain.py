"""One chain of the tuned sweep: its start, and what it learns while tuning."""

from collections.abc import Sequence

import numpy as np

from cosreg.models import robust
from cosreg.samplers.layout import Layout, State
from cosreg.samplers.leaps import fit_stand_in, no_stand_in
from cosreg.samplers.smoothness import new_proposals
from cosreg.samplers.sums import new_sums
from cosreg.samplers.sweep import run_sweeps

MOST_SWEEPS = 25
_FIRST_FIT = 60  # tuning draws before the stand-in is first fitted; again each time they double


class Chain:
    def __init__(
        self, layout: Layout, rng: np.random.Generator, state: State | None = None
    ) -> None:
        self.layout, self.rng = layout, rng
        self.state = state or dispersed_start(rng, layout)
        self.proposals = new_proposals(self.state)
        self.stand_in = no_stand_in()
        self.sums = new_sums(layout.cells)
        self._history: list[State] = []
        self._tuned, self._next_fit = 0, _FIRST_FIT

    def draw(self, count: int, sweeps: int = 1) -> State:
        """`count` draws, each after so many sweeps."""
        return self._run(count, sweeps, tuning=False)

    def tune(self, count: int) -> None:
        """`count` sweeps that adapt. Splitting them over several calls changes nothing."""
        while count:
            piece = min(count, self._next_fit - self._tuned)
            trace, dense = self._run(piece, 1, tuning=True), self.layout.cells.dense
            self._history.append(trace._replace(coefficients=trace.coefficients[:, :dense].copy()))
            count, self._tuned = count - piece, self._tuned + piece
            if self._tuned == self._next_fit:
                self._next_fit *= 2
                if self.layout.likelihood.has_latents and dense == self.layout.cells.size:
                    recent = slice(self._tuned // 2, None, self._tuned // _FIRST_FIT)
                    draws = State(*(field[recent] for field in self.history()))
                    self.stand_in = fit_stand_in(self.layout, draws, self.stand_in)

    def history(self) -> State:
        """The tuning draws, without the tail."""
        return end_to_end(self._history or [self.layout.new_state(0)])

    def _run(self, count: int, sweeps: int, *, tuning: bool) -> State:
        layout, trace = self.layout, self.layout.new_state(count)
        problem = layout.cells, layout.rows, layout.likelihood, layout.prior
        learnt = self.proposals, self.stand_in
        run_sweeps(self.rng, *problem, *learnt, self.sums, self.state, tuning, sweeps, trace)
        return trace


def end_to_end(traces: Sequence[State]) -> State:
    return State(*(np.concatenate(field) for field in zip(*traces, strict=True)))


def side_by_side(traces: Sequence[State]) -> State:
    return State(*(np.stack(field) for field in zip(*traces, strict=True)))


def dispersed_start(rng: np.random.Generator, layout: Layout) -> State:
    """A random straight fit, about as far from the data as the data is wide."""
    regression, prior, state = layout.regression, layout.prior, layout.new_state()
    power = regression.family.scale_power
    unit = robust.spread(regression.y, regression.weights) if power else 1.0
    linear = regression.predictors.linear @ regression.beta_prior.root
    reach = np.sqrt(np.sum(linear**2) / len(linear)) or 1.0
    state.coefficients[layout.span(-1)] = rng.normal(size=linear.shape[1]) * min(unit / reach, 1)
    shape, rate, gamma_rate = prior.smoothness.T
    state.smoothness[:, 0] = np.log(rate / shape) + rng.uniform(-1, 2, len(shape))
    state.smoothness[:, 1] = -np.log(gamma_rate) + rng.uniform(-1.5, 0.5, len(shape))
    if regression.scale_prior:
        state.scale[0] = unit**power * np.exp(rng.uniform(-2, 0.5))
    return state


def sweeps_per_draw(tuning: State) -> int:
    """How many sweeps make the kept draws nearly independent, judged from chains of tuning draws.

    Latents slow a chain by a factor that depends on the family, the level and the data. Thinning
    by that factor lets one default number of draws converge for all of them.
    """
    chains, count = tuning.scale.shape[:2]
    if count < 100:
        return 1
    parts = tuning.coefficients, tuning.smoothness, np.log(tuning.scale)
    values = np.concatenate([part.reshape(chains, count, -1) for part in parts], axis=-1)
    values = values[:, count // 3 :]
    variance = values.var(axis=(0, 1))
    values, variance = values[..., variance > 0], variance[variance > 0]
    for sweeps in range(1, MOST_SWEEPS):
        # Two kept draws apart, so that a slow component is not hidden by a fast one.
        jumps = values[:, 2 * sweeps :] - values[:, : -2 * sweeps]
        if np.max(1 - np.mean(jumps**2, axis=(0, 1)) / (2 * variance), initial=0) < 0.25:
            return sweeps
    return MOST_SWEEPS
