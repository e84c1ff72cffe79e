"""Which of a PyMC model's variables the steps take. They are found from the graph alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.tensor.random.basic import NormalRV

from cosreg.models.arrays import Draws, Tensor
from cosreg.models.priors import StandardisedBeta
from cosreg.models.terms.base import Term
from cosreg.models.transforms import PartlyCentredOnMean
from cosreg.samplers.steps.linearity import Linearity, operation, uses

_MOST_DENSE = 200  # coefficients in a normal variable, unless it is the largest


@dataclass(frozen=True)
class Block:
    """A variable whose elements b are independent normals. For a beta, b is standardised."""

    variable: Tensor
    shape: tuple[int, ...]
    mean: Tensor
    sd: Tensor
    """Without the term's own part, if its smoothness is taken too."""
    term: Term | None = None
    smoothness: tuple[Tensor, ...] = ()
    """tau2 and gamma."""
    prior: StandardisedBeta | None = None

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def natural(self, b: Tensor) -> Tensor:
        return (
            self.prior.shift + pt.dot(self.prior.root, b) if self.prior else b.reshape(self.shape)
        )

    def standard(self) -> Tensor:
        if self.prior:
            return pt.dot(self.prior.inverse_root(), self.variable - self.prior.shift)
        return self.variable.ravel()

    def flat(self, expression: Tensor) -> Tensor:
        return pt.as_tensor(expression + np.zeros(self.shape)).ravel()


def parameters(variable: Tensor) -> list[Tensor]:
    return list(variable.owner.op.dist_params(variable.owner))


def factors(graph: pm.Model) -> dict[Tensor, list[Tensor]]:
    """Each random variable and potential, with the expressions that its density depends on."""
    return {rv: list(rv.owner.inputs) for rv in graph.basic_RVs} | {
        p: [p] for p in graph.potentials
    }


def users(graph: pm.Model, variables: list[Tensor], apart_from: list[Tensor]) -> list[Tensor]:
    return [
        factor
        for factor, inputs in factors(graph).items()
        if factor not in apart_from and uses(inputs, variables, graph.basic_RVs)
    ]


def find_blocks(graph: pm.Model, point: Draws) -> tuple[list[Block], dict[str, str]]:
    """The blocks; and by name, why any other free variable is left."""

    def shape(variable: Tensor) -> tuple[int, ...]:
        return tuple(np.shape(point[graph.rvs_to_values[variable].name]))

    transforms = {rv: graph.rvs_to_transforms[rv] for rv in graph.free_RVs}
    ours = [rv for rv, own in transforms.items() if hasattr(own, "term") or hasattr(own, "prior")]
    correlated = [rv for rv, own in transforms.items() if isinstance(own, PartlyCentredOnMean)]
    means = [parameters(rv)[0] for rv in correlated]
    correlated += [rv for rv in graph.free_RVs if means and uses(means, [rv], graph.basic_RVs)]
    left = {rv.name: "it belongs to correlated group effects" for rv in correlated}
    ours, blocks = [rv for rv in ours if rv not in correlated], []
    for variable in ours:
        transform, sd = transforms[variable], parameters(variable)[-1]
        if not hasattr(transform, "term"):
            blocks.append(
                Block(variable, shape(variable), transform.prior.mean, sd, prior=transform.prior)
            )
        elif transform.term.conjugate:
            blocks.append(_term_block(graph, variable, shape(variable), transform.term, ours, left))
        else:
            left[variable.name] = "a shape is not linear in its coefficients"

    def linearity(sources: list[Tensor]) -> Linearity:
        return Linearity(
            [x for own in factors(graph).values() for x in own], sources, graph.basic_RVs
        )

    sums = set().union(*(linearity([block.variable]).sums() for block in blocks))
    normals = [
        rv
        for rv in graph.free_RVs
        if rv not in ours + correlated and isinstance(rv.owner.op, NormalRV)
    ]
    for variable in sorted(normals, key=lambda rv: -np.prod(shape(rv))):
        own, (mean, sd) = linearity([variable]), parameters(variable)
        taken = [rv for block in blocks for rv in (block.variable, *block.smoothness)]
        priors = [part for block in blocks for part in (pt.as_tensor(block.mean), block.sd)]
        if transforms[variable] or sums.isdisjoint(own.sums()):
            left[variable.name] = "it is not added to a smooth"
        elif uses(own.multipliers(), taken, graph.basic_RVs):
            left[variable.name] = "it multiplies other coefficients"
        elif uses([mean, sd], taken, graph.basic_RVs) or uses(priors, [variable], graph.basic_RVs):
            left[variable.name] = "it shares a prior with other coefficients"
        elif _MOST_DENSE < np.prod(shape(variable)) <= max(block.size for block in blocks):
            left[variable.name] = "it is long, and only the longest can be taken as groups"
        else:
            blocks.append(Block(variable, shape(variable), mean, sd))
    return blocks, left


def _term_block(
    graph: pm.Model,
    variable: Tensor,
    shape: tuple[int, ...],
    term: Term,
    ours: list[Tensor],
    left: dict[str, str],
) -> Block:
    sd, prefix = parameters(variable)[-1], variable.name.removesuffix(term.coefficient_name)
    free = {rv.name: rv for rv in graph.free_RVs}
    names = [prefix + name for name, dimensions in term.variables.items() if not dimensions]
    smoothness = tuple(free[name] for name in names if name in free)
    if len(smoothness) < len(names) or users(graph, list(smoothness), ours):
        left |= dict.fromkeys(names, "its smooth's prior is used or fixed elsewhere")
        return Block(variable, shape, 0.0, sd)
    neutral: dict[Any, Any] = {
        rv: pt.constant(np.float64(k == 0)) for k, rv in enumerate(smoothness)
    }
    return Block(variable, shape, 0.0, graph_replace(sd, neutral), term, smoothness)


def stretch(graph: pm.Model, block: Block, owned: list[Tensor]) -> Tensor:
    """What other variables multiply the whole block by, as in a non-centred group effect."""
    outputs = [x for own in factors(graph).values() for x in own]
    found, total = Linearity(outputs, [block.variable], graph.basic_RVs), pt.constant(1.0)
    for product in [v for v in found.expressions() if operation(v) == "Mul"][:1]:
        for child in product.owner.inputs:
            random = uses([child], graph.free_RVs, graph.basic_RVs)
            if all(child.broadcastable) and random and not uses([child], owned, graph.basic_RVs):
                total = total * child.sum()
    return total
