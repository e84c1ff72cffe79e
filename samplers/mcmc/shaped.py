"""Chains with shapes, which also learn their map's coordinates and metric."""

from collections.abc import Sequence

import numpy as np

from cosreg.samplers.gaussian.surrogate import fit_surrogate
from cosreg.samplers.mcmc.chain import Chain
from cosreg.samplers.mcmc.ensemble import Ensemble
from cosreg.samplers.mcmc.surrogates import fit_to_draws
from cosreg.samplers.mcmc.sweep import general_sweep
from cosreg.samplers.planning.plan import Plan
from cosreg.samplers.shapes.layout import ShapedLayout
from cosreg.samplers.shapes.metric import fit_knees, fit_metric
from cosreg.samplers.shapes.start import start_shapes
from cosreg.samplers.variational.rough import ROUGH_DRAWS, rough


class ShapedEnsemble(Ensemble):
    def __init__(
        self, layout: ShapedLayout, route: Plan, rngs: Sequence[np.random.Generator]
    ) -> None:
        draws, covariance, *_ = rough(layout.linear, route.pilot)
        surrogate = fit_surrogate(layout.linear, *fit_to_draws(layout.linear, draws, covariance))
        layout, states = start_shapes(layout, rngs, surrogate.sums, draws)
        starts = zip(rngs, states, strict=True)
        super().__init__([Chain(layout, *start, general_sweep(layout)) for start in starts], route)
        for chain in self.chains:
            chain.adopt(surrogate)

    def settle(self, early: bool = False) -> None:
        if not early:  # the metric gains much from a second review
            super().settle()

    def review(self) -> None:
        layout = self.layout
        assert isinstance(layout, ShapedLayout)
        states = [chain.state for chain in self.chains] + [trace.states for trace in self._history]
        fit_knees(layout, self.recent(), states)
        draws = self.recent().pooled()
        draws = draws.at(np.arange(0, len(draws.scale), max(len(draws.scale) // ROUGH_DRAWS, 1)))
        surrogate = fit_surrogate(layout.linear, *fit_to_draws(layout.linear, draws))
        points = draws.coefficients[:, layout.curves.stored]
        layout = fit_metric(layout, surrogate.sums, points, draws)
        for chain in self.chains:
            chain.layout = layout
            chain.adopt(surrogate)
