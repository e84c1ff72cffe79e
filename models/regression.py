"""One posterior, as numbers. Graphs and samplers are both built from this."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array, Draws, Indices
from cosreg.models.design import Predictors
from cosreg.models.errors import InputError
from cosreg.models.families.base import Family
from cosreg.models.priors import BetaPrior
from cosreg.models.terms.base import Term


class LatentRows(NamedTuple):
    """The rows that each carry one latent. The data's own rows come first."""

    origin: Indices
    y: Array
    weights: Array


@dataclass(frozen=True)
class Regression:
    """log p(y | eta) = sum_i weights_i log family(y_i | eta_i, scale row_scale_i).

    eta is the linear columns times beta, plus the terms.
    """

    family: Family
    response: str
    y: Array
    weights: Array
    predictors: Predictors
    labels: tuple[str, ...]
    terms: tuple[Term, ...]
    beta_prior: BetaPrior
    scale_prior: tuple[float, float] | None
    """The scale's inverse-gamma shape and rate; None fixes the scale at 1."""
    row_scale: Array
    shifts: Array | None = None
    """Copies by rows. Each row's log density is averaged over y and over y less each shift."""

    def likelihood_rows(self) -> LatentRows:
        """The weighted rows whose log densities add up to the log-likelihood."""
        copies = len(self.all_shifts)
        origin = np.tile(np.arange(len(self.y)), copies)
        return LatentRows(origin, (self.y - self.all_shifts).ravel(), self.weights[origin] / copies)

    @property
    def all_shifts(self) -> Array:
        none = np.zeros((1, len(self.y)))
        return none if self.shifts is None else np.vstack([none, self.shifts])

    def latent_rows(self) -> LatentRows:
        """The same, with a row repeated where its weight has no latent form."""
        own = np.arange(len(self.y))
        if not self.family.whole_weights:
            return self.likelihood_rows()
        if obstacle := self.latent_obstacle():
            raise InputError(f"There is no graph with latents: {obstacle}.")
        origin = np.concatenate([own, np.repeat(own, self.weights.astype(int) - 1)])
        return LatentRows(origin, self.y[origin], np.ones(len(origin)))

    def latent_obstacle(self) -> str | None:
        """Why the likelihood has no usable latent form, if it has none."""
        if self.family.whole_weights and (self.weights % 1).any():
            return f"the {self.family.name} family has no latent form for fractional weights"
        if self.family.whole_weights and self.weights.sum() > max(1e5, 50 * len(self.y)):
            return f"these weights would need {self.weights.sum():,.0f} latents"
        return None

    def term_obstacle(self) -> str | None:
        """Why the coefficients have no Gaussian conditional, if they have none."""
        for term in self.terms:
            if not term.conjugate:
                return f"the shape of {term.label} makes it nonlinear in its coefficients"
        return None

    def log_likelihood(self, draws: Draws) -> Array:
        """Each row's term of the log-likelihood, rows by draws."""
        eta = self.linear_predictor(self.predictors, draws)
        scale = np.outer(self.row_scale, self.likelihood_scale(draws))
        copies = (self.y - self.all_shifts)[..., None]
        total = sum(self.family.log_density(y, eta, scale) for y in copies)
        return np.asarray(total * self.weights[:, None] / len(copies))

    def linear_predictor(self, predictors: Predictors, draws: Draws) -> Array:
        """eta, rows by draws, for draws with one leading axis."""
        eta = predictors.linear @ draws["beta"].T
        for term in self.terms:
            eta += term.evaluate(predictors.inputs, draws)
        return eta

    def likelihood_scale(self, draws: Draws) -> Array:
        """The scale of each draw, which `row_scale` multiplies."""
        return draws.get(self.family.scale_name, np.ones(len(draws["beta"])))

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
            variables[self.family.scale_name] = []
        return variables

    @property
    def observed_name(self) -> str:
        """The response's name in the graph: its own, unless something else has that."""
        name = self.response.replace("/", "|")
        taken = {
            *self.variables,
            *self.coordinates,
            self.family.latent_name,
            "row",
            "chain",
            "draw",
        }
        return f"{name}_observed" if name in taken else name
