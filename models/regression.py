"""One posterior, as numbers. Graphs and samplers are both built from this."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import is_
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array, Draws, Indices
from cosreg.models.basics.errors import InputError
from cosreg.models.data.covariates import Covariates
from cosreg.models.dependence import Dependence
from cosreg.models.likelihood.family import Family, Parameters
from cosreg.models.likelihood.mixture import NormalMixture, WeightedRows
from cosreg.models.predictor import Predictor, beta_labels
from cosreg.models.priors.given import StandardisedBeta
from cosreg.models.terms.base import Term, variable_name
from cosreg.models.terms.shaped import Shaped


@dataclass(frozen=True, eq=False)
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
    widths: Array | None = None
    """Above 0 where a censored response lies in an interval that is this wide."""
    entry: Array | None = None
    """What each response had to exceed to be seen; minus infinity where that is no condition."""
    calibrated_scale: Array | None = None
    """What `row_scale` would be if a quantile's formula were right. Given only where it is not."""
    shift_errors: Array | None = None
    """Two sds by row, of estimated shifts: one as if rows erred apart, and one that they share."""

    @property
    def noise_scale(self) -> Array:
        """The rows' scales as they follow the noise."""
        return self.row_scale if self.calibrated_scale is None else self.calibrated_scale

    @property
    def counts(self) -> Array:
        """How many observations each row stands for."""
        sampling = self.dependence.sampling_weights if self.dependence else None
        return self.weights if sampling is None else np.round(self.weights / sampling, 12)

    @property
    def sampling_weights(self) -> Array:
        """The weight of one of a row's observations."""
        return self.weights / self.counts

    @property
    def patches(self) -> Indices | None:
        return self.dependence.patches if self.dependence else None

    @property
    def labels(self) -> tuple[str, ...]:
        return beta_labels(self.predictors)

    def predictor_of(self, term: Term) -> Predictor:
        return next(own for own in self.predictors if any(other is term for other in own.terms))

    @property
    def marks(self) -> dict[str, Array]:
        """What the fitted rows add to the family's parameters. A quantile has copies instead."""
        if not self.family.believed:
            return {}
        marks = {"censored": self.censored, "width": self.widths, "entry": self.entry}
        return {name: values for name, values in marks.items() if values is not None}

    @property
    def is_marked(self) -> bool:
        """Whether any row is censored or entered late."""
        late = self.entry is not None and np.isfinite(self.entry).any()
        return bool(late or (self.censored is not None and self.censored.any()))

    @property
    def is_redistributed(self) -> bool:
        return not self.family.believed and self.is_marked

    def require_loss(self, request: str) -> None:
        if self.is_redistributed:
            raise InputError(
                f"{request} needs each row's pinball loss, which censoring or delayed entry hides. "
                "Compare the fits' terms and bands, or fit a family that describes the noise."
            )

    def share_below(self, eta: Array) -> Array:
        """For a quantile and curves by row and draw: how much of each row lies below."""
        below = (self.y[:, None] < eta).astype(float)
        if not self.is_redistributed:
            return below
        assert self.shares is not None
        level, far = self.family.constant, self.all_shifts[1, :, None] > 0
        stays, moves = self.shares[..., None]
        return np.asarray(level + stays * (below - level) + moves * (far - level))

    @property
    def observations(self) -> Array:
        """How much each row counts in an average: its weight, times any trials."""
        return self.weights * self.family.support.trials(self.row_scale)

    @property
    def middles(self) -> Array:
        """y, with the middle of each interval."""
        return self.y if self.widths is None else self.y + self.marks["censored"] * self.widths / 2

    @property
    def open_sides(self) -> Array:
        """1 or -1 where the response may lie any distance above or below y; otherwise 0."""
        sides = np.zeros(len(self.y)) if self.censored is None else self.censored
        return sides if self.widths is None else sides * (self.widths == 0)

    @property
    def varying(self) -> tuple[Predictor, ...]:
        """The predictors that have a formula."""
        return tuple(own for own in self.predictors if own.parameter not in self.family.uniform)

    @property
    def classes(self) -> tuple[Predictor, ...]:
        """The predictors that have the main formula: eta's, or one for each class."""
        return tuple(own for own in self.predictors if own.title is not None) or self.predictors[:1]

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(term for predictor in self.predictors for term in predictor.terms)

    def with_terms(self, change: Callable[[Term], Term]) -> "Regression":
        changed = [replace(own, terms=tuple(map(change, own.terms))) for own in self.predictors]
        found = replace(self, predictors=tuple(changed))
        return self if all(map(is_, found.terms, self.terms)) else found

    @cached_property
    def unit(self) -> float:
        """A typical change of eta."""
        given = self.middles, self.weights, self.offset, self.row_scale
        return self.family.support.typical(*given).unit

    @property
    def offset(self) -> Array:
        return self.predictors[0].offset(self.covariates)

    def without_offset(self) -> "Regression":
        """For noise around eta, the same posterior with the offset taken from y."""
        first, *others = self.predictors
        if not first.offsets:
            return self
        y, entry = self.y - self.offset, None if self.entry is None else self.entry - self.offset
        return replace(self, y=y, entry=entry, predictors=(replace(first, offsets=()), *others))

    @cached_property
    def mixture(self) -> NormalMixture | None:
        """The family, if it is a normal regression given its latents."""
        family = self.family
        if not isinstance(family, NormalMixture) or len(self.predictors) > 1 or self.marks:
            return None
        return family if family.proportional or (self.row_scale == 1).all() else None

    @property
    def latent_name(self) -> str | None:
        return self.mixture.latent_name if self.mixture else None

    @property
    def quadratic(self) -> bool:
        """Whether it is a normal regression as it stands."""
        return bool(self.mixture) and not self.latent_name

    def take(self, rows: Any) -> "Regression":
        """Of some rows, as if they were independent."""
        by_row = ["y", "weights", "row_scale", "shifts", "shares", "censored", "widths"]
        by_row += ["entry", "calibrated_scale", "shift_errors"]
        taken = {k: value[..., rows] for k in by_row if (value := getattr(self, k)) is not None}
        return replace(self, covariates=self.covariates.take(rows), dependence=None, **taken)

    def likelihood_rows(self) -> WeightedRows:
        """The weighted rows whose log densities add up to the log-likelihood."""
        if self.shifts is None:
            return WeightedRows(np.arange(len(self.y)), self.y, self.weights)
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
            plain = isinstance(self.family, NormalMixture)
            return f"the {self.family.name} family has no latents{' with these options' * plain}"
        return self.mixture.obstacle(self.weights)

    @property
    def linear_or_shaped(self) -> bool:
        """False only with a user's own nonlinear term, which needs a graph."""
        return all(term.conjugate or isinstance(term, Shaped) for term in self.terms)

    def term_obstacle(self) -> str | None:
        """Why the coefficients have no Gaussian conditional, if they have none."""
        for term in self.terms:
            if not term.conjugate:
                return f"the shape of {term.label} makes it nonlinear in its coefficients"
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
        at = {own.parameter: own.evaluate(covariates, draws) for own in self.varying}
        for own in self.predictors[len(at) :]:
            at[own.parameter] = np.broadcast_to(draws["beta"][:, own.first], at["eta"].shape)
        at["scale"] = self.likelihood_scale(draws)
        return at if row_scale is None else at | {"row_scale": row_scale[:, None]}

    def given_rows(self, draws: Draws, rows: Any = slice(None)) -> dict[str, Any]:
        """What completes the predictors of some fitted rows: the mean scale, and what is known."""
        known = {"row_scale": self.row_scale} | self.marks
        return {"scale": self.likelihood_scale(draws).mean()} | {k: known[k][rows] for k in known}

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
        variables |= {term.tau2_name: [] for term in self.beta_prior.selected}
        if self.scale_prior:
            variables[self.family.scale.name] = []
        return variables

    def reported(self, beta: Any, intercept: Array | None = None) -> dict[str, tuple[str, Any]]:
        """What the family shows in place of some intercepts, by label. Eta's may be given."""
        having = (own for own in self.predictors if "Intercept" in own.labels)
        places = {own.parameter: own.positions["Intercept"] for own in having}
        at = {name: beta[..., place] for name, place in places.items()}
        found = self.family.reported(at if intercept is None else at | {"eta": intercept})
        return {self.labels[places[name]]: shown for name, shown in found.items()}

    def derived(self, beta: Any) -> dict[str, dict[str, Any]]:
        """The same as variables, from arrays or tensors: "cut[a|b]" is cut's element "a|b"."""
        found: dict[str, dict[str, Any]] = {}
        for label, value in self.reported(beta).values():
            name, _, element = label.partition("[")
            found.setdefault(self.apart(name), {})[element[:-1]] = value
        return found

    def apart(self, name: str) -> str:
        """A deterministic's name, which gives way to the response's."""
        return name + "_" * (name == self.observed_name)

    @property
    def observed_name(self) -> str:
        """The response's name in the graph: its own, unless something else has that."""
        name = variable_name(self.response)
        taken = {*self.variables, *self.coordinates, self.latent_name, "row", "chain", "draw"}
        return f"{name}_observed" if name in taken else name
