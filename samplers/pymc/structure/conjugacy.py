"""Finding a regression inside a PyMC model, where the conditionals of the Gibbs sweep hold."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from cosreg.models.basics.arrays import Array, Draws, Tensor
from cosreg.models.data.covariates import Covariates
from cosreg.models.predictor import Predictor
from cosreg.models.priors.given import StandardisedBeta
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.samplers.pymc.structure.columns import as_levels, dense_columns
from cosreg.samplers.pymc.structure.factors import constant_prior, depends, users
from cosreg.samplers.pymc.structure.identities import Trials, with_value
from cosreg.samplers.pymc.structure.linearity import Linearity
from cosreg.samplers.pymc.structure.mixtures import Mixture
from cosreg.samplers.pymc.structure.ownership import Block, priors_of, variables_of
from cosreg.samplers.pymc.structure.parameters import own_parameters
from cosreg.samplers.pymc.structure.values import Function, Values

_MOST_LINEAR = 100  # coefficients; the general update takes longer variables as groups


class OwnScale(NamedTuple):
    """The scale is variable^power, and inverse gamma with this shape and rate."""

    variable: Tensor
    power: int
    prior: tuple[float, float]


class Recognised(NamedTuple):
    likelihood: Mixture
    blocks: list[Block]
    scale: OwnScale | None


def recognise(
    trials: Trials, mixtures: list[Mixture], blocks: list[Block], textbook: bool
) -> Recognised | str:
    """The one likelihood whose mu is linear in the blocks, or why there is none.

    The textbook steps read the priors afresh each time, so other variables may enter those.
    """
    graph, owned = trials.graph, variables_of(blocks)
    found = users(graph, owned, owned)
    part = next((part for part in mixtures if [part.observed] == found), None)
    if part is None:
        return "the smooths must be used by one asymmetric Laplace or normal likelihood alone"
    linearity = Linearity([part.mu], [block.variable for block in blocks], graph.basic_RVs)
    smoothness = [rv for block in blocks for rv in block.smoothness.values()]
    if not linearity.linear.get(part.mu) or depends(graph, [part.mu], smoothness):
        return "the smooths must be added to its mu"
    if depends(graph, [part.scale], owned):
        return "the smooths may not enter its scale"
    if not (part.family.proportional or all(part.scale.broadcastable)):
        return "its scale must be the same in all rows"
    if depends(graph, linearity.multipliers(), graph.free_RVs):
        return "no other variable may multiply a coefficient"
    if sum(block.size for block in blocks if not block.term) > _MOST_LINEAR:
        return f"there may be at most {_MOST_LINEAR} linear coefficients"
    recognised = _with_scale(trials, part, blocks) or Recognised(part, blocks, None)
    if textbook:
        return recognised
    if depends(graph, priors_of(recognised.blocks), graph.free_RVs):
        return "no other variable may enter a coefficient's prior"
    own = own_parameters(graph, found, [], [*owned, part.latent], trials.point)
    by_row = [part.mu] if all(part.scale.broadcastable) else [part.mu, part.scale]
    if depends(graph, by_row, own):
        return "the general update mixes faster, as it moves such parameters with the coefficients"
    return recognised


def _with_scale(trials: Trials, part: Mixture, blocks: list[Block]) -> Recognised | None:
    """If the scale has an inverse-gamma conditional. A variance may multiply the priors' too."""
    graph = trials.graph
    found = [rv for rv in graph.free_RVs if depends(graph, [part.scale], [rv])]
    if len(found) != 1:
        return None
    (variable,) = found
    if prior := constant_prior(graph, variable, "invgamma"):
        scale = OwnScale(variable, 1, (prior[0], prior[1]))
    elif prior := constant_prior(graph, variable, "gamma"):
        scale = OwnScale(variable, -1, (prior[0], 1 / prior[1]))
    else:
        return None
    if (
        not trials.equal(part.scale, variable**scale.power)
        or depends(graph, [part.mu, *(pt.as_tensor(block.mean) for block in blocks)], found)
        or users(graph, found, [part.observed, part.latent, *variables_of(blocks)])
    ):
        return None
    rewritten = []
    for block in blocks:
        if depends(graph, [block.sd], found):
            sd = with_value(block.sd, variable, 1)
            scaled = trials.equal(block.sd, sd * variable ** (scale.power / 2))
            if part.family.scale.divides_loss or not scaled:
                return None
            block = replace(block, sd=sd, scaled=True)
        rewritten.append(block)
    linear = [block for block in rewritten if not block.term]
    if any(block.scaled for block in linear) and (  # the kernels know one prior for them all
        not all(block.scaled for block in linear)
        or depends(graph, priors_of(linear), graph.free_RVs)
    ):
        return None
    return Recognised(part, rewritten, scale)


class Embedded:
    """The regression, given the variables that other steps own. The linear blocks come first."""

    def __init__(
        self, graph: pm.Model, blocks: list[Block], values: Values, found: Recognised
    ) -> None:
        part, y = found.likelihood, graph.rvs_to_values[found.likelihood.observed]
        self.family, self.scale_prior = part.family, found.scale and found.scale.prior
        self._beta_scaled = any(block.scaled for block in blocks if not block.term)
        scale = pt.ones(()) if self.scale_prior else part.scale
        self.one_scale = all(scale.broadcastable)
        priors = [
            pt.concatenate([block.flat(getattr(block, x)) for block in blocks])
            for x in ("mean", "sd")
        ]
        mu, scale, *priors = values.express(graph, [part.mu, scale, *priors])
        mu, self.size = mu + pt.zeros(y.shape), int(values.bounds[-1])
        self._mu = Function(graph, [values.b], [mu], rarely=True)
        self._y = Function(graph, [], [1.0 * y], rarely=True)
        self.priors = Function(graph, [], priors, rarely=True)
        """The mean and sd of b."""
        self.one_offset = not self._mu.names
        offset = (
            pt.zeros(()) if self.one_offset else graph_replace(mu, {values.b: pt.zeros(self.size)})
        )
        self._surroundings = Function(graph, [], [offset, 1.0 * scale])
        self.self_contained = not self._surroundings.names
        self.data = self._mu.data + self._y.data + self.priors.data + self._surroundings.data
        self._terms = [
            (replace(block.term, scaled=block.scaled), slice(*values.bounds[k : k + 2]))
            for k, block in enumerate(blocks)
            if block.term
        ]

    def surroundings(self, point: Draws) -> list[Array]:
        """The offset, or 0 if it is fixed and so taken from y already; and the scale."""
        return self._surroundings(point)

    def regression(self, point: Draws) -> tuple[Regression, Array]:
        """With what each of its coefficients must be multiplied by to give b."""
        (y,), (mean, sd) = self._y(point), self.priors(point)
        rows = np.arange(len(y))
        linear = min([span.start for _, span in self._terms], default=self.size)

        def mu(b: Array) -> Array:
            return self._mu(point, b)[0]

        terms: list[Term] = []
        inputs = {"row": rows.astype(float)}
        for k, (term, span) in enumerate(self._terms):
            levels = None if term.gamma_rate else as_levels(mu, self.size, span)
            matrix, source = None, f"level {k}"
            if levels and np.allclose(levels.multiplier * sd[span][levels.levels], 1, 1e-9, 0):
                inputs[source] = levels.levels.astype(float)
            else:
                matrix, source = dense_columns(mu, self.size, np.r_[span]) * sd[span], "row"
            terms.append(replace(term, name=str(k), label=str(k), input=source, matrix=matrix))
        regression = Regression(
            family=self.family,
            response="y",
            y=y - mu(np.zeros(self.size)) if self.one_offset else y.astype(float),
            weights=np.ones(len(y)),
            covariates=Covariates(dense_columns(mu, self.size, np.arange(linear)), inputs),
            predictors=(Predictor(tuple(f"b{j}" for j in range(linear)), tuple(terms)),),
            beta_prior=StandardisedBeta(
                np.zeros(linear), np.diag(sd[:linear]), (mean / sd)[:linear], self._beta_scaled
            ),
            scale_prior=self.scale_prior,
            row_scale=np.ones(len(y)),
        )
        return regression, sd
