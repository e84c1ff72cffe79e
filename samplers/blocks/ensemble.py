"""Chains that go block by block: where they start, and what they learn during tuning."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.samplers.blocks.directions import cut_blocks
from cosreg.samplers.blocks.move import Blocks, Coupling
from cosreg.samplers.blocks.products import cross_products
from cosreg.samplers.gaussian.quadratic import sum_quadratic, times
from cosreg.samplers.gaussian.surrogate import Surrogate
from cosreg.samplers.mcmc.chain import Chain
from cosreg.samplers.mcmc.ensemble import Ensemble
from cosreg.samplers.mcmc.moves.base import Move
from cosreg.samplers.mcmc.moves.proposals import new_proposals
from cosreg.samplers.mcmc.moves.scales.variance import Variance
from cosreg.samplers.mcmc.starts import dispersed_start, one_of
from cosreg.samplers.mcmc.surrogates import fit_to_draws
from cosreg.samplers.mcmc.sweep import conjugate_moves, general_sweep, gibbs_moves, scale_moves
from cosreg.samplers.mcmc.thinning import autocorrelation_times
from cosreg.samplers.planning.plan import Plan
from cosreg.samplers.planning.work import Work
from cosreg.samplers.target.cells import plain_cells
from cosreg.samplers.target.layout import Layout, prior_of
from cosreg.samplers.target.loss import new_room
from cosreg.samplers.target.problem import State
from cosreg.samplers.variational.rough import rough

_SHORT_TIME, _MOST_VISITS = 4.0, 12
_OVERRELAXATION = 0.4  # which lessens the drag between blocks


class BlockedEnsemble(Ensemble):
    def __init__(self, whole: Layout, route: Plan, rngs: Sequence[np.random.Generator]) -> None:
        self.whole, self.blocks, self.route = whole, cut_blocks(whole, route.blocks or ()), route
        if whole.regression.quadratic:
            super().__init__([self._chain(rng, dispersed_start(rng, whole)) for rng in rngs], route)
            weight, residual = whole.rows.weight, whole.rows.y - whole.rows.offset
            self._couple(weight[None, None], (weight * residual)[None])
        else:
            draws, covariance, *_ = rough(whole, route.pilot)
            super().__init__([self._chain(rng, one_of(rng, draws)) for rng in rngs], route)
            self._fit_quadratic(draws, covariance)

    @property
    def _moves(self) -> list[Blocks]:
        return [move for chain in self.chains for move in chain.moves if isinstance(move, Blocks)]

    def _alike(self) -> Iterable[Sequence[Chain[Layout]]]:
        return zip(*(move.chains for move in self._moves), strict=True)

    def _chain(self, rng: np.random.Generator, state: State) -> Chain[Layout]:
        """It has all the priors and no columns, and keeps its whole fit in `rows.known`."""
        whole, chains = self.whole, []
        # Blocks with all the rows share their scratch space, which then stays in the cache.
        every = whole.rows._replace(known=whole.rows.known.copy())
        scratch = new_room(whole.cells, whole.rows)
        for layout, place in self.blocks:
            confined = layout.rows is not whole.rows
            rows = layout.rows._replace(known=layout.rows.known.copy()) if confined else every
            layout = replace(
                layout, rows=rows, regression=replace(whole.regression, scale_prior=None)
            )
            chains.append(Chain(layout, rng, own := layout.new_state(), self._sweep(layout)))
            if not confined:
                room = chains[-1].shared.room._replace(fitted=scratch.fitted, pulls=scratch.pulls)
                chains[-1].shared = chains[-1].shared._replace(room=room)
            chains[-1].shared.proposals[:] = new_proposals(
                state.hyper[place.terms, : own.hyper.shape[1]]
            )
        estimated = self.route.products and whole.regression.scale_prior
        moves = [
            Blocks(chains, self.blocks),
            *([Variance(0.0)] if estimated else scale_moves(whole)),
        ]
        known, size = whole.inputs(whole.fitted(state.coefficients)), whole.cells.size
        hollow = replace(
            whole,
            cells=plain_cells(np.zeros((1, 0)), count=size),
            rows=whole.rows._replace(known=known, cell=0 * whole.rows.cell),
            prior=prior_of(whole.regression, whole.prior.mean[whole.span(-1)], whole.terms, size),
        )
        chain = Chain(hollow, rng, state, moves)
        chain.shared.sums.square[0] = whole.rows.weight @ (whole.rows.y - known[0]) ** 2
        return chain

    def _sweep(self, layout: Layout) -> list[Move]:
        if layout.regression.quadratic:
            return conjugate_moves(layout, _OVERRELAXATION)
        return gibbs_moves(layout) if self.route.sweep == "gibbs" else general_sweep(layout)

    def review(self) -> None:
        if self._reviewed:
            self._share_visits()
        if self._kicks:
            for chains in self._alike():
                self._offer_latents(chains, Work.of(self.whole.regression, chains[0].layout.terms))
            self._fit_quadratic(self.recent().pooled())
        self._reviewed = True

    def _share_visits(self) -> None:
        """One slow hyperparameter, as under `select`, should not thin every block."""
        hyper = self.recent().hyper
        free = np.arange(hyper.shape[-1]) < self.whole.prior.free[:, None]
        times = np.zeros(free.shape)
        times[free] = autocorrelation_times(np.moveaxis(hyper[..., free], -1, 0))
        slowest = np.array([times[place.terms].max(initial=1) for _, place in self.blocks])
        for chain, move in zip(self.chains, self._moves, strict=True):
            wanted = move.visits * slowest / max(np.median(slowest), _SHORT_TIME)
            move.visits = np.clip(wanted.round(), 1, _MOST_VISITS).astype(np.intp)
            chain.adopt(chain.surrogate)  # so that the blocks are packed again

    def _fit_quadratic(self, draws: State, covariance: Array | None = None) -> None:
        near, fit = fit_to_draws(self.whole, draws, covariance)
        unit = 1 / self.whole.factor(near.scale)
        self._couple(unit * fit.curvature, unit * fit.weighted(near.eta), near.scale)

    def _couple(self, precision: Array, weighted: Array, scale: float = 0.0) -> None:
        """Give each block its share of the quadratic that has these W and Wz."""
        whole, places = self.whole, [block.place for block in self.blocks]
        precision = np.ascontiguousarray(precision)
        products = cross_products(whole, places) if self.route.products else []
        with_offsets = (weighted + times(precision, whole.rows.known[: len(weighted)])).copy()
        for index, (layout, place) in enumerate(self.blocks):
            own, targets = (
                values if layout.rows is whole.rows else values.take(place.rows, axis=-1)
                for values in (precision, with_offsets)
            )
            sums, coupling = sum_quadratic(layout, own, weighted[:, place.rows]), Coupling()
            if products:
                coupling = Coupling(sums.moment, products[index])
            elif whole.regression.quadratic or self.route.sweep != "gibbs":
                coupling = Coupling(precision=own, weighted=targets)
            for move in self._moves:
                move.couplings[index], chain = coupling, move.chains[index]
                own_sums = sums._replace(moment=sums.moment.copy())  # it rewrites that
                chain.adopt(Surrogate(own_sums, scale=scale))
                if whole.regression.quadratic:  # the surrogate is exact
                    chain.shared = chain.shared._replace(sums=chain.shared.surrogate)
        for chain in self.chains:
            chain.adopt(chain.surrogate)  # so that the blocks are packed again
