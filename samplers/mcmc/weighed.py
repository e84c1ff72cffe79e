"""Chains that visit no rows, and whose draws are weighed afterwards (Vihola et al. 2020).

By Cauchy-Schwarz, leaving the weights out moves no expectation by more than their coefficient of
variation, in posterior sds. Where that is under the Monte Carlo error, a few draws suffice.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosreg.models.compiled.linking import working_time
from cosreg.samplers.gaussian.factor import Gaussian
from cosreg.samplers.gaussian.quadratic import Neighbourhood, fit_rows
from cosreg.samplers.gaussian.screening import rows_within
from cosreg.samplers.gaussian.surrogate import Surrogate, fit_surrogate
from cosreg.samplers.mcmc.chain import Chain, Trace
from cosreg.samplers.mcmc.ensemble import Ensemble
from cosreg.samplers.mcmc.moves.base import Move
from cosreg.samplers.mcmc.moves.surrogate_scale import SurrogateScale
from cosreg.samplers.mcmc.moves.variance import Variance
from cosreg.samplers.mcmc.starts import jittered
from cosreg.samplers.mcmc.sweep import conjugate_moves
from cosreg.samplers.mcmc.thinning import TIME
from cosreg.samplers.mcmc.weights import log_weights, resample, spread
from cosreg.samplers.planning.plan import Plan
from cosreg.samplers.runtime.sample import Sample
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.loss import NearRows, no_screen
from cosreg.samplers.target.problem import State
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
    """If it is close to the loss where a rough fit's draws lie."""
    q = rough(layout, route.pilot)
    near, draws = Neighbourhood.of(layout, q.draws, q.covariance), q.draws.at(np.s_[:_TRIED])
    rows = no_screen(layout.cells, layout.rows).near
    with np.errstate(all="ignore"):
        fit = fit_rows(layout, *near[1:]) if _kinked(layout) else None
        surrogate = fit_surrogate(layout, near, fit)
    if route.screen:
        rows = rows_within(layout, near, _REACH) or rows
    shaped = not surrogate.bend or min(surrogate.bend, surrogate.slope) > _LEAST_BEND
    if shaped and spread(log_weights(layout, surrogate, draws, rows)) < _GOOD * _allowance(layout):
        chains = [chain_on(surrogate, layout, r, jittered(r, layout, draws)) for r in rngs]
        return Weighed(chains, route, q, rows)
    return Ensemble.start(layout, route, rngs, known=q)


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
        self, chains: list[Chain[Layout]], route: Plan, known: Rough, rows: NearRows
    ) -> None:
        super().__init__(chains, route)
        self._rough, self._rows, self._usable = known, rows, True

    def sample(self, trace: Trace) -> Sample:
        began, (chains, count) = working_time(), trace.states.scale.shape[:2]
        draws, surrogate = trace.states.pooled(), self.chains[0].surrogate
        some = draws.at(np.s_[:: max(chains * count // _CHECKED, 1)])
        logs = log_weights(self.layout, surrogate, some, self._rows)
        every, few = no_screen(self.layout.cells, self.layout.rows).near, np.s_[:: _CHECKED // 10]
        if len(self._rows.rows.y) < len(every.rows.y):  # the others must have kept their sides
            missed = log_weights(self.layout, surrogate, some.at(few), every) - logs[few]
            self._usable = self._usable and bool(np.abs(missed).max() < _MOST_MISSED)
        usable = _USABLE * _allowance(self.layout)
        needed = usable > spread(logs) > np.sqrt(TIME / max(chains * count, 1000))
        if needed:
            logs = log_weights(self.layout, surrogate, draws, self._rows)
        self._usable = self._usable and spread(logs) < usable
        if needed and self._usable:
            by_chain = zip(self.chains, logs.reshape(chains, count), strict=True)
            kept = [resample(chain.rng, weights) for chain, weights in by_chain]
            trace = trace.at((np.arange(chains)[:, None], np.array(kept)))
        self.seconds += working_time() - began
        sample = super().sample(trace)
        label = f"the Gibbs sweep on a surrogate, {'weighed' if needed else 'checked'} by the rows"
        return replace(sample, notes=sample.notes | {"moves": [label], "weights": spread(logs)})

    def successor(self) -> Ensemble | None:
        if self._usable:
            return None
        rngs = [chain.rng for chain in self.chains]
        return Ensemble.start(self.layout, self.route, rngs, known=self._rough)
