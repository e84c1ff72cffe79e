"""The rest of a PyMC model's density as a loss in the coefficients, with PyTensor's derivatives."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError

from cosreg.models.basics.arrays import Array, Draws, Indices, Tensor
from cosreg.models.basics.errors import InputError
from cosreg.models.priors.prior import Prior, Tau2
from cosreg.models.terms.base import Indicators
from cosreg.samplers.pymc.structure.columns import as_levels, dense_columns
from cosreg.samplers.pymc.structure.factors import carried, depends, linearity, users
from cosreg.samplers.pymc.structure.linearity import Linearity, operation
from cosreg.samplers.pymc.structure.mixtures import Mixture
from cosreg.samplers.pymc.structure.ownership import Block, variables_of
from cosreg.samplers.pymc.structure.parameters import FLAT, own_parameters
from cosreg.samplers.pymc.structure.values import Function, Values
from cosreg.samplers.target.priors import prior_table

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
    loss: Tensor, b: Tensor, shifts: dict[Tensor, Tensor], parameters: list[Tensor]
) -> tuple[Tensor, list[Tensor]]:
    """In the parameters and b, end to end; and in each predictor.

    A saturated link can give a row a slope of 0 / 0 where the loss is finite, which would stop
    every path. Such a row exerts no force; the test on the loss itself keeps the move exact.
    """
    stable = rewrite_pregrad(loss)
    found = pt.grad(stable, [*parameters, *shifts.values()], disconnected_inputs="ignore")
    found = [pt.switch(pt.isnan(slope) | pt.isinf(slope), 0.0, slope) for slope in found]
    own, slopes = found[: len(parameters)], found[len(parameters) :]
    # One at a time, as a known gradient would hide that of a predictor which is made from it.
    parts = (pt.grad(None, b, known_grads={x: g}) for x, g in zip(shifts, slopes, strict=True))
    in_b = sum(parts, pt.zeros_like(b))
    return pt.concatenate([*(slope.ravel() for slope in own), in_b]), slopes


def _loss(
    graph: pm.Model,
    values: Values,
    owned: list[Tensor],
    above: list[Tensor],
    parameters: list[Tensor],
    mixtures: list[Mixture],
) -> tuple[list[Tensor], dict[Tensor, Tensor]]:
    """The loss, its gradient and its slopes; and by predictor, the variable that shifts it."""
    others = above + parameters
    moved = owned + others + carried(graph, owned + others, owned)
    hidden = [rv for mixture in mixtures for rv in (mixture.observed, mixture.latent)]
    found = list(dict.fromkeys(users(graph, moved, owned + hidden) + others))
    potentials = [factor for factor in found if factor in graph.potentials]
    marginals = [mixture.marginal(graph) for mixture in mixtures]
    terms = values.express(graph, potentials + marginals, [x for x in found if x not in potentials])
    loss = -sum((term.sum() for term in terms), pt.constant(np.float64(0)))
    loss, shifts = Linearity([loss], [values.b]).with_shifts(loss)
    unconstrained = [graph.rvs_to_values[rv] for rv in parameters]
    gradient, slopes = _gradients(loss, values.b, shifts, unconstrained)
    return [loss, gradient, *slopes], shifts


def _prior(block: Block) -> Prior:
    """Levels without a tau2 are standard normal, since no move takes this one from 1."""
    return block.term.prior if block.term else Prior(block.size, Tau2("", 1, 1))


class Density:
    """Vectors are in the kernels' order: parameters, linear blocks, terms, then any levels.

    The latents of the `mixtures` are integrated out.
    """

    def __init__(
        self, graph: pm.Model, blocks: list[Block], mixtures: list[Mixture], point: Draws
    ) -> None:
        smoothness = [rv for block in blocks for rv in block.smoothness.values()]
        owned = variables_of(blocks)
        parts = [(block.mean, block.sd, _stretch(graph, block, owned)) for block in blocks]
        extras = [
            pt.concatenate(list(map(Block.flat, blocks, column)))
            for column in zip(*parts, strict=True)
        ]
        self._values = values = Values(graph, blocks, smoothness, extras)
        scalars = [rv for rv in graph.free_RVs if rv.ndim == 0 and rv.dtype == "float64"]
        above = [rv for rv in scalars if depends(graph, extras, [rv])]
        self.above = [graph.rvs_to_values[rv].name for rv in above]
        """The scalars that the coefficients' prior or stretch depends on."""

        if depends(graph, extras, carried(graph, owned, owned)):
            raise InputError(
                "A coefficient's prior depends on a variable whose bounds depend on coefficients. "
                "Use pm.sample without these steps."
            )
        latents = [mixture.latent for mixture in mixtures]
        own = own_parameters(graph, users(graph, owned, owned), extras, owned + latents, point)
        for parameters in own, []:
            try:
                outputs, shifts = _loss(graph, values, owned, above, parameters, mixtures)
                break
            except (NullTypeGradError, NotImplementedError) as error:
                if not parameters:
                    refusal = "The Gibbs updates need a likelihood that has a gradient."
                    raise InputError(refusal) from error
        self.variables = values.variables + [graph.rvs_to_values[rv] for rv in parameters]
        self._spans: dict[str, tuple[slice, tuple[int, ...]]] = {}
        self.parameters = 0
        """How many elements they have."""
        for value in self.variables[len(values.variables) :]:
            start, self.parameters = self.parameters, self.parameters + point[value.name].size
            self._spans[value.name] = slice(start, self.parameters), point[value.name].shape
        # NUTS would add only divergences to a smooth's own positive parameters.
        transforms = graph.rvs_to_transforms
        sds = [block.sd for block in blocks if hasattr(transforms[block.variable], "term")]
        alone = [rv for rv in above if transforms[rv] and depends(graph, sds, [rv])]
        self.variables += [graph.rvs_to_values[rv] for rv in alone]
        self._loss = Function(graph, [values.b, *shifts.values()], outputs)
        self._predictors = Function(graph, [values.b], [*shifts, values.b], rarely=True)
        self.varies = bool(set(self._loss.names) - set(self._spans))
        self._arrange(blocks, point)

    def _arrange(self, blocks: list[Block], point: Draws) -> None:
        bounds, self._count = self._values.bounds, int(self._values.bounds[-1])
        spans, self.size = list(map(slice, bounds, bounds[1:])), self.parameters + self._count
        self.restart(point)
        flat = [
            k for k, b in enumerate(blocks) if not b.prior and not (b.term and b.term.gamma_rate)
        ]
        last = max(flat, key=lambda k: blocks[k].size, default=-1)
        if last >= 0 and (
            blocks[last].size < _FEWEST_LEVELS
            or not as_levels(lambda b: self._linear(point, b), self._count, spans[last])
        ):
            last = -1
        places = sorted(range(len(blocks)), key=lambda k: (k == last, bool(blocks[k].term)))
        self._order: Indices = np.r_[tuple(spans[k] for k in places)]
        self._whole_order = np.r_[: self.parameters, self.parameters + self._order]
        self._places = self.parameters + np.argsort(self._order)
        self._levels = spans[last] if last >= 0 else None
        self.dense = self.size - (blocks[last].size if last >= 0 else 0)
        self.level_variance = last >= 0 and bool(blocks[last].term)

        held = [k for k in places if blocks[k].term or k == last]
        priors = {str(k): _prior(blocks[k]) for k in held}
        linear = self.size - sum(prior.size for prior in priors.values())
        self.prior = prior_table(np.zeros(linear), priors, self.size - self.dense)
        pairs = [(held.index(k), j) for k, block in enumerate(blocks) for j in block.smoothness]
        self.smoothness = tuple(np.array(pairs, dtype=np.intp).reshape(-1, 2).T)
        """Where the logs of tau2 and gamma lie in a state."""

    def restart(self, point: Draws) -> None:
        """The data, and so the predictors' shapes, may have changed."""
        self._zeros = [
            np.zeros_like(eta) for eta in self._predictors(point, np.zeros(self._count))[:-1]
        ]

    def _linear(self, point: Draws, b: Array) -> Array:
        return np.concatenate([np.zeros(0), *map(np.ravel, self._predictors(point, b)[:-1])])

    def _split(self, given: Given, c: Array) -> tuple[Draws, Array]:
        """The point with c's parameters, and b."""
        values = given.mean + given.sd * c
        own = {name: values[span].reshape(shape) for name, (span, shape) in self._spans.items()}
        return given.point | own, values[self._places]

    def read(self, point: Draws) -> tuple[Given, Array, Array]:
        """With c, and the logs of the smoothness."""
        b, logs, *extras = self._values.read(point)
        mean, sd, stretch = (
            np.concatenate([np.full(self.parameters, first), extra[self._order]])
            for first, extra in zip((0, FLAT, 1), extras, strict=True)
        )
        values = np.concatenate([*(np.ravel(point[name]) for name in self._spans), b[self._order]])
        given = Given(point, mean, sd, np.where(np.abs(stretch) < 1e-100, 1e-100, stretch))
        return given, (values - mean) / sd, logs

    def write(self, given: Given, c: Array, logs: Array) -> Draws:
        return self._values.write(*self._split(given, c), logs)

    def loss(self, given: Given, c: Array) -> tuple[float, Array]:
        """With its gradient in c."""
        loss, gradient, *_ = self._loss(*self._split(given, c), *self._zeros)
        slope = gradient[self._whole_order] * given.sd
        return float(loss) if math.isfinite(loss) else np.inf, slope

    def slopes(self, given: Given, c: Array, shift: Array) -> Array:
        """The loss's slope in each element of each predictor, with that predictor alone shifted."""
        (point, b), slopes, start = self._split(given, c), [np.zeros(0)], 0
        for k, zeros in enumerate(self._zeros):
            moved = shift[start : start + zeros.size].reshape(zeros.shape)
            start += zeros.size
            shifts = [*self._zeros[:k], moved, *self._zeros[k + 1 :]]
            slopes.append(np.ravel(self._loss(point, b, *shifts)[2 + k]))
        return np.concatenate(slopes)

    def design(self, given: Given, c: Array) -> tuple[Array, Indicators | None]:
        """The predictors' columns, at c's parameters. Those of the parameters are zero."""
        linear, dense = partial(self._linear, self._split(given, c)[0]), self.dense
        columns = dense_columns(linear, self._count, self._order[: dense - self.parameters])
        columns = np.pad(columns, [(0, 0), (self.parameters, 0)]) * given.sd[:dense]
        levels = self._levels and as_levels(linear, self._count, self._levels)
        if not levels:
            return columns, None
        return columns, Indicators(
            levels.levels, levels.multiplier * given.sd[dense + levels.levels]
        )
