"""One chain: its state, its generator, and its moves with what they have learnt."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numba
import numpy as np

from cosreg.models.basics.arrays import Draws, Indices
from cosreg.models.compiled.linking import compile_for
from cosreg.samplers.gaussian.surrogate import Surrogate, unseen
from cosreg.samplers.gaussian.whitening import new_whitening
from cosreg.samplers.mcmc.moves.base import Move, Shared
from cosreg.samplers.mcmc.moves.proposals import new_proposals
from cosreg.samplers.mcmc.sweep import run_sweeps
from cosreg.samplers.shapes.layout import ShapedLayout
from cosreg.samplers.target.layout import Arrays
from cosreg.samplers.target.loss import Screen, new_room, no_screen
from cosreg.samplers.target.problem import Likelihood, State
from cosreg.samplers.target.sums import Sums, new_sums

_UNSEEN = 1e-3  # standard errors; most cosines are smaller, and cost the passes nothing
_Layout = TypeVar("_Layout", bound=Arrays)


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

    def at(self, index: Any) -> "Trace":
        return Trace(self.states.at(index), {k: v[index] for k, v in self.statistics.items()})


class Chain(Generic[_Layout]):
    def __init__(
        self, layout: _Layout, rng: np.random.Generator, state: State, moves: list[Move]
    ) -> None:
        self.layout, self.rng, self.state = layout, rng, state
        self._own = moves
        self.surrogate, self._owed, cells = Surrogate(new_sums()), 0, layout.cells
        prior = layout.parameter_prior if isinstance(layout, ShapedLayout) else layout.prior
        self.shared = Shared(
            sums=new_sums(),
            surrogate=self.surrogate.sums,
            screen=no_screen(cells, layout.rows),
            whitening=new_whitening(prior, layout.pattern)._replace(work=np.zeros(cells.size)),
            proposals=new_proposals(state.hyper),
            loss=np.full(1, np.nan),
            room=new_room(cells, layout.rows),
            by_coefficient=np.empty((4, cells.size)),
        )
        self.set_extras([])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "compiled"}

    def set_extras(self, moves: list[Move]) -> None:
        """These follow the chain's own moves, in place of any earlier extras."""
        self.moves = [*self._own, *moves]
        if any(move.needs_sums for move in self.moves):
            sums = new_sums(self.layout.cells.dense, self.layout.pattern)
            self.shared = self.shared._replace(sums=sums)
        vars(self).pop("compiled", None)

    def adopt(self, surrogate: Surrogate, screen: Screen | None = None) -> None:
        self.surrogate, screen = surrogate, screen or no_screen(self.layout.cells, self.layout.rows)
        self.shared = self.shared._replace(surrogate=surrogate.sums, screen=screen)
        self.shared.whitening.factor[0] = self.shared.loss[0] = np.nan
        self.shared.room.unseen[:] = unseen(self.layout, surrogate, _UNSEEN)
        vars(self).pop("compiled", None)

    def kicks_needed(self) -> float:
        return sum(move.kicks_needed() for move in self.moves)

    def reshape(self, sums: Sums) -> None:
        """Go on under a loss that has changed, with these sums as its surrogate."""
        self.shared = self.shared._replace(surrogate=sums)
        self.shared.whitening.factor[0] = self.shared.loss[0] = np.nan

    def move_to(self, layout: _Layout, state: State) -> None:
        """Go on from another state, or with other values in the rows."""
        if layout is not self.layout:
            self.shared.sums.square[:] = -1
        self.layout, self.state, self.shared.loss[0] = layout, state, np.nan

    def advance(self, count: int, thinning: float = 1, tuning: bool = False) -> Trace:
        """`count` draws, `thinning` sweeps apart on average. Splitting a count changes nothing."""
        states, acceptance = self.layout.new_state(count), np.zeros((count, len(self.moves)))
        tenths = self._owed + round(10 * thinning) * np.arange(count + 1)
        self._owed = int(tenths[-1] % 10)
        likelihood, settings, addresses = self.compiled
        given = self.rng, self.layout.problem(likelihood), self.shared, self.state, tuning
        run_sweeps(*given, settings, addresses, states, acceptance, np.diff(tenths // 10))
        rates = zip(self.moves, acceptance.T, strict=True)
        return Trace(states, {move.statistic: rate for move, rate in rates if move.statistic})

    def compile(self) -> None:
        if "compiled" not in vars(self):
            self.advance(0)

    @cached_property
    def compiled(self) -> tuple[Likelihood, Any, Indices]:
        """With the moves' settings and addresses. It holds in this process only."""
        problem = self.layout.problem()
        types = tuple(map(numba.typeof, (self.rng, problem, self.shared, self.state, True)))
        settings = tuple(move.settings(self.layout, self.surrogate) for move in self.moves)
        steps: list[Any] = [move.step for move in self.moves]
        addresses = [  # a move is compiled for each type of its settings
            compile_for(step.inner, (*types, numba.typeof(given)))[0]
            for step, given in zip(steps, settings, strict=True)
        ]
        tilt, pivot = self.surrogate.tilt, float(self.surrogate.scale or 1)
        return problem.likelihood._replace(tilt=tilt, pivot=pivot), settings, np.array(addresses)
