"""The chains of one posterior, and what they learn together during tuning."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.samplers.gaussian.screening import distances, fit_screen
from cosreg.samplers.gaussian.surrogate import Surrogate, fit_surrogate, tilt_of
from cosreg.samplers.mcmc.chain import Chain, Trace
from cosreg.samplers.mcmc.moves.proposals import pool_proposals
from cosreg.samplers.mcmc.moves.scales.with_levels import pins_scale
from cosreg.samplers.mcmc.starts import dispersed_start, start_near
from cosreg.samplers.mcmc.surrogates import fit_to_draws
from cosreg.samplers.mcmc.sweep import general_sweep, gibbs_moves, plain_sweep
from cosreg.samplers.mcmc.thinning import choose_thinning
from cosreg.samplers.planning.plan import Plan
from cosreg.samplers.planning.work import Work
from cosreg.samplers.runtime.mixing import convergence_table
from cosreg.samplers.runtime.monitored import monitored
from cosreg.samplers.runtime.sample import Sample
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.loss import Screen
from cosreg.samplers.target.problem import State
from cosreg.samplers.variational.rough import Rough, rough

_REFIT_KICKS = 0.125  # over all rows, in each of the thousands of sweeps that follow
_POOR_KICKS = 3.5
_POOLED = 3  # chains, that learn together in a short tuning what one does in a long one
_MOST_MISSES = 0.03  # the share of draws that may lie outside the screen


class Ensemble:
    usable = True

    def __init__(self, chains: list[Chain[Layout]], route: Plan) -> None:
        self.chains, self.route, self.seconds, self.thinning = chains, route, 0.0, 0.0
        self._history: list[Trace] = []
        self._reviewed = False

    @classmethod
    def by_latents(
        cls, layout: Layout, route: Plan, rngs: Sequence[np.random.Generator]
    ) -> "Ensemble":
        """Chains of the Gibbs sweep alone."""
        chains = [Chain(layout, r, dispersed_start(r, layout), plain_sweep(layout)) for r in rngs]
        if not layout.regression.latent_name and len(chains) > 1:  # all would form the same sums
            first = Chain(layout, np.random.default_rng(0), layout.new_state(), plain_sweep(layout))
            first.advance(1)
            for chain in chains:
                chain.shared = chain.shared._replace(sums=first.shared.sums)
        return cls(chains, route)

    @classmethod
    def start(
        cls,
        layout: Layout,
        route: Plan,
        rngs: Sequence[np.random.Generator],
        scale_varies: bool = False,
        known: Rough | None = None,
    ) -> "Ensemble":
        """The general moves start from a rough fit.

        `scale_varies` says that something other than these chains will set the scale.
        """
        if route.sweep == "gibbs":
            return cls.by_latents(layout, route, rngs)
        regression = layout.regression
        if scale_varies:
            vague = regression.family.scale.default_prior(regression.unit, 2)
            regression = replace(regression, scale_prior=vague)
        draws, covariance, settled, _ = known or rough(
            replace(layout, regression=regression), route.pilot
        )
        if not settled and route.latents:  # no quadratic is near this loss
            return cls.by_latents(layout, route, rngs)
        steering = _steering(layout, route, draws, covariance)
        return cls(general_chains(layout, rngs, draws, *steering), route)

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
        """Fit a poor surrogate again, and see whether the Gibbs sweep should join."""
        if not (kicks := self._kicks):
            return
        layout, screen, draws = self.layout, self.chains[0].shared.screen, self.recent().pooled()
        share = len(screen.nearest.rows.y) / len(layout.rows.y)
        missed = screen.limit and np.mean(distances(screen, draws.coefficients) > screen.limit)
        if kicks > min(_REFIT_KICKS / (share + 1e-9), _POOR_KICKS) or missed > _MOST_MISSES:
            steering = _steering(layout, self.route, draws)
            for chain in self.chains:
                chain.adopt(*steering)
        self._offer_latents(self.chains, Work.of(layout.regression), share)
        self._reviewed = True

    def _offer_latents(
        self, chains: Sequence[Chain[Layout]], work: Work, share: float = 1.0
    ) -> None:
        """They join where they cost less than the paths, which visit this share of the rows."""
        cost = work.path([chain.kicks_needed() for chain in chains], share)
        # The first count is that of the rough fit's surrogate, which has just been replaced.
        dear = (self._reviewed or cost == np.inf) and work.gibbs(True) < cost
        for chain in chains:
            chain.set_extras(gibbs_moves(chain.layout) if dear and self.route.latents else [])

    def settle(self, early: bool = False) -> None:
        """End the tuning; but `early` only if the chains mix so well that they need no thinning."""
        if self.thinning or (early and (self._kicks > _POOR_KICKS or len(self.chains) < _POOLED)):
            return
        if (thinning := choose_thinning(self.layout, self.recent())) == 1 or not early:
            self.thinning, self._history = thinning, []
            for alike in self._alike():
                pool_proposals([chain.shared.proposals for chain in alike])

    def _alike(self) -> Iterable[Sequence[Chain[Layout]]]:
        """The sets of chains that make the same moves."""
        return [self.chains]

    @property
    def _kicks(self) -> float:
        return max(chain.kicks_needed() for alike in self._alike() for chain in alike)

    def successor(self) -> "Ensemble":
        """Chains to run instead, if these are not `usable`."""
        raise NotImplementedError

    def sample(self, trace: Trace) -> Sample:
        draws, moves = self.layout.name(trace.states), self.chains[0].moves
        labels = list(dict.fromkeys(move.label for move in moves if move.label))
        notes = {"sweeps_per_draw": self.thinning, "moves": labels}
        table = convergence_table(monitored(self.layout.regression, draws))
        return Sample(draws, self.seconds, trace.statistics, notes, table)


def general_chains(
    layout: Layout,
    rngs: Sequence[np.random.Generator],
    draws: State,
    surrogate: Surrogate,
    screen: Screen | None,
) -> list[Chain[Layout]]:
    chains = [
        Chain(layout, rng, start_near(rng, layout, surrogate, draws), general_sweep(layout))
        for rng in rngs
    ]
    for chain in chains:
        chain.adopt(surrogate, screen)
    return chains


def _steering(
    layout: Layout, route: Plan, draws: State, covariance: Array | None = None
) -> tuple[Surrogate, Screen | None]:
    near, fit = fit_to_draws(layout, draws, covariance)
    surrogate = fit_surrogate(layout, near, fit)
    if pins_scale(layout):
        surrogate = surrogate._replace(tilt=tilt_of(layout, near))
    return surrogate, fit_screen(layout, surrogate.sums, near, draws) if route.screen else None
