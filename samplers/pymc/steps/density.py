"""The rest of a PyMC model's density as a loss in the coefficients, with PyTensor's derivatives."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError

from cosreg.models.arrays import Array, Draws, Indices, Tensor
from cosreg.models.errors import InputError
from cosreg.samplers.pymc.steps.columns import Levels, as_levels, dense_columns
from cosreg.samplers.pymc.steps.factors import carried, depends, linearity, users
from cosreg.samplers.pymc.steps.linearity import Linearity, operation
from cosreg.samplers.pymc.steps.ownership import Block, variables_of
from cosreg.samplers.pymc.steps.values import Function, Values
from cosreg.samplers.target.layout import term_priors

_FEWEST_LEVELS = 8  # fewer are cheap enough among the dense coefficients


class Given(NamedTuple):
    """What the other variables decide: b = mean + sd c, and the likelihood sees stretch b."""

    point: Draws
    mean: Array
    sd: Array
    stretch: Array


def _stretch(graph: pm.Model, block: Block, owned: list[Tensor]) -> Tensor:
    """What other variables multiply the whole block by, as in a non-centred group effect."""
    products = [x for x in linearity(graph, block.variable).expressions() if operation(x) == "Mul"]
    total = pt.constant(1.0)
    for factor in products[0].owner.inputs if products else []:
        random = depends(graph, [factor], graph.free_RVs)
        if all(factor.broadcastable) and random and not depends(graph, [factor], owned):
            total = total * factor.sum()
    return total


def _gradients(
    loss: Tensor, b: Tensor, shifts: dict[Tensor, Tensor]
) -> tuple[Tensor, list[Tensor]]:
    """In b, and in each predictor.

    A saturated link can give a row a slope of 0 / 0 where the loss is finite, which would stop
    every path. Such a row exerts no force; the test on the loss itself keeps the move exact.
    """
    if not shifts:
        return pt.zeros_like(b), []
    stable = rewrite_pregrad(loss)
    slopes = pt.grad(stable, list(shifts.values()), disconnected_inputs="ignore")
    slopes = [pt.switch(pt.isnan(slope) | pt.isinf(slope), 0.0, slope) for slope in slopes]
    parts = [
        pt.grad(None, b, known_grads={predictor: slope})
        for predictor, slope in zip(shifts, slopes, strict=True)
    ]
    return sum(parts[1:], parts[0]), slopes


class Density:
    """Vectors here are in the kernels' order: linear blocks, terms, then any block of levels."""

    def __init__(self, graph: pm.Model, blocks: list[Block], point: Draws) -> None:
        smoothness = [rv for block in blocks for rv in block.smoothness]
        owned = variables_of(blocks)
        parts = [(block.mean, block.sd, _stretch(graph, block, owned)) for block in blocks]
        extras = [
            pt.concatenate(list(map(Block.flat, blocks, column)))
            for column in zip(*parts, strict=True)
        ]
        self._values = values = Values(graph, blocks, smoothness, extras)
        self.variables = values.variables
        scalars = [rv for rv in graph.free_RVs if rv.ndim == 0 and rv.dtype == "float64"]
        above = [rv for rv in scalars if depends(graph, extras, [rv])]
        self.above = [graph.rvs_to_values[rv].name for rv in above]
        """The scalars that the coefficients' prior or stretch depends on."""

        if depends(graph, extras, carried(graph, owned, owned)):
            raise InputError(
                "A coefficient's prior depends on a variable whose bounds depend on coefficients. "
                "Use pm.sample without these steps."
            )
        moved = owned + above + carried(graph, owned + above, owned)
        found = list(dict.fromkeys(users(graph, moved, owned) + above))
        potentials = [factor for factor in found if factor in graph.potentials]
        terms = values.express(graph, potentials, [rv for rv in found if rv not in potentials])
        loss = -sum((term.sum() for term in terms), pt.constant(np.float64(0)))
        loss, shifts = Linearity([loss], [values.b]).with_shifts(loss)
        try:
            gradient, slopes = _gradients(loss, values.b, shifts)
        except (NullTypeGradError, NotImplementedError) as error:
            raise InputError("The Gibbs updates need a likelihood that has a gradient.") from error
        self._loss = Function(graph, [values.b, *shifts.values()], [loss, gradient, *slopes])
        self._predictors = Function(graph, [values.b], [*shifts, values.b], rarely=True)
        self.varies = bool(self._loss.names)
        self._arrange(blocks, point)

    def _arrange(self, blocks: list[Block], point: Draws) -> None:
        bounds, self.size = self._values.bounds, int(self._values.bounds[-1])
        spans = list(map(slice, bounds, bounds[1:]))
        self.restart(point)
        flat = [
            k for k, b in enumerate(blocks) if not b.prior and not (b.term and b.term.gamma_rate)
        ]
        last = max(flat, key=lambda k: blocks[k].size, default=-1)
        if last >= 0 and (
            blocks[last].size < _FEWEST_LEVELS
            or not as_levels(lambda b: self._linear(point, b), self.size, spans[last])
        ):
            last = -1
        places = sorted(range(len(blocks)), key=lambda k: (k == last, bool(blocks[k].term)))
        self._order: Indices = np.r_[tuple(spans[k] for k in places)]
        self._levels = spans[last] if last >= 0 else None
        self.dense = self.size - (blocks[last].size if last >= 0 else 0)
        self.level_variance = last >= 0 and bool(blocks[last].term)

        held = [k for k in places if blocks[k].term or k == last]
        terms, sizes = [blocks[k].term for k in held], [blocks[k].size for k in held]
        linear = self.size - sum(sizes)
        self.prior = term_priors(terms, np.cumsum([linear, *sizes]))
        pairs = [(held.index(k), j) for k, b in enumerate(blocks) for j in range(len(b.smoothness))]
        self.smoothness = tuple(np.array(pairs, dtype=np.intp).reshape(-1, 2).T)
        """Where the logs of tau2 and gamma lie in a state."""

    def restart(self, point: Draws) -> None:
        """The data, and so the predictors' shapes, may have changed."""
        self._zeros = [
            np.zeros_like(eta) for eta in self._predictors(point, np.zeros(self.size))[:-1]
        ]

    def _linear(self, point: Draws, b: Array) -> Array:
        return np.concatenate([np.zeros(0), *map(np.ravel, self._predictors(point, b)[:-1])])

    def _unordered(self, given: Given, c: Array) -> Array:
        b = np.empty(self.size)
        b[self._order] = given.mean + given.sd * c
        return b

    def read(self, point: Draws) -> tuple[Given, Array, Array]:
        """With c, and the logs of the smoothness."""
        b, logs, *extras = self._values.read(point)
        mean, sd, stretch = (extra[self._order] for extra in extras)
        given = Given(point, mean, sd, np.where(np.abs(stretch) < 1e-100, 1e-100, stretch))
        return given, (b[self._order] - mean) / sd, logs

    def write(self, given: Given, c: Array, logs: Array) -> Draws:
        return self._values.write(given.point, self._unordered(given, c), logs)

    def loss(self, given: Given, c: Array) -> tuple[float, Array]:
        """With its gradient in c."""
        loss, gradient, *_ = self._loss(given.point, self._unordered(given, c), *self._zeros)
        return float(loss) if np.isfinite(loss) else np.inf, gradient[self._order] * given.sd

    def slopes(self, given: Given, c: Array, shift: Array) -> Array:
        """The loss's slope in each element of each predictor, with that predictor alone shifted."""
        b, slopes, start = self._unordered(given, c), [np.zeros(0)], 0
        for k, zeros in enumerate(self._zeros):
            moved = shift[start : start + zeros.size].reshape(zeros.shape)
            start += zeros.size
            shifts = [*self._zeros[:k], moved, *self._zeros[k + 1 :]]
            slopes.append(np.ravel(self._loss(given.point, b, *shifts)[2 + k]))
        return np.concatenate(slopes)

    def design(self, given: Given) -> tuple[Array, Levels | None]:
        """The predictors' columns for c."""

        def linear(b: Array) -> Array:
            return self._linear(given.point, b)

        dense = self.dense
        columns = dense_columns(linear, self.size, self._order[:dense]) * given.sd[:dense]
        levels = self._levels and as_levels(linear, self.size, self._levels)
        if not levels:
            return columns, None
        return columns, Levels(levels.level, levels.multiplier * given.sd[dense + levels.level])
