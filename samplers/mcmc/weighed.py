"""Chains that visit no rows, and whose draws are weighed afterwards (Vihola et al. 2020).

By Cauchy-Schwarz, leaving the weights out moves no expectation by more than their coefficient of
variation, in posterior sds. Where that is under the Monte Carlo error, a few draws suffice.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosreg.models.arrays import Array, Indices
from cosreg.models.compiled.linking import working_time
from cosreg.samplers.kernels.problem import State
from cosreg.samplers.mcmc.chain import Chain, Trace
from cosreg.samplers.mcmc.ensemble import Ensemble
from cosreg.samplers.mcmc.moves.base import Move
from cosreg.samplers.mcmc.moves.stand_in_scale import StandInScale
from cosreg.samplers.mcmc.moves.variance import Variance
from cosreg.samplers.mcmc.starts import jittered
from cosreg.samplers.mcmc.sweep import conjugate_moves, gibbs_moves
from cosreg.samplers.mcmc.thinning import TIME
from cosreg.samplers.sample import Sample
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.stand_in import StandIn, fit_stand_in, log_weights
from cosreg.samplers.target.surrogate import coefficient_posterior, prior_sd
from cosreg.samplers.variational.ascent import draw, rough_fit

_FEWEST_ROWS, _ROWS_EACH = 500, 5  # in all, and for each coefficient, for a trial to be worth it
_TRIED, _CHECKED = 50, 200  # draws that are weighed before the chains run, and after
_GOOD, _USABLE = 0.25, 0.4  # spreads of the weights, before and after
_MANY_PARTS = 8
_LEAST_BEND = 25  # with less information, the scale's posterior is far from the stand-in's shape


def start_chains(layout: Layout, rngs: Sequence[np.random.Generator]) -> Ensemble:
    """On a stand-in, if it is close to the loss where a rough fit's draws lie."""
    regression, mixture = layout.regression, layout.regression.mixture
    quadratic = gibbs_moves(layout) and not regression.latent_name
    few = len(layout.rows.y) < max(_FEWEST_ROWS, _ROWS_EACH * layout.cells.size)
    if few or quadratic or (mixture and mixture.kinked):
        return Ensemble.start(layout, rngs)
    q = rough_fit(layout)
    draws = draw(q, np.random.default_rng(0), (_TRIED,), corrected=True)
    with np.errstate(all="ignore"):
        stand_in = fit_stand_in(layout, q.mean, q.covariance, float(np.median(draws.scale)))
    shaped = not stand_in.bend or min(stand_in.bend, stand_in.slope) > _LEAST_BEND
    if shaped and spread(log_weights(layout, stand_in, draws)) < _GOOD * _allowance(layout):
        chains = [stand_in_chain(layout, stand_in, r, jittered(r, layout, draws)) for r in rngs]
        return Weighed(chains, stand_in)
    return Ensemble.start(layout, rngs, rough=q)


def _allowance(layout: Layout) -> float:
    """Weights with many small parts, as from an ordinal's cuts, have no heavy tail to fear."""
    return float(np.sqrt(max(len(layout.regression.family.uniform) / _MANY_PARTS, 1)))


def stand_in_chain(
    layout: Layout, stand_in: StandIn, rng: np.random.Generator, state: State
) -> Chain[Layout]:
    # A cosine that is large, though its smoothness has switched it off, would never be let go.
    gaussian = coefficient_posterior(layout, stand_in.sums, prior_sd(layout, state), state)
    state.coefficients[:] = gaussian.mean + gaussian.deviations(rng, ())
    moves: list[Move] = []
    if layout.regression.scale_prior:
        moves.append(StandInScale(stand_in) if layout.kernels.has_scale else Variance(0.0))
    chain = Chain(layout, rng, state, [*moves, *conjugate_moves(layout)])
    sums = stand_in.sums._replace(moment=stand_in.sums.moment.copy())  # the scale changes it
    chain.shared = chain.shared._replace(sums=sums)
    return chain


class Weighed(Ensemble):
    def __init__(self, chains: list[Chain[Layout]], stand_in: StandIn) -> None:
        super().__init__(chains)
        self.stand_in, self._usable = stand_in, True

    def sample(self, trace: Trace) -> Sample:
        began, (chains, count) = working_time(), trace.states.scale.shape[:2]
        draws = State(*(np.concatenate(field) for field in trace.states))
        some = draws.at(np.s_[:: max(chains * count // _CHECKED, 1)])
        logs = log_weights(self.layout, self.stand_in, some)
        usable = _USABLE * _allowance(self.layout)
        needed = usable > spread(logs) > np.sqrt(TIME / max(chains * count, 1000))
        if needed:
            logs = log_weights(self.layout, self.stand_in, draws)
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
        return Ensemble.start(self.layout, [chain.rng for chain in self.chains])


def spread(log_weights: Array) -> float:
    """The weights' coefficient of variation, or their logs' sd if that is more."""
    if not np.isfinite(log_weights).all():
        return np.inf
    weights = np.exp(log_weights - log_weights.max())
    return float(max(weights.std() / weights.mean(), log_weights.std()))


def resample(rng: np.random.Generator, log_weights: Array) -> Indices:
    """Systematically and in order, so that repeats show as autocorrelation, and are few."""
    total = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(total / total[-1], (rng.random() + np.arange(len(total))) / len(total))
