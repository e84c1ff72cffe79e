"""One posterior, as numbers. Graphs and samplers are both built from this."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cosreg.models.arrays import Array, Draws
from cosreg.models.data.covariates import Covariates
from cosreg.models.dependence import Dependence
from cosreg.models.families.base import Family, Parameters
from cosreg.models.families.mixture import NormalMixture, WeightedRows
from cosreg.models.names import variable_name
from cosreg.models.predictor import Predictor, beta_labels
from cosreg.models.priors import StandardisedBeta
from cosreg.models.terms.base import Term
from cosreg.models.terms.nesting import nested_terms


@dataclass(frozen=True)
class Regression:
    """log p(y | eta) = sum_i weights_i log family(y_i | eta_i, scale row_scale_i)."""

    family: Family
    response: str
    y: Array
    weights: Array
    covariates: Covariates
    predictors: tuple[Predictor, ...]
    """One for each of the family's parameters that varies; eta's comes first."""
    beta_prior: StandardisedBeta
    scale_prior: tuple[float, float] | None
    """The scale's inverse-gamma shape and rate; None fixes the scale at 1."""
    row_scale: Array
    shifts: Array | None = None
    """Copies by rows. Each row's log density is averaged over y and over y less each shift."""
    dependence: Dependence | None = None
    """If there is any, the log-likelihood gives only the estimating equations."""
    shares: Array | None = None
    """Copies by rows, y first: the weights in that average, if they are not equal."""
    censored: Array | None = None
    """1 where the response lies above y, -1 where it lies below, and otherwise 0."""

    @property
    def labels(self) -> tuple[str, ...]:
        return beta_labels(self.predictors)

    def predictor_of(self, term: Term) -> Predictor:
        return next(own for own in self.predictors if any(other is term for other in own.terms))

    @property
    def marks(self) -> dict[str, Array]:
        """What the fitted rows add to the family's parameters."""
        return {} if self.censored is None else {"censored": self.censored}

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(term for predictor in self.predictors for term in predictor.terms)

    def with_terms(self, change: Callable[[Term], Term]) -> "Regression":
        changed = (replace(own, terms=tuple(map(change, own.terms))) for own in self.predictors)
        return replace(self, predictors=tuple(changed))

    @cached_property
    def unit(self) -> float:
        """A typical change of eta."""
        return self.family.typical(self.y, self.weights, self.offset, self.row_scale).unit

    @property
    def offset(self) -> Array:
        return self.predictors[0].offset(self.covariates)

    def without_offset(self) -> "Regression":
        """For noise around eta, the same posterior with the offset taken from y."""
        first, *others = self.predictors
        if not first.offsets:
            return self
        return replace(
            self, y=self.y - self.offset, predictors=(replace(first, offsets=()), *others)
        )

    @property
    def mixture(self) -> NormalMixture | None:
        """The family, if it is a normal regression given its latents."""
        return self.family if isinstance(self.family, NormalMixture) else None

    @property
    def latent_name(self) -> str | None:
        return self.mixture.latent_name if self.mixture else None

    def likelihood_rows(self) -> WeightedRows:
        """The weighted rows whose log densities add up to the log-likelihood."""
        if self.shifts is None:
            origin, y, shares = self.family.loss_rows(self.y, self.row_scale)
            return WeightedRows(origin, y, self.weights[origin] * shares)
        copies = len(self.all_shifts)
        origin = np.tile(np.arange(len(self.y)), copies)
        weights = self.weights[origin]
        weights = weights / copies if self.shares is None else weights * self.shares.ravel()
        return WeightedRows(origin, (self.y - self.all_shifts).ravel(), weights)

    @property
    def all_shifts(self) -> Array:
        none = np.zeros((1, len(self.y)))
        return none if self.shifts is None else np.vstack([none, self.shifts])

    def latent_rows(self) -> WeightedRows:
        """The same, with a row repeated where its weight has no latent form."""
        rows = self.likelihood_rows()
        return self.mixture.latent_rows(rows) if self.mixture else rows

    def latent_obstacle(self) -> str | None:
        """Why the likelihood has no usable latent form, if it has none."""
        if not self.mixture:
            return f"the {self.family.name} family has no latents"
        return self.mixture.obstacle(self.weights)

    def term_obstacle(self) -> str | None:
        """Why the coefficients have no Gaussian conditional, if they have none."""
        for term in self.terms:
            if not term.conjugate:
                return f"the shape of {term.label} makes it nonlinear in its coefficients"
        return None

    def correlation_obstacle(self) -> str | None:
        """Why the compiled kernels cannot take its correlated group effects, if they cannot."""
        if correlated := [term for term in self.terms if term.phi_names]:
            nested = nested_terms(self.terms, self.covariates.inputs)
            if not all(term in nested for term in correlated):
                return "crossed groupings both have correlated slopes, as they would not with ||"
        return None

    def log_likelihood(self, draws: Draws) -> Array:
        """Each row's term of the log-likelihood, rows by draws."""
        at = self.parameters(self.covariates, draws, self.row_scale)
        at = {**at, **{name: own[:, None] for name, own in self.marks.items()}}
        copies = (self.y - self.all_shifts)[..., None]
        densities = (self.family.log_density(y, at) for y in copies)
        if self.shares is not None:
            total = sum(map(np.multiply, self.shares[..., None], densities))
            return np.asarray(total * self.weights[:, None])
        total = sum(densities)
        return np.asarray(total * self.weights[:, None] / len(copies))

    def linear_predictor(self, covariates: Covariates, draws: Draws) -> Array:
        """eta, rows by draws, for draws with one leading axis."""
        return self.predictors[0].evaluate(covariates, draws)

    def parameters(
        self, covariates: Covariates, draws: Draws, row_scale: Array | None = None
    ) -> Parameters:
        """All of the family's parameters, rows by draws."""
        scale = self.likelihood_scale(draws)
        at = {own.parameter: own.evaluate(covariates, draws) for own in self.predictors}
        return at | {"scale": scale if row_scale is None else np.outer(row_scale, scale)}

    def likelihood_scale(self, draws: Draws) -> Array:
        """The scale of each draw, which `row_scale` multiplies."""
        return draws.get(self.family.scale.name, np.ones(len(draws["beta"])))

    @property
    def coordinates(self) -> dict[str, list[int] | list[str]]:
        return {"term": list(self.labels)} | {t.dimension: t.coordinates for t in self.terms}

    @property
    def variables(self) -> dict[str, list[str]]:
        """The posterior's variables, each with its dimensions."""
        variables = {"beta": ["term"]}
        for term in self.terms:
            variables |= term.variables
        if self.scale_prior:
            variables[self.family.scale.name] = []
        return variables

    @property
    def observed_name(self) -> str:
        """The response's name in the graph: its own, unless something else has that."""
        name = variable_name(self.response)
        taken = {*self.variables, *self.coordinates, self.latent_name, "row", "chain", "draw"}
        return f"{name}_observed" if name in taken else name
