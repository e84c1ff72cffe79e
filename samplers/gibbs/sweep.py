"""A sweep is a list of moves, which one compiled loop makes in turn."""

from typing import Any

import numpy as np

from cosreg.models.arrays import Array, Indices
from cosreg.models.compiled import kernel
from cosreg.models.compiled.indirect import call_with
from cosreg.samplers.kernels.problem import Problem, State
from cosreg.samplers.layout import Layout
from cosreg.samplers.moves.base import Move, Shared
from cosreg.samplers.moves.conjugate import Conjugate
from cosreg.samplers.moves.group_variance import GroupVariance
from cosreg.samplers.moves.hamiltonian import Hamiltonian
from cosreg.samplers.moves.latents import Latents
from cosreg.samplers.moves.loss_scale import LossScale
from cosreg.samplers.moves.scale import MetropolisScale
from cosreg.samplers.moves.smoothness import Smoothness
from cosreg.samplers.moves.variance import Variance


def gibbs_moves(layout: Layout) -> list[Move]:
    """The conditionals given the latents, or none if these rows have no latent form."""
    regression, family = layout.regression, layout.regression.mixture
    if not family or regression.latent_obstacle():
        return []
    if len(regression.latent_rows().y) != len(layout.rows.y):
        return []
    moves: list[Move] = [Latents(family)]
    if regression.scale_prior and not family.scale.divides_loss:
        moves.append(Variance(family.overrelaxation))
    return [*moves, Conjugate(family.overrelaxation)]


def plain_sweep(layout: Layout) -> list[Move]:
    """A whole sweep that needs no surrogate. The scale goes first, as it forgets the latents."""
    estimated = layout.regression.scale_prior and layout.regression.family.scale.divides_loss
    return [*([LossScale()] if estimated else []), *gibbs_moves(layout)]


def general_sweep(layout: Layout) -> list[Move]:
    """A whole sweep that needs no latents."""
    scale, levels = layout.regression.family.scale, layout.cells.size > layout.cells.dense
    moves: list[Move] = []
    if layout.regression.scale_prior:
        free = MetropolisScale(layout) if layout.scaled or scale.in_loss else Variance(0.0)
        moves.append(LossScale() if scale.divides_loss else free)
    if levels:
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
        for j in range(len(state.coefficients)):
            trace.coefficients[draw, j] = state.coefficients[j]
        for term in range(len(state.smoothness)):
            for j in range(state.smoothness.shape[1]):
                trace.smoothness[draw, term, j] = state.smoothness[term, j]
        trace.scale[draw, 0] = state.scale[0]
