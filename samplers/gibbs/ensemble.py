"""The chains of one posterior, and what they learn together during tuning."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosreg.samplers.gibbs.chain import Chain, Trace
from cosreg.samplers.gibbs.starts import dispersed_start, start_near
from cosreg.samplers.gibbs.sweep import general_sweep, gibbs_moves, plain_sweep
from cosreg.samplers.gibbs.thinning import choose_thinning
from cosreg.samplers.kernels.problem import State
from cosreg.samplers.layout import Layout
from cosreg.samplers.mixing import convergence_table
from cosreg.samplers.monitored import monitored
from cosreg.samplers.moves.base import Move
from cosreg.samplers.moves.groups import Groups
from cosreg.samplers.sample import Sample
from cosreg.samplers.screening import distances
from cosreg.samplers.surrogate import fit_surrogate
from cosreg.samplers.variational.ascent import draw, rough_fit

_ROUGH_DRAWS = 200
# In passes over the rows, by the moves' own count and never by the clock.
_REFIT_PAYS = 0.25  # in each sweep's kicks; thousands of sweeps follow
_POOR = 8.0
_GROUPS_PAY = 5.0
_GIBBS_PAYS = 30.0  # about what the latents and X'WX cost
_STUCK = 200.0
_MOST_MISSES = 0.03  # the share of draws that may lie outside the screen


class Ensemble:
    def __init__(self, chains: list[Chain[Layout]]) -> None:
        self.chains, self.seconds, self.thinning = chains, 0.0, 0.0
        self._history: list[Trace] = []
        self._reviewed = False

    @classmethod
    def start(
        cls, layout: Layout, rngs: Sequence[np.random.Generator], scale_varies: bool = False
    ) -> "Ensemble":
        """A normal likelihood takes the Gibbs sweep alone. The others start from a rough fit.

        `scale_varies` says that something other than these chains will set the scale.
        """

        def plain() -> "Ensemble":
            return cls(
                [
                    Chain(layout, rng, dispersed_start(rng, layout), plain_sweep(layout))
                    for rng in rngs
                ]
            )

        if layout.regression.mixture and not layout.regression.latent_name:
            return plain()
        regression = layout.regression
        vague = replace(
            regression, scale_prior=regression.family.default_scale_prior(regression.unit, 2)
        )
        q = rough_fit(replace(layout, regression=vague) if scale_varies else layout)
        if not q.settled and gibbs_moves(layout):  # no quadratic is near this loss
            return plain()
        draws = draw(q, np.random.default_rng(0), (_ROUGH_DRAWS,), corrected=True)
        surrogate = fit_surrogate(layout, draws, q.variance)
        chains = [
            Chain(layout, rng, start_near(rng, layout, surrogate, draws), general_sweep(layout))
            for rng in rngs
        ]
        for chain in chains:
            chain.adopt(surrogate)
        return cls(chains)

    @property
    def layout(self) -> Layout:
        return self.chains[0].layout

    def remember(self, trace: Trace) -> None:
        self._history.append(trace)

    def recent(self) -> State:
        """The later half of the tuning draws, by chain."""
        pieces = [trace.states for trace in self._history] or [
            self.layout.new_state(len(self.chains), 0)
        ]
        states = State(*(np.concatenate(field, axis=1) for field in zip(*pieces, strict=True)))
        return states.at(np.s_[:, states.scale.shape[1] // 2 :])

    def review(self) -> None:
        """Where the chains have had to work hard, fit the surrogate again and add other moves."""
        efforts = [sum(move.effort() for move in chain.moves) for chain in self.chains]
        if not any(efforts):
            return
        layout, screen = self.layout, self.chains[0].surrogate.screen
        draws = State(*(np.concatenate(field) for field in self.recent()))
        missed = screen.limit and np.mean(distances(screen, draws.coefficients) > screen.limit)
        share = len(self.chains[0].surrogate.nearest.rows.y) / len(layout.rows.y)
        if (
            (max(efforts) - 1) * share > _REFIT_PAYS
            or max(efforts) > _POOR
            or missed > _MOST_MISSES
        ):
            surrogate = fit_surrogate(layout, draws)
            for chain in self.chains:
                chain.adopt(surrogate)
        # The first effort is that of the rough fit's surrogate, which has just been replaced.
        effort = np.median(efforts) * share if self._reviewed else 0
        grouped = layout.cells.size > layout.cells.dense and effort > _GROUPS_PAY
        self._reviewed = True
        stuck = max(efforts) > _STUCK
        for chain in self.chains:
            extras: list[Move] = (
                [Groups()] if grouped and not layout.regression.family.stacked else []
            )
            chain.set_extras(
                extras + (gibbs_moves(layout) if effort > _GIBBS_PAYS or stuck else [])
            )

    def settle(self) -> None:
        if not self.thinning:
            self.thinning, self._history = choose_thinning(self.layout, self.recent()), []

    def sample(self, trace: Trace) -> Sample:
        draws, notes = self.layout.name(trace.states), {"sweeps_per_draw": self.thinning}
        table = convergence_table(monitored(self.layout.regression, draws))
        return Sample(draws, self.seconds, trace.statistics, notes, table)
