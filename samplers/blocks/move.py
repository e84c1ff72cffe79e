"""Each block of terms in turn, by its own moves, given the others."""

import math
from typing import Any, NamedTuple

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.compiled import kernel
from cosreg.models.compiled.indirect import call_with
from cosreg.models.compiled.packing import pack, unpack
from cosreg.models.compiled.primitives import dot, plus
from cosreg.samplers.blocks.products import Products
from cosreg.samplers.gaussian.blocks import Block, Place
from cosreg.samplers.gaussian.surrogate import Surrogate
from cosreg.samplers.mcmc.chain import Chain
from cosreg.samplers.mcmc.moves.base import Move, Shared
from cosreg.samplers.target.layout import Arrays, Layout
from cosreg.samplers.target.loss import predict, rows_loss
from cosreg.samplers.target.passes import add_gradient
from cosreg.samplers.target.problem import Problem, State
from cosreg.samplers.target.sums import added_squares


class Coupling(NamedTuple):
    """What gives a block its X'W(z - the others' fit): `products` if there are any, or the rows."""

    moment: Array = np.zeros(0)
    products: Products = Products()
    precision: Array = np.zeros((0, 0, 0))
    weighted: Array = np.zeros((0, 0))
    """W and Wz for the block's rows, where z includes the offsets. Empty if no move needs them."""


class _Block(NamedTuple):
    problem: Problem
    shared: Shared
    state: State
    place: Place
    coupling: Coupling
    settings: Any
    """For each kind of move that any block has."""
    kinds: Indices
    addresses: Indices
    """Of this block's moves."""


@kernel
def _withdraw(place: Place, whole: State, own: State) -> None:
    """Move the block's coefficients from the whole's state into its own."""
    count, c = len(place.directions), whole.coefficients
    for k in range(count):
        own.coefficients[k] = dot(place.directions[k], c)
        for j in range(place.directions.shape[1]):
            c[j] -= own.coefficients[k] * place.directions[k, j]
    for j, position in enumerate(place.coefficients):
        own.coefficients[count + j], c[position] = c[position], 0.0
    for index, term in enumerate(place.terms):
        for j in range(own.hyper.shape[1]):
            own.hyper[index, j] = whole.hyper[term, j]
    own.scale[0] = whole.scale[0]


@kernel
def _deposit(place: Place, whole: State, own: State) -> None:
    count, c = len(place.directions), whole.coefficients
    for k in range(count):
        for j in range(place.directions.shape[1]):
            c[j] += own.coefficients[k] * place.directions[k, j]
    for j, position in enumerate(place.coefficients):
        c[position] = own.coefficients[count + j]
    for index, term in enumerate(place.terms):
        for j in range(own.hyper.shape[1]):
            whole.hyper[term, j] = own.hyper[index, j]


@kernel
def _moment_by_products(coupling: Coupling, rest: Array, moment: Array) -> None:
    dense, starts, levels, values = coupling.products
    for j in range(len(moment)):
        total = coupling.moment[j] - dot(dense[j], rest)
        for at in range(np.uintp(starts[j]), np.uintp(starts[j + 1])):
            total = plus(total, -values[at] * rest[levels[at]])
        moment[j] = total


@kernel
def _moment_by_rows(coupling: Coupling, problem: Problem, shared: Shared) -> None:
    cells, rows, room, moment = problem.cells, problem.rows, shared.room, shared.surrogate.moment
    for k in range(len(coupling.weighted)):
        pulls, weighted = room.pulls[k], coupling.weighted[k]
        for cell in range(len(pulls)):
            pulls[cell] = 0.0
        for other in range(len(coupling.weighted)):
            precision, rest, share = coupling.precision[k, other], rows.known[other], other == k
            for i in range(len(rest)):
                pulls[np.uintp(rows.cell[i])] += share * weighted[i] - precision[i] * rest[i]
        for j in range(len(moment)):
            room.selected[j], room.spare[j] = cells.predictor[j] == k, 0.0
        add_gradient(cells, pulls, room.selected, room.spare)
        for j in range(len(moment)):
            moment[j] = room.spare[j] if cells.predictor[j] == k else moment[j]


@kernel
def _exchange(
    problem: Problem, shared: Shared, state: State, rows: Indices, whole: Array, back: bool
) -> None:
    """Make the block's offsets the whole fit less its own, or put the sum of the two `back`."""
    predict(problem.cells, state.coefficients, shared.room)
    cell = problem.rows.cell
    for k in range(len(shared.room.fitted)):
        total, rest, fitted = whole[k], problem.rows.known[k], shared.room.fitted[k]
        for i in range(len(rows)):
            if back:
                total[np.uintp(rows[i])] = rest[i] + fitted[np.uintp(cell[i])]
            else:
                rest[i] = total[np.uintp(rows[i])] - fitted[np.uintp(cell[i])]


class Blocks(Move):
    statistic = "block_acceptance"
    needs_sums = True

    def __init__(self, chains: list[Chain[Layout]], blocks: list[Block]) -> None:
        self.chains, self.couplings = chains, [Coupling()] * len(chains)
        self.places = [block.place for block in blocks]
        self.visits = np.ones(len(chains), dtype=np.intp)  # to each block in a sweep
        self._blocks: list[_Block] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_blocks": []}

    @property
    def label(self) -> str:  # type: ignore[override]
        labels = dict.fromkeys(move.label for c in self.chains for move in c.moves if move.label)
        return f"{' and '.join(labels) or 'the Gibbs sweep'}, in {len(self.chains)} blocks"

    def settings(self, layout: Arrays, surrogate: Surrogate) -> tuple[_Block, Indices]:
        by_chain = [dict(zip(map(type, c.moves), c.compiled[1], strict=True)) for c in self.chains]
        any_block = {kind: given for own in by_chain for kind, given in own.items()}
        kinds = sorted(any_block, key=lambda kind: kind.__name__)
        self._blocks = [  # the packed rows only point to these
            _Block(
                chain.layout.problem(chain.compiled[0]),
                chain.shared,
                chain.state,
                place,
                coupling,
                tuple(own.get(kind, any_block[kind]) for kind in kinds),
                np.array([kinds.index(type(move)) for move in chain.moves]),
                chain.compiled[2],
            )
            for chain, own, coupling, place in zip(
                self.chains, by_chain, self.couplings, self.places, strict=True
            )
        ]
        rounds = [np.flatnonzero(self.visits > done) for done in range(self.visits.max())]
        return self._blocks[0], pack(self._blocks)[np.concatenate(rounds)]

    @staticmethod
    @kernel
    def step(
        rng: np.random.Generator,
        problem: Problem,
        shared: Shared,
        state: State,
        tuning: bool,
        settings: tuple[_Block, Indices],
    ) -> float:
        """A block's quadratic has its own X'WX, and the moment X'W(z - the others' fit).

        With products, `shared.sums.square` follows the residuals' sum of squares, for the scale.
        """
        (like, packed), known, accepted = settings, problem.rows.known, 0.0
        for row in range(len(packed)):
            part, room, own, place, coupling, given, kinds, addresses = unpack(packed, row, like)
            _withdraw(place, state, own)
            sums, rowless = room.surrogate, len(coupling.moment) > 0
            if rowless:
                _moment_by_products(coupling, state.coefficients, sums.moment)
                shared.sums.square[0] -= added_squares(sums, own.coefficients)
            else:
                _exchange(part, room, own, place.rows, known, False)
                room.loss[0] = rows_loss(part.rows, part.likelihood, room.room, own.scale[0])
                _moment_by_rows(coupling, part, room)
            rate = 0.0
            for move in range(len(kinds)):
                rate = call_with(
                    addresses[move], (rng, part, room, own, tuning), given, kinds[move]
                )
            accepted += rate
            if rowless:
                shared.sums.square[0] += added_squares(sums, own.coefficients)
            else:
                _exchange(part, room, own, place.rows, known, True)
            _deposit(place, state, own)
        shared.loss[0] = math.nan
        return accepted / len(packed)
