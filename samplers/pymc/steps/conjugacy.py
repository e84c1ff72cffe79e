"""Finding a regression inside a PyMC model, where the conditionals of the Gibbs sweep hold."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.tensor.random.basic import NormalRV

from cosreg.models.arrays import Array, Draws, Tensor
from cosreg.models.data.covariates import Covariates
from cosreg.models.families.gaussian import Gaussian
from cosreg.models.families.quantile import Quantile
from cosreg.models.graphs.record import LikelihoodPart, record_of
from cosreg.models.likelihood.family import Family
from cosreg.models.predictor import Predictor
from cosreg.models.priors import StandardisedBeta
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Columns, Indicators, Term
from cosreg.samplers.pymc.steps.columns import as_levels, dense_columns
from cosreg.samplers.pymc.steps.factors import (
    constant_prior,
    is_constant,
    is_log_or_plain,
    parameters,
    users,
)
from cosreg.samplers.pymc.steps.linearity import Linearity, uses
from cosreg.samplers.pymc.steps.ownership import Block, priors_of, variables_of
from cosreg.samplers.pymc.steps.values import Function, Values

_MOST_LINEAR = 100  # coefficients; the general update takes longer variables as groups


@dataclass(frozen=True, kw_only=True, eq=False)
class _Found(Term):
    """A term with the columns that it was found to have. Its input is the row, or the level."""

    frequencies: Array = field(repr=False)
    matrix: Array | None = field(repr=False)

    @property
    def orders(self) -> Array:
        return np.asarray(self.frequencies.sum(axis=0))

    @property
    def gamma_orders(self) -> Array:
        return self.frequencies

    @property
    def gamma_names(self) -> list[str]:
        return [f"gamma{k}_{self.name}" for k in range(len(self.frequencies))]

    def basis(self, inputs: dict[str, Array]) -> Array:
        index = inputs[self.input].astype(np.intp)
        if self.matrix is None:
            return np.asarray(1.0 * (index[:, None] == np.arange(len(self.orders))))
        return self.matrix[index]

    def columns(self, inputs: dict[str, Array]) -> Columns:
        if self.matrix is None:
            return Indicators(inputs[self.input].astype(np.intp))
        return self.basis(inputs)


class Recognised(NamedTuple):
    likelihood: LikelihoodPart
    scale: Tensor | None
    """The variable, if the scale is an inverse gamma that the steps can draw."""


def recognise(graph: pm.Model, blocks: list[Block]) -> Recognised | str:
    """The one likelihood whose mu is linear in the blocks, or why there is none."""
    stops, coefficients = graph.basic_RVs, [block.variable for block in blocks]
    owned = variables_of(blocks)
    found = users(graph, owned, owned)
    part = _likelihood(graph, found[0]) if len(found) == 1 else None
    if part is None:
        return "the smooths must be used by one asymmetric Laplace or normal likelihood alone"
    linearity = Linearity([part.mu], coefficients, stops)
    if not linearity.linear.get(part.mu) or uses([part.scale], owned, stops):
        return "the smooths must be added to its mu, and not enter its scale"
    if uses(linearity.multipliers() + priors_of(blocks), graph.free_RVs, stops):
        return "no other variable may multiply a coefficient or enter its prior"
    if sum(block.size for block in blocks if not block.term) > _MOST_LINEAR:
        return f"there may be at most {_MOST_LINEAR} linear coefficients"
    if part.latent is not None and users(graph, [part.latent], [part.observed]):
        return "the latents may be used nowhere else"
    if part.latent is not None and not is_log_or_plain(graph, part.latent):
        return "the latents must keep their transform"
    return Recognised(part, _own_scale(graph, part))


def _likelihood(graph: pm.Model, variable: Tensor) -> LikelihoodPart | None:
    if variable not in graph.observed_RVs or variable.ndim != 1:
        return None
    for part in record_of(graph).likelihoods:
        if part.observed is variable:
            return part
    if isinstance(variable.owner.op, NormalRV):
        mu, sd = parameters(variable)
        return LikelihoodPart(Gaussian(), variable, mu, sd**2, None)
    if isinstance(variable.owner.op, pm.AsymmetricLaplace.rv_type):
        b, kappa, mu = parameters(variable)
        if is_constant(kappa) and len(odds := np.unique(kappa.eval(mode="FAST_COMPILE")) ** 2) == 1:
            p = odds[0] / (1 + odds[0])
            return LikelihoodPart(Quantile(float(p)), variable, mu, np.sqrt(p * (1 - p)) / b, None)
    return None


def _own_scale(graph: pm.Model, part: LikelihoodPart) -> Tensor | None:
    stops = graph.basic_RVs
    found = [rv for rv in graph.free_RVs if uses([part.scale], [rv], stops)]
    if len(found) != 1 or not part.family.scale.divides_loss:
        return None
    (variable,) = found
    if (
        not constant_prior(graph, variable, "invgamma")
        or uses([part.mu], found, stops)
        or users(graph, found, [part.observed, part.latent])
    ):
        return None
    for value in np.array([1e-3, 0.7, 1e3]):
        scale = graph_replace(part.scale, {variable: pt.constant(value)})
        if not is_constant(scale) or not np.allclose(
            scale.eval(mode="FAST_COMPILE"), value, 1e-12, 0
        ):
            return None
    return variable


class Embedded:
    """The regression, given the variables that other steps own. The linear blocks come first."""

    def __init__(
        self, graph: pm.Model, blocks: list[Block], values: Values, found: Recognised
    ) -> None:
        part, y = found.likelihood, graph.rvs_to_values[found.likelihood.observed]
        self.family: Family = part.family
        self.scale_prior = None
        if found.scale is not None:
            shape, rate = (float(x.eval(mode="FAST_COMPILE")) for x in parameters(found.scale))
            self.scale_prior = shape, rate
        scale = pt.ones(()) if self.scale_prior else part.scale
        self.one_scale = all(scale.broadcastable)
        priors = [
            pt.concatenate([block.flat(getattr(block, x)) for block in blocks])
            for x in ("mean", "sd")
        ]
        mu, scale, *priors = values.express(graph, [part.mu, scale, *priors])
        mu, self.size = mu + pt.zeros(y.shape), int(values.bounds[-1])
        self._mu = Function(graph, [values.b], [mu], rarely=True)
        self._constants = Function(graph, [], [1.0 * y, *priors], rarely=True)
        self.one_offset = not self._mu.names
        offset = (
            pt.zeros(()) if self.one_offset else graph_replace(mu, {values.b: pt.zeros(self.size)})
        )
        self._surroundings = Function(graph, [], [offset, 1.0 * scale])
        self.self_contained = not self._surroundings.names
        self.data = self._mu.data + self._constants.data + self._surroundings.data
        self._terms = [
            (block.term, slice(*values.bounds[k : k + 2]))
            for k, block in enumerate(blocks)
            if block.term
        ]

    def surroundings(self, point: Draws) -> list[Array]:
        """The offset, or 0 if it is fixed and so taken from y already; and the scale."""
        return self._surroundings(point)

    def regression(self, point: Draws) -> tuple[Regression, Array]:
        """With what each of its coefficients must be multiplied by to give b."""
        y, mean, sd = self._constants(point)
        rows = np.arange(len(y))
        linear = min([span.start for _, span in self._terms], default=self.size)

        def mu(b: Array) -> Array:
            return self._mu(point, b)[0]

        terms: list[Term] = []
        inputs = {"row": rows.astype(float)}
        for k, (term, span) in enumerate(self._terms):
            levels = None if term.gamma_rate else as_levels(mu, self.size, span)
            matrix, source = None, f"level {k}"
            if levels and np.allclose(levels.multiplier * sd[span][levels.level], 1, 1e-9, 0):
                inputs[source] = levels.level.astype(float)
            else:
                matrix, source = dense_columns(mu, self.size, np.r_[span]) * sd[span], "row"
            make = partial(_Found, name=str(k), label=str(k), input=source, matrix=matrix)
            orders = term.gamma_orders
            terms.append(make(tau2=term.tau2, gamma_rate=term.gamma_rate, frequencies=orders))
        regression = Regression(
            family=self.family,
            response="y",
            y=y - mu(np.zeros(self.size)) if self.one_offset else y.astype(float),
            weights=np.ones(len(y)),
            covariates=Covariates(dense_columns(mu, self.size, np.arange(linear)), inputs),
            predictors=(Predictor(tuple(f"b{j}" for j in range(linear)), tuple(terms)),),
            beta_prior=StandardisedBeta(
                np.zeros(linear), np.diag(sd[:linear]), (mean / sd)[:linear]
            ),
            scale_prior=self.scale_prior,
            row_scale=np.ones(len(y)),
        )
        return regression, sd
