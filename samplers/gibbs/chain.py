"""One chain: its state, its generator, and its moves with what they have learnt."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cosreg.models.arrays import Draws, Indices
from cosreg.models.compiled.indirect import address_of
from cosreg.samplers.gibbs.sweep import plan_sweep, run_sweeps
from cosreg.samplers.kernels.problem import Likelihood, State
from cosreg.samplers.kernels.smoothness import new_proposals
from cosreg.samplers.kernels.sums import new_sums
from cosreg.samplers.layout import Layout
from cosreg.samplers.moves.base import Move, Shared


class Trace(NamedTuple):
    states: State
    statistics: Draws

    @classmethod
    def join(cls, traces: Sequence["Trace"], how: Any = np.concatenate) -> "Trace":
        """End to end, or side by side with np.stack."""
        fields = zip(*(trace.states for trace in traces), strict=True)
        names = [name for name in traces[0].statistics if all(name in t.statistics for t in traces)]
        statistics = {name: how([trace.statistics[name] for trace in traces]) for name in names}
        return cls(State(*map(how, fields)), statistics)


class Chain:
    def __init__(
        self,
        layout: Layout,
        rng: np.random.Generator,
        state: State | None = None,
        moves: list[Move] | None = None,
    ) -> None:
        self.layout, self.rng = layout, rng
        self.state = state or dispersed_start(rng, layout)
        self.moves = moves or plan_sweep(layout)
        self.shared = Shared(new_sums(layout.cells), new_proposals(self.state), np.zeros(1))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    def advance(self, count: int, thinning: int = 1, tuning: bool = False) -> Trace:
        """`count` draws, each after `thinning` sweeps. Splitting a count changes nothing."""
        states, acceptance = self.layout.new_state(count), np.zeros((count, len(self.moves)))
        likelihood, settings, addresses, repeats = self._compiled
        given = self.rng, self.layout.problem(likelihood), self.shared, self.state, tuning
        run_sweeps(given, settings, addresses, repeats, states, acceptance, thinning)
        rates = zip(self.moves, acceptance.T, strict=True)
        return Trace(states, {m.statistic: rate for m, rate in rates if m.statistic and m.repeats})

    def adapt(self, draws: State) -> None:
        for move in self.moves:
            move.adapt(self.layout, draws)
        vars(self).pop("_compiled", None)

    @cached_property
    def _compiled(self) -> tuple[Likelihood, Any, Indices, Indices]:
        """With the moves' settings, addresses and repeats. It holds in this process only."""
        problem = self.layout.problem()
        given = self.rng, problem, self.shared, self.state, True
        settings = tuple(move.settings(self.layout) for move in self.moves)
        addresses = [
            address_of(move.step, *given, own) if move.repeats else 0
            for move, own in zip(self.moves, settings, strict=True)
        ]
        repeats = np.array([move.repeats for move in self.moves])
        return problem.likelihood, settings, np.array(addresses), repeats


def dispersed_start(rng: np.random.Generator, layout: Layout) -> State:
    """A random straight fit, about as far from the data as the data is wide."""
    regression, prior, state = layout.regression, layout.prior, layout.new_state()
    unit = regression.unit
    linear = regression.covariates.linear @ regression.beta_prior.root
    reach = np.sqrt(np.sum(linear**2) / len(linear)) or 1.0
    state.coefficients[layout.span(-1)] = rng.normal(size=linear.shape[1]) * min(unit / reach, 1)
    shape, rate, gamma_rate = prior.smoothness.T
    state.smoothness[:, 0] = np.log(rate / shape) + rng.uniform(-1, 2, len(shape))
    state.smoothness[:, 1] = -np.log(gamma_rate) + rng.uniform(-1.5, 0.5, len(shape))
    if regression.scale_prior:
        state.scale[0] = regression.family.scale.of_width(unit) * np.exp(rng.uniform(-2, 0.5))
    return state
