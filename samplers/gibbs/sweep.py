"""A sweep is a list of moves, which one compiled loop makes in turn."""

import math
from typing import Any

import numpy as np

from cosreg.models.arrays import Array, Indices
from cosreg.models.compiled import kernel
from cosreg.models.compiled.indirect import call_with
from cosreg.models.families.mixture import NormalMixture
from cosreg.samplers.kernels.problem import Problem, State
from cosreg.samplers.layout import Layout
from cosreg.samplers.moves.base import Move, Shared
from cosreg.samplers.moves.conjugate import Conjugate
from cosreg.samplers.moves.latents import Latents
from cosreg.samplers.moves.loss_scale import LossScale
from cosreg.samplers.moves.pcn import CrankNicolson
from cosreg.samplers.moves.variance import Variance


def plan_sweep(layout: Layout) -> list[Move]:
    """Moves without the latents come first; from their draw to the last move they are held."""
    family, estimated = layout.regression.family, layout.regression.scale_prior is not None
    assert isinstance(family, NormalMixture)
    moves: list[Move] = [LossScale()] if estimated and family.scale.divides_loss else []
    if family.latent_name and layout.cells.dense == layout.cells.size:
        moves.append(CrankNicolson())
    moves.append(Latents(family))
    if estimated and not family.scale.divides_loss:
        moves.append(Variance(family.overrelaxation))
    return [*moves, Conjugate(family.overrelaxation)]


@kernel
def run_sweeps(
    given: tuple[np.random.Generator, Problem, Shared, State, bool],
    settings: tuple[Any, ...],
    addresses: Indices,
    repeats: Indices,
    trace: State,
    acceptance: Array,
    thinning: int,
) -> None:
    """Fill each draw of `trace`, and each move's `acceptance` for it, after `thinning` sweeps."""
    _, _, shared, state, _ = given
    shared.loss[0] = math.nan
    for draw in range(len(trace.scale)):
        for _ in range(thinning):
            for move in range(len(repeats)):
                for _ in range(repeats[move]):
                    accepted = call_with(addresses[move], given, settings, move)
                    acceptance[draw, move] += accepted / (thinning * repeats[move])
        for j in range(len(state.coefficients)):
            trace.coefficients[draw, j] = state.coefficients[j]
        for term in range(len(state.smoothness)):
            for j in range(state.smoothness.shape[1]):
                trace.smoothness[draw, term, j] = state.smoothness[term, j]
        trace.scale[draw, 0] = state.scale[0]
