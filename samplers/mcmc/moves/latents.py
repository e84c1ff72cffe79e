"""The Gibbs draw of the latents, which are summed into a normal regression and forgotten."""

from typing import NamedTuple

import numpy as np

from cosreg.models.compiled import kernel
from cosreg.models.compiled.indirect import address_of, call
from cosreg.models.compiled.primitives import scratch
from cosreg.models.likelihood.mixture import NormalMixture
from cosreg.samplers.gaussian.surrogate import Surrogate
from cosreg.samplers.mcmc.moves.base import Move, Shared
from cosreg.samplers.target.layout import Arrays
from cosreg.samplers.target.loss import CHUNK, gather, predict
from cosreg.samplers.target.problem import Problem, State
from cosreg.samplers.target.sums import sum_cells


class _Mixture(NamedTuple):
    draw_latents: int
    working_rows: int
    """The addresses of the family's kernels."""
    has_latents: bool
    fixed_precisions: bool


class Latents(Move):
    needs_sums = True

    def __init__(self, family: NormalMixture) -> None:
        self.family = family
        self.label = f"the Gibbs sweep with {family.latent_law} latents"
        if not family.latent_name:
            self.label = "the Gibbs sweep"

    def settings(self, layout: Arrays, surrogate: Surrogate) -> _Mixture:
        family, row, rng = self.family, np.zeros(0), np.random.default_rng(0)
        return _Mixture(
            address_of(family.draw_latents, rng, row, row, row, 1.0, 1.0, row, row),
            address_of(family.working_rows, row, row, 1.0, row, row, row),
            family.latent_name is not None,
            family.fixed_precisions,
        )

    @staticmethod
    @kernel
    def step(
        rng: np.random.Generator,
        problem: Problem,
        shared: Shared,
        state: State,
        tuning: bool,
        settings: _Mixture,
    ) -> float:
        """X'WX, X'Wz and z'Wz, for the precisions W and targets z that fresh latents give."""
        cells, rows, sums = problem.cells, problem.rows, shared.sums
        unfilled, scale, constant = sums.square[0] < 0, state.scale[0], problem.likelihood.constant
        if not (unfilled or settings.has_latents):
            return 1.0
        predict(cells, state.coefficients, shared.room)
        eta, latent = shared.room.inputs[0], scratch(CHUNK)
        precision, target = scratch(CHUNK), scratch(CHUNK)
        square = cell_precision = cell_weighted = 0.0
        previous = -1
        for start in range(0, len(rows.y), CHUNK):
            stop = min(start + CHUNK, len(rows.y))
            y, weight = rows.y[start:stop], rows.weight[start:stop]
            cell, offset = rows.cell[start:stop], rows.known[0, start:stop]
            gather(rows, start, stop, shared.room.fitted, shared.room.inputs)
            call(settings.draw_latents, (rng, y, eta, weight, scale, constant, latent, target))
            call(settings.working_rows, (y, weight, constant, latent, precision, target))
            for i in range(len(cell)):
                # Rows are sorted by cell, so running totals that restart need no clearing pass.
                same, previous = 1.0 if cell[i] == previous else 0.0, cell[i]
                z = target[i] - offset[i]
                cell_precision = same * cell_precision + precision[i]
                cell_weighted = same * cell_weighted + precision[i] * z
                square += precision[i] * z * z
                shared.room.precision[np.uintp(previous)] = cell_precision
                shared.room.pulls[0, np.uintp(previous)] = cell_weighted
        sums.square[0] = square
        sum_cells(
            cells,
            shared.room.precision,
            shared.room.pulls[0],
            sums,
            unfilled or not settings.fixed_precisions,
        )
        return 1.0
