"""Which of a PyMC model's variables the steps take. They are found from the graph alone."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.tensor.random.basic import NormalRV

from cosreg.models.arrays import Draws, Tensor
from cosreg.models.graphs.transforms import PartlyCentredOnMean
from cosreg.models.priors import StandardisedBeta
from cosreg.models.terms.base import Term
from cosreg.samplers.pymc.steps.factors import depends, has_prior, linearity, parameters, users

_MOST_DENSE = 200  # coefficients in a normal variable, unless it is the largest


@dataclass(frozen=True)
class Block:
    """A variable whose elements b are independent normals. For a beta, b is standardised."""

    variable: Tensor
    shape: tuple[int, ...]
    mean: Tensor
    sd: Tensor
    """Without the part that tau2 and gamma give, if they are taken too."""
    term: Term | None = None
    smoothness: tuple[Tensor, ...] = ()
    """tau2 and gamma."""
    prior: StandardisedBeta | None = None

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def natural(self, b: Tensor) -> Tensor:
        if self.prior:
            return self.prior.shift + pt.dot(self.prior.root, b)
        return b.reshape(self.shape)

    def standard(self) -> Tensor:
        if self.prior:
            return pt.dot(self.prior.inverse_root(), self.variable - self.prior.shift)
        return self.variable.ravel()

    def flat(self, expression: Tensor) -> Tensor:
        return pt.as_tensor(expression + np.zeros(self.shape)).ravel()


def variables_of(blocks: list[Block]) -> list[Tensor]:
    return [rv for block in blocks for rv in (block.variable, *block.smoothness)]


def priors_of(blocks: list[Block]) -> list[Tensor]:
    return [pt.as_tensor(part) for block in blocks for part in (block.mean, block.sd)]


def find_blocks(graph: pm.Model, point: Draws) -> tuple[list[Block], dict[str, str]]:
    """The blocks; and by name, why any other free variable is left."""
    left = {rv.name: "it belongs to correlated group effects" for rv in _correlated(graph)}
    shapes = {rv: np.shape(point[graph.rvs_to_values[rv].name]) for rv in graph.free_RVs}
    free = [rv for rv in graph.free_RVs if rv.name not in left]
    blocks: list[Block] = []
    for variable in free:
        block = _cosreg_block(graph, variable, shapes[variable], left)
        if block and (why := _shared_prior(graph, block, blocks)):
            left[variable.name] = why
        elif block:
            blocks.append(block)

    transforms = graph.rvs_to_transforms
    normals = [rv for rv in free if isinstance(rv.owner.op, NormalRV) and not transforms[rv]]
    sums = set().union(*(linearity(graph, block.variable).sums() for block in blocks))
    for variable in sorted(normals, key=lambda rv: -np.prod(shapes[rv])):
        block = Block(variable, shapes[variable], *parameters(variable))
        if why := _normal_obstacle(graph, block, blocks, sums):
            left[variable.name] = why
        else:
            blocks.append(block)
    return blocks, left


def _correlated(graph: pm.Model) -> list[Tensor]:
    """The group effects whose mean is a regression on others, and the variables of that mean."""
    transforms = graph.rvs_to_transforms
    effects = [rv for rv in graph.free_RVs if isinstance(transforms[rv], PartlyCentredOnMean)]
    means = [parameters(rv)[0] for rv in effects]
    return effects + [rv for rv in graph.free_RVs if depends(graph, means, [rv])]


def _cosreg_block(
    graph: pm.Model, variable: Tensor, shape: tuple[int, ...], left: dict[str, str]
) -> Block | None:
    """A beta, or a term's coefficients. Their transforms mark them, in a copy of a model too."""
    mark = graph.rvs_to_transforms[variable]
    if hasattr(mark, "prior"):
        return Block(variable, shape, mark.prior.mean, parameters(variable)[-1], prior=mark.prior)
    if not hasattr(mark, "term"):
        return None
    if not mark.term.conjugate:
        left[variable.name] = "a shape is not linear in its coefficients"
        return None
    sd, smoothness = parameters(variable)[-1], _smoothness(graph, variable, mark.term, left)
    if not smoothness:
        return Block(variable, shape, 0.0, sd)
    tau2, *gammas = smoothness
    neutral = {tau2: pt.constant(np.float64(1))} | {rv: pt.constant(np.float64(0)) for rv in gammas}
    return Block(variable, shape, 0.0, graph_replace(sd, neutral), mark.term, tuple(smoothness))


def _smoothness(
    graph: pm.Model, variable: Tensor, term: Term, left: dict[str, str]
) -> list[Tensor]:
    """tau2 and gamma, if they still have the term's priors and serve nothing else."""
    prefix = variable.name.removesuffix(term.coefficient_name)
    expected = {prefix + term.tau2_name: ("invgamma", list(term.tau2))}
    if rate := term.gamma_rate:
        expected |= {prefix + name: ("exponential", [1 / rate]) for name in term.gamma_names}
    found = [rv for name in expected for rv in graph.free_RVs if rv.name == name]
    intact = [rv for rv in found if has_prior(graph, rv, *expected[rv.name])]
    if len(intact) == len(expected) and not users(graph, intact, [variable]):
        return intact
    left |= dict.fromkeys(expected, "its smooth's prior is changed, fixed or used elsewhere")
    return []


def _shared_prior(graph: pm.Model, block: Block, taken: list[Block]) -> str | None:
    pairs = ([block], taken), (taken, [block])
    shared = any(depends(graph, priors_of(one), variables_of(other)) for one, other in pairs)
    return "it shares a prior with other coefficients" if shared else None


def _normal_obstacle(
    graph: pm.Model, block: Block, taken: list[Block], sums: set[Tensor]
) -> str | None:
    """Why a user's normal variable cannot join the blocks, which are added up in `sums`."""
    found = linearity(graph, block.variable)
    if sums.isdisjoint(found.sums()):
        return "it is not added to a smooth"
    if depends(graph, found.multipliers(), variables_of(taken)):
        return "it multiplies other coefficients"
    if _MOST_DENSE < block.size <= max(other.size for other in taken):
        return "it is long, and only the longest can be taken as groups"
    return _shared_prior(graph, block, taken)
