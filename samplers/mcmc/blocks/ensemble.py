"""Chains that go block by block: where they start, and what they learn during tuning."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosreg.models.arrays import Array
from cosreg.samplers.kernels.problem import State
from cosreg.samplers.kernels.smoothness import new_proposals
from cosreg.samplers.kernels.sums import Sums, new_sums
from cosreg.samplers.mcmc.blocks.layout import BlockedLayout
from cosreg.samplers.mcmc.blocks.products import cross_products
from cosreg.samplers.mcmc.chain import Chain
from cosreg.samplers.mcmc.ensemble import Ensemble
from cosreg.samplers.mcmc.moves.blocks import Blocks, Coupling
from cosreg.samplers.mcmc.moves.variance import Variance
from cosreg.samplers.mcmc.starts import dispersed_start
from cosreg.samplers.mcmc.sweep import (
    conjugate_moves,
    extra_moves,
    general_sweep,
    gibbs_moves,
    scale_moves,
)
from cosreg.samplers.mcmc.thinning import autocorrelation_times
from cosreg.samplers.mcmc.work import Work
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.quadratic import RowFit, cell_predictors, fit_rows, sum_quadratic
from cosreg.samplers.target.surrogate import no_surrogate
from cosreg.samplers.variational.ascent import draw, rough_fit

_SPREAD_DRAWS = 24  # from which each eta's spread is judged
_SHORT_TIME, _MOST_VISITS = 4.0, 12
_OVERRELAXATION = 0.4  # which lessens the drag between blocks


class BlockedEnsemble(Ensemble):
    def __init__(
        self, whole: BlockedLayout, rngs: Sequence[np.random.Generator], rowless: bool
    ) -> None:
        """A quadratic loss can be `rowless`, and then needs the products between the blocks."""
        self.whole, regression = whole, whole.regression
        if regression.quadratic:
            states = [dispersed_start(rng, whole) for rng in rngs]
        else:
            states, mean, covariance = _backfit(whole, rngs)
        starts = zip(rngs, states, strict=True)
        super().__init__([_chain(whole, rng, state, rowless) for rng, state in starts])
        if regression.quadratic:
            weight, residual = whole.rows.weight, whole.rows.y - whole.rows.offset
            self._couple(weight[None, None], (weight * residual)[None], rowless)
        else:
            self._fit_quadratic(mean, covariance, float(states[0].scale[0]))

    @property
    def _moves(self) -> list[Blocks]:
        return [move for chain in self.chains for move in chain.moves if isinstance(move, Blocks)]

    def review(self) -> None:
        if self._reviewed:
            self._plan_visits()
        if not self.whole.regression.quadratic:
            self._review_quadratic()
        self._reviewed = True
        for chain in self.chains:
            chain.adopt(chain.surrogate)  # so that the blocks are packed again

    def _plan_visits(self) -> None:
        """One slow smoothness should not thin every block, so its block is visited more often."""
        smoothness = self.recent().smoothness
        free = np.arange(smoothness.shape[-1]) < self.whole.prior.free[:, None]
        times = np.zeros(free.shape)
        times[free] = autocorrelation_times(np.moveaxis(smoothness[..., free], -1, 0))
        slowest = np.array([times[place.terms].max(initial=1) for _, place in self.whole.blocks])
        for move in self._moves:
            wanted = move.visits * slowest / max(np.median(slowest), _SHORT_TIME)
            move.visits = np.clip(wanted.round(), 1, _MOST_VISITS).astype(np.intp)

    def _review_quadratic(self) -> None:
        """Fit it again. Other moves join a block's if they cost less than its paths."""
        draws = State(*(np.concatenate(field) for field in self.recent()))
        chosen = draws.coefficients[:: max(len(draws.scale) // _SPREAD_DRAWS, 1)]
        centre = draws.coefficients.mean(axis=0)
        away = (self.whole.fitted(coefficients - centre) for coefficients in chosen)
        covariance = np.asarray(sum(eta * eta[:, None] for eta in away)).T / len(chosen)
        for chains in zip(*(move.chains for move in self._moves), strict=True):
            kicks = [sum(move.kicks_needed() for move in chain.moves) for chain in chains]
            if self._reviewed and any(kicks):
                layout = chains[0].layout
                for chain in chains:
                    chain.set_extras(extra_moves(layout, Work(layout).path(kicks)))
        self._fit_quadratic(self.whole.fitted(centre), covariance, float(np.median(draws.scale)))

    def _fit_quadratic(self, mean: Array, covariance: Array, scale: float) -> None:
        fit = fit_rows(self.whole, mean, covariance + 1e-12 * covariance.mean(axis=0), scale)
        unit = scale if self.whole.scaled else 1.0
        self._couple(unit * fit.curvature, unit * fit.weighted(mean), False)

    def _couple(self, precision: Array, weighted: Array, rowless: bool) -> None:
        """Give each block its share of the quadratic that has these W and Wz."""
        whole = self.whole
        products = cross_products(whole) if rowless else []
        offsets = whole.rows.known[: len(weighted)]
        with_offsets = RowFit(-weighted, precision).weighted(offsets)
        for index, (layout, place) in enumerate(whole.blocks):
            sums, own = new_sums(layout.cells), precision.take(place.rows, axis=-1)
            sum_quadratic(layout, own, weighted[:, place.rows], sums)
            if rowless:
                coupling = Coupling(sums.moment, products[index])
            elif any(move.needs_sums for move in self._moves[0].chains[index].moves[:1]):
                coupling = Coupling()
            else:
                coupling = Coupling(precision=own, weighted=with_offsets.take(place.rows, axis=-1))
            for move in self._moves:
                move.couplings[index] = coupling
                _adopt(move.chains[index], sums)


def _adopt(chain: Chain[Layout], sums: Sums) -> None:
    """A chain rewrites its moment at every sweep. For a quadratic loss the surrogate is exact."""
    none = np.zeros(0)
    sums = sums._replace(moment=sums.moment.copy(), eta=none, precision=none, weighted=none)
    chain.adopt(no_surrogate(chain.layout)._replace(sums=sums))
    if chain.layout.regression.quadratic:
        chain.shared = chain.shared._replace(sums=sums)


def _chain(
    whole: BlockedLayout, rng: np.random.Generator, state: State, rowless: bool
) -> Chain[Layout]:
    known = whole.inputs(whole.fitted(state.coefficients))
    chains = []
    for layout, _ in whole.blocks:
        rows = layout.rows if rowless else layout.rows._replace(known=layout.rows.known.copy())
        given_scale = replace(layout.regression, scale_prior=None)
        layout = replace(layout, rows=rows, regression=given_scale)
        moves = conjugate_moves(layout, _OVERRELAXATION)
        if not given_scale.quadratic:
            moves = (Work(layout).favours_latents() and gibbs_moves(layout)) or general_sweep(
                layout
            )
        chains.append(Chain(layout, rng, layout.new_state(), moves))
    for chain, (_, place) in zip(chains, whole.blocks, strict=True):
        start = state.smoothness[place.terms, : chain.state.smoothness.shape[1]]
        chain.shared.proposals[:] = new_proposals(chain.state._replace(smoothness=start))
    scale = [Variance(0.0)] if rowless and whole.regression.scale_prior else scale_moves(whole)
    layout = replace(whole, rows=whole.rows._replace(known=known))
    chain = Chain(layout, rng, state, [Blocks(chains, [Coupling()] * len(chains)), *scale])
    chain.shared.sums.square[0] = whole.rows.weight @ (whole.rows.y - known[0]) ** 2
    return chain


def _backfit(
    whole: BlockedLayout, rngs: Sequence[np.random.Generator]
) -> tuple[list[State], Array, Array]:
    """Starts, and each row's mean and covariance, from a rough fit of each block in turn."""
    count = len(whole.regression.predictors)
    centre, states = np.zeros(whole.cells.size), [whole.new_state() for _ in rngs]
    mean, covariance = (
        np.zeros((count, len(whole.rows.y))),
        np.zeros((len(whole.rows.y), count, count)),
    )
    for layout, place in whole.blocks:
        before = place.take(centre)
        mean[:, place.rows] -= cell_predictors(layout, before)[:, layout.rows.cell]
        known = whole.rows.known.take(place.rows, axis=1)
        known[:count] += mean[:, place.rows]
        q = rough_fit(replace(layout, rows=layout.rows._replace(known=known)))
        mean[:, place.rows] += cell_predictors(layout, q.mean)[:, layout.rows.cell]
        covariance[place.rows] += q.covariance
        place.add(q.mean - before, centre)
        for rng, state in zip(rngs, states, strict=True):
            drawn = draw(q, rng, (), corrected=True)
            place.add(drawn.coefficients - before, state.coefficients)
            state.smoothness[place.terms, : drawn.smoothness.shape[1]] = drawn.smoothness
            state.scale[:] = drawn.scale
    return states, mean, covariance
