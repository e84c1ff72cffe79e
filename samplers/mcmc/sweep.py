"""A sweep is a list of moves, which one compiled loop makes in turn."""

from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.compiled import kernel
from cosreg.models.compiled.indirect import call_with
from cosreg.models.compiled.primitives import assign
from cosreg.samplers.gaussian.whitening import assign_rows
from cosreg.samplers.mcmc.moves.base import Move, Shared
from cosreg.samplers.mcmc.moves.conjugate import Conjugate
from cosreg.samplers.mcmc.moves.group_variance import GroupVariance
from cosreg.samplers.mcmc.moves.hamiltonian import Hamiltonian
from cosreg.samplers.mcmc.moves.latents import Latents
from cosreg.samplers.mcmc.moves.local_scales import LocalScales, LocalScalesGivenLatents
from cosreg.samplers.mcmc.moves.scales.loss_scale import LossScale
from cosreg.samplers.mcmc.moves.scales.metropolis import MetropolisScale
from cosreg.samplers.mcmc.moves.scales.variance import Variance
from cosreg.samplers.mcmc.moves.scales.with_levels import ScaleWithLevels, pins_scale
from cosreg.samplers.mcmc.moves.smoothness import Smoothness
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.problem import Problem, State


def gibbs_moves(layout: Layout) -> list[Move]:
    """The conditionals given the latents."""
    regression, family = layout.regression, layout.regression.mixture
    assert family
    moves: list[Move] = [Latents(family)]
    if regression.scale_prior and not family.scale.divides_loss:
        moves.append(Variance(family.overrelaxation))
    if pins_scale(layout) and layout.scaled:
        moves.append(ScaleWithLevels(given_latents=True))
    return [*moves, *conjugate_moves(layout, family.overrelaxation)]


def conjugate_moves(layout: Layout, overrelaxation: float = 0.0) -> list[Move]:
    """Those of the coefficients and their priors, given the sums of a normal regression."""
    return [*([LocalScalesGivenLatents()] if len(layout.local) else []), Conjugate(overrelaxation)]


def plain_sweep(layout: Layout) -> list[Move]:
    """A whole sweep that needs no surrogate. The scale goes first, as it forgets the latents."""
    estimated = layout.regression.scale_prior and layout.regression.family.scale.divides_loss
    return [*([LossScale()] if estimated else []), *gibbs_moves(layout)]


def scale_moves(layout: Layout) -> list[Move]:
    """Those that need no latents."""
    if not layout.regression.scale_prior:
        return []
    if layout.regression.family.scale.divides_loss:
        return [LossScale()]
    return [MetropolisScale(layout) if layout.kernels.has_scale else Variance(0.0)]


def general_sweep(layout: Layout) -> list[Move]:
    """A whole sweep that needs no latents."""
    moves = scale_moves(layout)
    if pins_scale(layout):
        moves.append(ScaleWithLevels(given_latents=False))
    if len(layout.local):
        moves.append(LocalScales())
    if layout.cells.dense < layout.cells.size:
        moves.append(GroupVariance())
    if layout.prior.bounds[0] < layout.cells.dense:
        moves.append(Smoothness())
    return [*moves, Hamiltonian()]


@kernel
def run_sweeps(
    rng: np.random.Generator,
    problem: Problem,
    shared: Shared,
    state: State,
    tuning: bool,
    settings: tuple[Any, ...],
    addresses: Indices,
    trace: State,
    acceptance: Array,
    sweeps: Indices,
) -> None:
    """Fill each draw of `trace`, and each move's `acceptance` for it, after its `sweeps`."""
    given = rng, problem, shared, state, tuning
    for draw in range(len(trace.scale)):
        for _ in range(sweeps[draw]):
            for move in range(len(addresses)):
                accepted = call_with(addresses[move], given, settings, move)
                acceptance[draw, move] += accepted / sweeps[draw]
        assign(trace.coefficients[draw], state.coefficients)
        assign_rows(trace.hyper[draw], state.hyper)
        trace.scale[draw, 0] = state.scale[0]
