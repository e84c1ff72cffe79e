"""The chains of one posterior, and what they learn together during tuning."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosreg.samplers.kernels.problem import State
from cosreg.samplers.mcmc.chain import Chain, Trace
from cosreg.samplers.mcmc.starts import dispersed_start, start_near
from cosreg.samplers.mcmc.sweep import extra_moves, general_sweep, gibbs_moves, plain_sweep
from cosreg.samplers.mcmc.thinning import choose_thinning
from cosreg.samplers.mcmc.work import Work
from cosreg.samplers.mixing import convergence_table
from cosreg.samplers.monitored import monitored
from cosreg.samplers.sample import Sample
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.screening import all_rows, distances, no_screen
from cosreg.samplers.target.shapes.layout import ShapedLayout
from cosreg.samplers.target.shapes.metric import fit_knees, fit_metric
from cosreg.samplers.target.shapes.start import start_shapes
from cosreg.samplers.target.surrogate import Surrogate, fit_surrogate
from cosreg.samplers.variational.approximation import Approximation
from cosreg.samplers.variational.ascent import draw, rough_fit

_ROUGH_DRAWS = 200
_REFIT_KICKS = 0.125  # over all rows, in each of the thousands of sweeps that follow
_POOR_KICKS = 3.5
_MOST_MISSES = 0.03  # the share of draws that may lie outside the screen


class Ensemble:
    def __init__(self, chains: list[Chain[Layout]]) -> None:
        self.chains, self.seconds, self.thinning = chains, 0.0, 0.0
        self._history: list[Trace] = []
        self._reviewed = False

    @classmethod
    def by_latents(cls, layout: Layout, rngs: Sequence[np.random.Generator]) -> "Ensemble":
        """Chains of the Gibbs sweep alone."""
        chains = [Chain(layout, r, dispersed_start(r, layout), plain_sweep(layout)) for r in rngs]
        if not layout.regression.latent_name and len(chains) > 1:  # all would form the same sums
            first = Chain(layout, np.random.default_rng(0), layout.new_state(), plain_sweep(layout))
            first.advance(1)
            for chain in chains:
                chain.shared = chain.shared._replace(sums=first.shared.sums)
        return cls(chains)

    @classmethod
    def start(
        cls,
        layout: Layout,
        rngs: Sequence[np.random.Generator],
        scale_varies: bool = False,
        rough: Approximation | None = None,
    ) -> "Ensemble":
        """With the set of moves that costs less. The general ones start from a rough fit.

        `scale_varies` says that something other than these chains will set the scale.
        """
        regression = layout.regression
        if gibbs_moves(layout) and (regression.quadratic or Work(layout).favours_latents()):
            return cls.by_latents(layout, rngs)
        linear = layout.linear if isinstance(layout, ShapedLayout) else layout
        vague = replace(
            regression, scale_prior=regression.family.scale.default_prior(regression.unit, 2)
        )
        q = rough or rough_fit(replace(layout, regression=vague) if scale_varies else linear)
        if not q.settled and gibbs_moves(layout):  # no quadratic is near this loss
            return cls.by_latents(layout, rngs)
        draws = draw(q, np.random.default_rng(0), (_ROUGH_DRAWS,), corrected=True)
        surrogate = fit_surrogate(linear, draws, q.covariance)
        if isinstance(layout, ShapedLayout):
            layout, states = start_shapes(layout, rngs, surrogate.sums, draws)
        else:
            states = [start_near(rng, layout, surrogate, draws) for rng in rngs]
        starts = zip(rngs, states, strict=True)
        ensemble = cls([Chain(layout, *start, general_sweep(layout)) for start in starts])
        ensemble._adopt(surrogate)
        return ensemble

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
        """Fit a poor surrogate again. Other moves join the sweep if they cost less than it does."""
        if isinstance(self.layout, ShapedLayout):
            self._review_shapes(self.layout)
            return
        kicks = [sum(move.kicks_needed() for move in chain.moves) for chain in self.chains]
        if not any(kicks):
            return
        layout, surrogate, work = self.layout, self.chains[0].surrogate, Work(self.layout)
        screen, share = surrogate.screen, len(surrogate.nearest.rows.y) / len(layout.rows.y)
        draws = State(*(np.concatenate(field) for field in self.recent()))
        missed = screen.limit and np.mean(distances(screen, draws.coefficients) > screen.limit)
        if max(kicks) > min(_REFIT_KICKS / (share + 1e-9), _POOR_KICKS) or missed > _MOST_MISSES:
            self._adopt(fit_surrogate(layout, draws))
        # The first count is that of the rough fit's surrogate, which has just been replaced.
        cost = work.path(kicks, share)
        cost, self._reviewed = cost if self._reviewed or cost == np.inf else 0, True
        for chain in self.chains:
            chain.set_extras(extra_moves(layout, cost))

    def _review_shapes(self, layout: ShapedLayout) -> None:
        """Fit the slopes' coordinates, the surrogate and the metric again."""
        states = [chain.state for chain in self.chains] + [trace.states for trace in self._history]
        fit_knees(layout, self.recent(), states)
        draws = State(*(np.concatenate(field) for field in self.recent()))
        draws = draws.at(np.arange(0, len(draws.scale), max(len(draws.scale) // _ROUGH_DRAWS, 1)))
        surrogate = fit_surrogate(layout.linear, draws)
        points = draws.coefficients[:, layout.curves.stored]
        layout = fit_metric(layout, surrogate.sums, points, draws)
        for chain in self.chains:
            chain.layout = layout
        self._adopt(surrogate)

    def _adopt(self, surrogate: Surrogate) -> None:
        layout = self.layout
        if isinstance(layout, ShapedLayout):  # a screen needs coefficients that are about normal
            surrogate = surrogate._replace(screen=no_screen(layout), nearest=all_rows(layout))
        for chain in self.chains:
            chain.adopt(surrogate)

    def settle(self) -> None:
        if not self.thinning:
            self.thinning, self._history = choose_thinning(self.layout, self.recent()), []

    def successor(self) -> "Ensemble | None":
        """Chains to run instead, if these have turned out not to serve."""
        return None

    def sample(self, trace: Trace) -> Sample:
        draws, moves = self.layout.name(trace.states), self.chains[0].moves
        labels = list(dict.fromkeys(move.label for move in moves if move.label))
        notes = {"sweeps_per_draw": self.thinning, "moves": labels}
        table = convergence_table(monitored(self.layout.regression, draws))
        return Sample(draws, self.seconds, trace.statistics, notes, table)
