"""Chains that visit no rows, and whose draws are weighed afterwards (Vihola et al. 2020).

By Cauchy-Schwarz, leaving the weights out moves no expectation by more than their coefficient of
variation, in posterior sds. Where that is under the Monte Carlo error, a few draws suffice.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.compiled import kernel
from cosreg.models.compiled.linking import working_time
from cosreg.samplers.gaussian.factor import Gaussian
from cosreg.samplers.gaussian.quadratic import Neighbourhood
from cosreg.samplers.gaussian.surrogate import Surrogate, fit_surrogate, scale_terms
from cosreg.samplers.mcmc.chain import Chain, Trace
from cosreg.samplers.mcmc.ensemble import Ensemble
from cosreg.samplers.mcmc.moves.base import Move
from cosreg.samplers.mcmc.moves.surrogate_scale import SurrogateScale
from cosreg.samplers.mcmc.moves.variance import Variance
from cosreg.samplers.mcmc.starts import jittered, rough_draws
from cosreg.samplers.mcmc.sweep import conjugate_moves
from cosreg.samplers.mcmc.thinning import TIME
from cosreg.samplers.planning.plan import Plan
from cosreg.samplers.runtime.sample import Sample
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.loss import Room, new_room, predict, rows_loss
from cosreg.samplers.target.problem import BLOCK, Cells, Likelihood, Rows, State
from cosreg.samplers.target.sums import sum_squares
from cosreg.samplers.variational.ascent import rough_fit

_TRIED, _CHECKED = 50, 200  # draws that are weighed before the chains run, and after
_GOOD, _USABLE = 0.25, 0.4  # spreads of the weights, before and after
_MANY_PARTS = 8
_LEAST_BEND = 25  # with less information, the scale's posterior is far from the surrogate's shape
_UNSEEN = 0.05  # standard errors: both losses move alike by a cosine that is this small
_BLOCKS = 16  # of cells, which stay in the cache while all draws visit them


def start_on_surrogate(
    layout: Layout, route: Plan, rngs: Sequence[np.random.Generator]
) -> Ensemble:
    """If it is close to the loss where a rough fit's draws lie."""
    draws = rough_draws(q := rough_fit(layout, route.pilot), _TRIED)
    near = Neighbourhood(q.mean, q.eta, q.covariance, float(np.median(draws.scale)))
    with np.errstate(all="ignore"):
        surrogate = fit_surrogate(layout, near)
    shaped = not surrogate.bend or min(surrogate.bend, surrogate.slope) > _LEAST_BEND
    if shaped and spread(log_weights(layout, surrogate, draws)) < _GOOD * _allowance(layout):
        return Weighed(
            [chain_on(surrogate, layout, r, jittered(r, layout, draws)) for r in rngs], route
        )
    return Ensemble.start(layout, route, rngs, rough=q)


def _allowance(layout: Layout) -> float:
    """Weights with many small parts, as from an ordinal's cuts, have no heavy tail to fear."""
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
    _usable = True

    def sample(self, trace: Trace) -> Sample:
        began, (chains, count) = working_time(), trace.states.scale.shape[:2]
        draws, surrogate = trace.states.pooled(), self.chains[0].surrogate
        some = draws.at(np.s_[:: max(chains * count // _CHECKED, 1)])
        logs = log_weights(self.layout, surrogate, some)
        usable = _USABLE * _allowance(self.layout)
        needed = usable > spread(logs) > np.sqrt(TIME / max(chains * count, 1000))
        if needed:
            logs = log_weights(self.layout, surrogate, draws)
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
        return Ensemble.start(self.layout, self.route, [chain.rng for chain in self.chains])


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


def log_weights(layout: Layout, surrogate: Surrogate, draws: State) -> Array:
    """The surrogate less the true loss, for each draw. Each block of rows is read once."""
    cells, rows, likelihood = layout.cells, layout.rows, layout.likelihood()
    draws, series = State(*(field.copy() for field in draws)), slice(*cells.series[[0, -1]])
    information = np.abs(np.diag(surrogate.sums.gram)) * layout.factor(surrogate.scale)
    cosines = draws.coefficients[:, series]
    cosines[cosines**2 * information[series] < _UNSEEN**2] = 0  # the passes skip trailing zeros
    found = np.empty(len(draws.scale))
    _fill_surrogate(surrogate, layout.scaled, draws, found)
    if surrogate.bend:
        found -= [layout.scale_loss(scale) for scale in draws.scale[:, 0]]
    for first in range(0, len(cells.columns), _BLOCKS):
        blocks = slice(first, first + _BLOCKS)
        part = cells._replace(columns=cells.columns[blocks], levels=cells.levels[blocks])
        within = rows.take(slice(*rows.cell.searchsorted([first * BLOCK, blocks.stop * BLOCK])))
        within = within._replace(cell=within.cell - first * BLOCK)
        _subtract_losses(part, within, likelihood, new_room(part, within), draws, found)
    return found


@kernel
def _fill_surrogate(surrogate: Surrogate, scaled: bool, draws: State, losses: Array) -> None:
    for draw in range(len(losses)):
        coefficients, scale = draws.coefficients[draw], draws.scale[draw, 0]
        slope, divided = scale_terms(surrogate, scaled, coefficients)
        losses[draw] = slope * math.log(scale / surrogate.scale) + divided / scale
        if not scaled:
            losses[draw] += sum_squares(surrogate.sums, coefficients) / 2


@kernel
def _subtract_losses(
    cells: Cells, rows: Rows, likelihood: Likelihood, room: Room, draws: State, totals: Array
) -> None:
    for draw in range(len(totals)):
        predict(cells, draws.coefficients[draw], room)
        totals[draw] -= rows_loss(rows, likelihood, room, draws.scale[draw, 0])
