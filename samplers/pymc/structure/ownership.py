"""Which of a PyMC model's variables the steps take. They are found from the graph alone."""

from dataclasses import dataclass, field, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from cosreg.models.basics.arrays import Array, Tensor
from cosreg.models.priors.centring import PartlyCentredOnMean
from cosreg.models.priors.given import StandardisedBeta
from cosreg.models.priors.prior import Gamma, Prior
from cosreg.models.terms.base import Columns, Indicators, Term
from cosreg.samplers.pymc.structure.factors import (
    constant_prior,
    depends,
    factors,
    linearity,
    parameters,
    users,
)
from cosreg.samplers.pymc.structure.identities import Trials, with_value

_MOST_DENSE = 200  # coefficients in a normal variable, unless it is the largest


@dataclass(frozen=True, kw_only=True, eq=False)
class FoundTerm(Term):
    """A term with the prior and columns that were found. Its input is the row, or the level."""

    size: int
    frequencies: Array = field(repr=False)
    """For each gamma that the steps take."""
    matrix: Array | None = field(default=None, repr=False)

    @property
    def orders(self) -> Array:
        return sum(self.frequencies, np.zeros(self.size))

    def make_prior(self) -> Prior:
        rate = self.gamma_rate or 0.0
        gammas = (Gamma(f"gamma{k}_{self.name}", rate, j) for k, j in enumerate(self.frequencies))
        return replace(super().make_prior(), gammas=tuple(gammas))

    def basis(self, inputs: dict[str, Array]) -> Array:
        index = inputs[self.input].astype(np.intp)
        if self.matrix is None:
            return np.asarray(1.0 * (index[:, None] == np.arange(self.size)))
        return self.matrix[index]

    def columns(self, inputs: dict[str, Array]) -> Columns:
        if self.matrix is None:
            return Indicators(inputs[self.input].astype(np.intp))
        return self.basis(inputs)


@dataclass(frozen=True)
class Block:
    """A variable whose elements b are independent normals. With a `prior`, b is standardised."""

    variable: Tensor
    shape: tuple[int, ...]
    mean: Tensor
    sd: Tensor
    """Without the part that tau2 and gamma give, if they are taken too."""
    term: FoundTerm | None = None
    smoothness: dict[int, Tensor] = field(default_factory=dict)
    """Those that are taken, by their places: tau2 at 0, then each gamma."""
    prior: StandardisedBeta | None = None
    scaled: bool = False
    """Whether the likelihood's scale is taken, and multiplies the variance beyond `sd`."""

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
    return [rv for block in blocks for rv in (block.variable, *block.smoothness.values())]


def priors_of(blocks: list[Block]) -> list[Tensor]:
    return [pt.as_tensor(part) for block in blocks for part in (block.mean, block.sd)]


def find_blocks(
    trials: Trials, means: list[Tensor], textbook: bool
) -> tuple[list[Block], dict[str, str]]:
    """The blocks; and by name, why any other free variable is left.

    In a model without cosreg's terms, they are the coefficients of the likelihoods' `means`.
    """
    graph = trials.graph
    left = {rv.name: "it belongs to correlated group effects" for rv in _correlated(graph)}
    free = [rv for rv in factors(graph) if rv in graph.free_RVs and rv.name not in left]
    blocks: list[Block] = []
    for variable in free:
        block = _cosreg_block(trials, variable, textbook, left)
        if block and (why := _shared_prior(graph, block, blocks)):
            left[variable.name] = why
        elif block:
            blocks.append(block)

    kinds, transforms = NormalRV | MvNormalRV, graph.rvs_to_transforms
    normals = [rv for rv in free if isinstance(rv.owner.op, kinds) and not transforms[rv]]
    sums = set().union(*(linearity(graph, block.variable).sums() for block in blocks))
    joined = sums if blocks else set(means)
    for variable in sorted(normals, key=lambda rv: -trials.example(rv).size):
        if not (block := _normal_block(trials, variable, textbook)):
            left[variable.name] = "its covariance is not a fixed matrix times a scalar"
        elif why := _normal_obstacle(graph, block, blocks, joined):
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
    trials: Trials, variable: Tensor, textbook: bool, left: dict[str, str]
) -> Block | None:
    """A beta, or a term's coefficients. Their transforms mark them, in a copy of a model too."""
    mark, shape = trials.graph.rvs_to_transforms[variable], trials.example(variable).shape
    if hasattr(mark, "prior"):
        return Block(variable, shape, mark.prior.mean, parameters(variable)[-1], prior=mark.prior)
    if not hasattr(mark, "term"):
        return None
    if not mark.term.conjugate:
        left[variable.name] = "a shape is not linear in its coefficients"
        return None
    block = Block(variable, shape, 0.0, parameters(variable)[-1])
    frequencies = np.array([gamma.orders for gamma in mark.term.prior.gammas])
    return _with_smoothness(trials, block, frequencies, textbook)


def _with_smoothness(trials: Trials, block: Block, frequencies: Array, textbook: bool) -> Block:
    """With an inverse-gamma tau2 and exponential gammas, of any names, that serve nothing else.

    Only the textbook steps can move a gamma without its tau2.
    """
    graph, sd, name = trials.graph, block.sd, block.variable.name
    parents = [rv for rv in reversed(graph.free_RVs) if depends(graph, [sd], [rv])]
    parents = [rv for rv in parents if not users(graph, [rv], [block.variable])]
    taken: dict[int, Tensor] = {}
    tau2, gammas, rates = [1.0, 1.0], {}, set()
    for rv in parents:
        prior, rest = constant_prior(graph, rv, "invgamma"), with_value(sd, rv, 1)
        if prior and not taken and trials.equal(sd, rest * rv**0.5):
            taken[0], tau2, sd = rv, prior, rest
    rest = sd
    for place, orders in enumerate(frequencies if taken or textbook else [], 1):
        for rv in parents:
            prior, without = constant_prior(graph, rv, "exponential"), with_value(rest, rv, 0)
            if prior and trials.equal(rest, without * pt.exp(-orders * rv / 2)):
                gammas[place], rest = rv, without
                rates.add(1 / prior[0])
    rate = rates.pop() if len(rates) == 1 and len(gammas) == len(frequencies) else None
    if rate:
        taken, sd = taken | gammas, rest
    if not taken:
        return block
    found = FoundTerm(
        name=name,
        label=name,
        input="row",
        tau2=(tau2[0], tau2[1]),
        gamma_rate=rate,
        size=block.size,
        frequencies=frequencies if rate else np.zeros((0, block.size)),
    )
    return Block(block.variable, block.shape, 0.0, sd, found, taken)


def _frequencies(trials: Trials, block: Block) -> Array:
    """The j, as one row, if a prior that is written out may have the factor exp(-j gamma)."""
    graph = trials.graph
    for rv in graph.free_RVs:
        if depends(graph, [block.sd], [rv]) and constant_prior(graph, rv, "exponential"):
            ratio = with_value(block.sd, rv, 0) / with_value(block.sd, rv, 1)
            orders = trials.constant(block.flat(2 * pt.log(ratio)))
            if orders is not None and 0 <= orders.min() < orders.max():
                return orders.round(12)[None]
    return np.zeros((0, block.size))


def _normal_block(trials: Trials, variable: Tensor, textbook: bool) -> Block | None:
    """For N(m, s C), with a fixed C = R R', b = R^-1 beta is N(R^-1 m, s I)."""
    (mean, spread), shape = parameters(variable), trials.example(variable).shape
    if isinstance(variable.owner.op, NormalRV):
        block = Block(variable, shape, mean, spread)
        if (
            shape
            and depends(trials.graph, [spread], trials.graph.free_RVs)
            and trials.equal(mean, 0.0)
        ):
            return _with_smoothness(trials, block, _frequencies(trials, block), textbook)
        return block
    fixed = trials.constant(spread / spread[0, 0]) if len(shape) == 1 else None
    if fixed is None:
        return None
    prior = StandardisedBeta(np.zeros(shape), np.linalg.cholesky(fixed), np.zeros(shape))
    # PyMC broadcasts the mean against the covariance, so it seems to depend on that.
    mean = mean if (constant := trials.constant(mean)) is None else constant
    mean, sd = pt.dot(prior.inverse_root(), mean), spread[0, 0] ** 0.5
    return Block(variable, shape, mean, sd, prior=prior)


def _shared_prior(graph: pm.Model, block: Block, taken: list[Block]) -> str | None:
    pairs = ([block], taken), (taken, [block])
    shared = any(depends(graph, priors_of(one), variables_of(other)) for one, other in pairs)
    return "it shares a prior with other coefficients" if shared else None


def _normal_obstacle(
    graph: pm.Model, block: Block, taken: list[Block], joined: set[Tensor]
) -> str | None:
    """Why a user's normal variable cannot be a block, which must be linear in one of `joined`."""
    found = linearity(graph, block.variable)
    if joined.isdisjoint(found.expressions()):
        return "it is not added to a smooth"
    if depends(graph, found.multipliers(), variables_of(taken)):
        return "it multiplies other coefficients"
    if _MOST_DENSE < block.size <= max((other.size for other in taken), default=0):
        return "it is long, and only the longest can be taken as groups"
    return _shared_prior(graph, block, taken)
