"""Chains that visit few rows or none, and whose draws are weighed afterwards (Vihola et al. 2020).

By Cauchy-Schwarz, leaving the weights out moves no expectation by more than their coefficient of
variation, in posterior sds. Where that is under the Monte Carlo error, a few draws suffice.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.compiled.linking import working_time
from cosreg.samplers.gaussian.factor import Gaussian
from cosreg.samplers.gaussian.quadratic import Neighbourhood, fit_rows, sum_rows
from cosreg.samplers.gaussian.screening import beside_surrogate, lone_rows, rows_within
from cosreg.samplers.gaussian.surrogate import Surrogate, fit_surrogate
from cosreg.samplers.mcmc.chain import Chain, Trace
from cosreg.samplers.mcmc.ensemble import Ensemble, general_chains
from cosreg.samplers.mcmc.moves.base import Move
from cosreg.samplers.mcmc.moves.scales.surrogate_scale import SurrogateScale
from cosreg.samplers.mcmc.moves.scales.variance import Variance
from cosreg.samplers.mcmc.starts import jittered
from cosreg.samplers.mcmc.surrogates import fit_to_draws
from cosreg.samplers.mcmc.sweep import conjugate_moves
from cosreg.samplers.mcmc.thinning import TIME
from cosreg.samplers.mcmc.weights import log_weights, resample, spread
from cosreg.samplers.planning.plan import Plan
from cosreg.samplers.runtime.sample import Sample
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.loss import NearRows, Screen, no_screen
from cosreg.samplers.target.problem import State
from cosreg.samplers.target.sums import add_sums, new_sums
from cosreg.samplers.variational.rough import Rough, rough

_TRIED, _CHECKED = 50, 200  # draws that are weighed before the chains run, and after
_GOOD, _USABLE = 0.25, 0.4  # spreads of the weights, before and after
_MANY_PARTS, _FOR_KINKS = 8, 1.9
_REACH = 6.0  # posterior sds; a row further from the fit keeps its side in all draws
_MOST_MISSED = 0.1  # of a draw's loss, by those rows
_LEAST_BEND = 25  # with less information, the scale's posterior is far from the surrogate's shape


def start_on_surrogate(
    layout: Layout, route: Plan, rngs: Sequence[np.random.Generator]
) -> Ensemble:
    """If it is close to the loss where a rough fit's draws lie. Lone rows keep their own loss."""
    q = rough(layout, route.pilot)
    near, draws = Neighbourhood.of(layout, q.draws, q.covariance), q.draws.at(np.s_[:_TRIED])
    rest, lone = layout, lone_rows(layout, near) if _kinked(layout) else np.zeros(0, bool)
    if lone.any():
        rest = replace(layout, rows=layout.rows._replace(weight=layout.rows.weight * ~lone))
    with np.errstate(all="ignore"):
        fit = fit_rows(rest, *near[1:]) if _kinked(layout) else None
        surrogate = fit_surrogate(rest, near, fit)
    rows = rows_within(rest, near, _REACH) if route.screen else None
    weigh = _Weigher(rest, surrogate, rows or no_screen(rest.cells, rest.rows).near)
    shaped = not surrogate.bend or min(surrogate.bend, surrogate.slope) > _LEAST_BEND
    if not (shaped and spread(log_weights(*weigh, draws)) < _GOOD * _allowance(layout)):
        return Ensemble.start(layout, route, rngs, known=q)
    if lone.any():
        screen = beside_surrogate(layout, lone, surrogate.sums)
        chains = general_chains(layout, rngs, q.draws, _steering(layout, screen, q.draws), screen)
    else:
        chains = [chain_on(surrogate, layout, r, jittered(r, layout, draws)) for r in rngs]
    return Weighed(chains, route, q, weigh)


class _Weigher(NamedTuple):
    """The rows for which a surrogate stands, that surrogate, and those of them to visit."""

    layout: Layout
    surrogate: Surrogate
    rows: NearRows


def _steering(layout: Layout, screen: Screen, draws: State) -> Surrogate:
    """The others' quadratic, and one for the lone rows where these draws lie."""
    cells, rows, _, _, rest = screen.near
    near, fit = fit_to_draws(replace(layout, cells=cells, rows=rows), draws)
    sites = near.scale * fit.curvature[0, 0], near.scale * fit.weighted(near.eta)[0]
    own = sum_rows(cells, rows.cell, *sites, new_sums(cells.dense, rest.pattern))
    return Surrogate(add_sums(rest, own), scale=near.scale)


def _kinked(layout: Layout) -> bool:
    return bool(layout.regression.mixture and layout.regression.mixture.kinked)


def _allowance(layout: Layout) -> float:
    """Weights with many small parts, as from kinks or an ordinal's cuts, have a lighter tail."""
    if _kinked(layout):
        return _FOR_KINKS
    return float(np.sqrt(max(len(layout.regression.family.uniform) / _MANY_PARTS, 1)))


def chain_on(
    surrogate: Surrogate, layout: Layout, rng: np.random.Generator, state: State
) -> Chain[Layout]:
    # A cosine that is large, though its smoothness has switched it off, would never be let go.
    gaussian = Gaussian.at(layout, surrogate.sums, state)
    state.coefficients[:] = gaussian.mean + gaussian.deviations(rng, ())
    moves: list[Move] = []
    if layout.regression.scale_prior:
        moves.append(SurrogateScale() if layout.kernels.has_scale else Variance(0.0))
    chain = Chain(layout, rng, state, [*moves, *conjugate_moves(layout)])
    chain.adopt(surrogate)
    sums = surrogate.sums._replace(moment=surrogate.sums.moment.copy())  # the scale changes it
    chain.shared = chain.shared._replace(sums=sums)
    return chain


class Weighed(Ensemble):
    def __init__(
        self, chains: list[Chain[Layout]], route: Plan, known: Rough, weigh: _Weigher
    ) -> None:
        super().__init__(chains, route)
        self._rough, self._weigh = known, weigh

    def review(self) -> None:
        if self._kicks:
            screen = self.chains[0].shared.screen
            steering = _steering(self.layout, screen, self.recent().pooled())
            for chain in self.chains:
                chain.adopt(steering, screen)

    def settle(self, early: bool = False) -> None:
        """Where no kink is near, chains may run away. They would then be thinned to no purpose."""
        if _kinked(self.layout) and self._history:
            self._check(self.recent().pooled(), _TRIED)
        if not self.usable:
            self.thinning, self._history = 1.0, []
        super().settle(early)

    def _check(self, draws: State, count: int) -> Array:
        """The log weights of about so many of the draws, by which the chains may prove unusable."""
        layout, surrogate, rows = self._weigh
        some = draws.at(np.s_[:: max(len(draws.scale) // count, 1)])
        logs, few = log_weights(*self._weigh, some), np.s_[:: count // 5]
        self.usable &= spread(logs) < _USABLE * _allowance(layout)
        # The rows that the weights leave out must have kept their sides.
        if self.usable and len(rows.rows.y) < len(layout.rows.y):
            every = no_screen(layout.cells, layout.rows).near
            missed = log_weights(layout, surrogate, every, some.at(few)) - logs[few]
            self.usable = bool(np.abs(missed).max() < _MOST_MISSED)
        return logs

    def sample(self, trace: Trace) -> Sample:
        began, (chains, count) = working_time(), trace.states.scale.shape[:2]
        logs = self._check(draws := trace.states.pooled(), _CHECKED)
        if needed := self.usable and spread(logs) > np.sqrt(TIME / max(chains * count, 1000)):
            logs = self._check(draws, max(chains * count, 5))
        if needed and self.usable:
            by_chain = zip(self.chains, logs.reshape(chains, count), strict=True)
            kept = [resample(chain.rng, weights) for chain, weights in by_chain]
            trace = trace.at((np.arange(chains)[:, None], np.array(kept)))
        self.seconds += working_time() - began
        sample = super().sample(trace)
        (sweep,) = sample.notes["moves"] or ["the Gibbs sweep"]
        label = f"{sweep} on a surrogate, {'weighed' if needed else 'checked'} by the rows"
        return replace(sample, notes=sample.notes | {"moves": [label], "weights": spread(logs)})

    def successor(self) -> Ensemble:
        rngs = [chain.rng for chain in self.chains]
        return Ensemble.start(self.layout, self.route, rngs, known=self._rough)
