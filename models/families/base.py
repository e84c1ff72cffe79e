"""What every family provides: a log density, with named parameters."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from cosreg.models import robust
from cosreg.models.arrays import Array, Flags, Indices, Tensor
from cosreg.models.compiled import kernel
from cosreg.models.data.design import Design
from cosreg.models.data.table import Column
from cosreg.models.errors import InputError, listing

Parameters: TypeAlias = Mapping[str, Any]
"""Arrays that broadcast, or tensors: "eta", "scale", and the value of any further predictor."""


SLOTS = "eta", "spread", "skew", "censored"


class Distribution(NamedTuple):
    """A PyMC distribution class and its parameters."""

    kind: Any
    parameters: dict[str, Tensor]

    def log_density(self, value: Tensor) -> Tensor:
        import pymc as pm

        return pm.logp(self.kind.dist(**self.parameters), value)


@dataclass(frozen=True)
class Scale:
    """A family's one positive parameter, which has an inverse-gamma prior. Rows may rescale it."""

    name: str
    prior: tuple[float, float] | None
    """The default shape and rate, for a standardised response; None if nothing is estimated."""
    power: int
    """It is the noise's width to this power; 0 if it is no width."""
    of_theta: bool = False
    of_beta: bool = False
    """Whether it multiplies the prior variance of a smooth's coefficients, and of beta."""
    divides_loss: bool = False
    """Whether the density is exp(-loss / scale) / scale, for which the prior is conjugate."""
    in_loss: bool = False
    """Whether the loss depends on it other than as a divisor. `scale_loss` then has the rest."""

    def of_width(self, width: float) -> float:
        return float(width**self.power)


class Typical(NamedTuple):
    centre: float
    """Of eta, without its offset."""
    unit: float
    """A typical change of eta."""


class Moments(NamedTuple):
    """What variational Bayes needs of the scale's factor."""

    precision: float
    """E[1/scale]."""
    mean_log: float


class Expectation(NamedTuple):
    """A family's share of variational Bayes, with any latents' factor at the optimum."""

    precision: Array
    weighted: Array
    """Each row's expected W and Wz, before division by the scale."""
    curvature: Array
    """Of the row's term of the bound in eta's mean, on the same footing; never negative."""
    bound: float
    scale_shape: float
    scale_rate: float
    """What the rows add to the scale's inverse gamma."""


FAMILIES: dict[str, type["Family"]] = {}
"""By name. A class enters by having one."""
BY_TAG: dict[str, type["Family"]] = {}
"""Those and their variants."""


@dataclass(frozen=True)
class Family(ABC):
    """The defaults here are those of noise around eta; a family with a link overrides them."""

    _forms: ClassVar[tuple[str, ...]] = ("total_loss", "loss_slope", "simulate", "distribution")
    _derived: ClassVar[tuple[str, ...]] = ()
    name: ClassVar[str]
    variant: ClassVar[str] = ""
    """Tells apart a class that stands in for the named one, given certain options."""
    scale: ClassVar[Scale]
    scale_label: ClassVar[str] = ""
    """What a reader would call the scale, taken as a width; empty if it describes no noise."""
    link: ClassVar[str] = ""
    """What eta is, unless it is in the response's units."""
    options: ClassVar[tuple[str, ...]] = ()
    """Those of `Model`'s that it takes. One that is also a field is passed to the class."""
    beta_sd: ClassVar[float] = 10.0
    """The default prior's, for a standardised response and standardised columns."""

    loss_name: ClassVar[str] = "squared error"
    scored_by_density: ClassVar[bool] = False
    """Whether cross-validation averages minus the log density, and not `loss`."""
    has_units: ClassVar[bool] = True
    """Whether the response is a measurement, whose density a transform changes."""

    def __init_subclass__(cls) -> None:
        # An inherited form of another density would fit the wrong model.
        forms = {name for base in cls.__mro__[1:] for name in vars(base).get("_forms", ())}
        forms = (forms | {"log_density"}) - {name for name in forms if name in cls._derived}
        restated = vars(cls).keys() & {"log_density", "total_loss", "distribution"}
        if restated and (missing := sorted(forms - vars(cls).keys())):
            raise TypeError(f"{cls.__name__} has a log density, so it also needs {missing}.")
        if "name" in vars(cls):
            if not hasattr(cls, "scale"):
                raise TypeError(f"The family {cls.name!r} must declare its scale.")
            if BY_TAG.setdefault(cls.name + cls.variant, cls) is not cls:
                raise TypeError(f"There is already a family named {cls.name!r}.")
            FAMILIES.update({} if cls.variant else {cls.name: cls})

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Family":
        return cls(**{own.name: options[own.name] for own in fields(cls) if own.name in options})

    @classmethod
    def refusal(cls, option: str) -> str:
        """Why it has no use for this option, where that is not plain."""
        return ""

    def further(self, unit: float) -> dict[str, Typical]:
        """The parameters besides eta that have predictors, for a response of this spread."""
        return {}

    @property
    def stacked(self) -> bool:
        """Whether its kernels take eta with the `SLOTS` end to end, and give slopes likewise."""
        return False

    @property
    def constant(self) -> float:
        """The one number that its kernels need."""
        return 0.0

    @abstractmethod
    def describe(self) -> str:
        """What the fitted curve is."""

    @abstractmethod
    def log_density(self, y: Array, at: Parameters) -> Array:
        """The log-likelihood of each row."""

    @staticmethod
    @abstractmethod
    def total_loss(y: Array, eta: Array, weight: Array, scale: float, constant: float) -> float:
        """A kernel: minus the weighted log-likelihood, less the terms that are free of eta."""

    @staticmethod
    @abstractmethod
    def loss_slope(
        y: Array, eta: Array, weight: Array, scale: float, constant: float, slope: Array
    ) -> float:
        """A kernel that fills in each row's derivative of the loss in eta.

        It only steers proposals, so an approximation costs speed and not exactness.
        """

    @abstractmethod
    def simulate(self, rng: np.random.Generator, at: Parameters, size: tuple[int, ...]) -> Array:
        """New responses, from noise of this `size` that is broadcast against the parameters."""

    @abstractmethod
    def distribution(self, at: Parameters) -> Distribution:
        """The likelihood, for a PyMC graph."""

    @abstractmethod
    def expect(
        self, y: Array, mean: Array, variance: Array, weight: Array, count: float, scale: Moments
    ) -> Expectation:
        """For eta with this mean and variance.

        `weight` is each row's weight over its row scale, and `count` the sum of the weights.
        """

    def smoothed_derivatives(self, y: Array, at: Parameters, sd: Array) -> tuple[Array, Array]:
        """The log-likelihood's slope and curvature in eta, averaged over N(eta, sd^2).

        By Stein's identities these are E[l z] / sd and -E[l (z^2 - 1)] / sd^2, for standard z.
        """
        nodes, masses = np.polynomial.hermite_e.hermegauss(11)
        slope, curvature = np.zeros((2, len(y)))
        sd = np.maximum(sd, 1e-4 * np.sqrt(at["scale"]))
        for z, mass in zip(nodes, masses / masses.sum(), strict=True):
            value = mass * self.log_density(y, {**at, "eta": at["eta"] + sd * z})
            slope += value * z
            curvature -= value * (z * z - 1)
        return slope / sd, curvature / sd**2

    def linear_reach(self, y: Array, eta: Array) -> Array | None:
        """How far each eta can move while its loss stays linear, if the loss has such pieces."""
        return None

    @staticmethod
    @kernel
    def scale_loss(y: Array, weight: Array, scale: float) -> float:
        """A kernel: the terms that `total_loss` leaves out and that a scale `in_loss` changes."""
        return 0.0

    def noise(self, at: Parameters) -> Any:
        """The response's frozen scipy distribution, if the likelihood is meant to describe it."""
        return None

    def loss_rows(self, y: Array, row_scale: Array) -> tuple[Indices, Array, Array]:
        """The rows as the kernels take them: each one's origin, response and share of weight."""
        return np.arange(len(y)), y, np.ones(len(y))

    def first_eta(self, y: Array) -> Array | None:
        """Where an ascent should start for each of those rows, if not at the prior's centre."""
        return None

    def estimate(self, at: Parameters) -> Array:
        """What `predict` gives."""
        return np.asarray(at["eta"])

    def observed_estimate(self, at: Parameters) -> Array:
        """What `predict` gives for a new observation, in the response's own units."""
        return self.estimate(at)

    def overdispersion_remedy(self) -> str | None:
        """If the mean fixes the variance: what to do about data that varies more."""
        return None

    def loss(self, y: Array, estimate: Array) -> Array:
        """What cross-validation averages, unless that is the log density."""
        return (y - estimate) ** 2

    def typical(self, y: Array, weights: Array, offset: Array, row_scale: Array) -> Typical:
        """What the default priors are set by."""
        return Typical(robust.median(y - offset, weights), robust.spread(y - offset, weights))

    def information(self, y: Array, row_scale: Array, noise: float) -> Array:
        """Roughly what each row tells of eta, where the residuals have the spread `noise`."""
        widths = (row_scale / np.median(row_scale)) ** (1 / self.scale.power)
        return np.asarray(0.5 / (noise * widths) ** 2)

    def shown(self, y: Array, row_scale: Array) -> Array:
        """For a plot: the response on the scale of the estimate."""
        return y

    def label(self, response: str) -> str:
        """Names the estimate on an axis."""
        return response

    def heading(self) -> str | None:
        """What a summary must say for its numbers to be read rightly."""
        return None

    def carry(self, y: Array, old: Array, new: Array) -> Array:
        """For a plot: each y, from its place among the `old` etas to that among the `new`."""
        gaps = np.maximum(np.diff(old, axis=0), 1e-300)
        shares = (np.clip(y, old[:-1], old[1:]) - old[:-1]) / gaps
        beyond = y - np.clip(y, old[0], old[-1])
        return np.asarray(new[0] + np.sum(shares * np.diff(new, axis=0), axis=0) + beyond)

    def pull(self, y: Array, at: Parameters) -> Array | None:
        """The share of a typical row's influence that each has, if outliers have less."""
        return None

    def side(self, y: Array, row_scale: Array) -> Array:
        """1 or -1 for a row whose likelihood rises for ever as eta rises or falls; otherwise 0."""
        return np.zeros_like(y)

    def impossible(self, y: Array, row_scale: Array) -> dict[str, Flags]:
        """The rows that it cannot describe, by what they would have to be."""
        return {}

    def refuse_impossible(self, response: str, y: Array, row_scale: Array, index: pd.Index) -> None:
        for need, wrong in self.impossible(y, row_scale).items():
            if wrong.any():
                raise InputError(
                    f"For the {self.name} family, {response!r} {need}, but row "
                    f"{listing(index[wrong][:1])} has {y[wrong][0]:g}."
                )

    def check_column(self, design: Design, frame: pd.DataFrame) -> None:
        """Refuse a response column of the wrong kind."""
        design.require_numbers(design.formula.response, frame)

    def default_scale_prior(self, spread: float, spare_rows: float) -> tuple[float, float] | None:
        """`spare_rows` is the number of rows less that of the linear columns."""
        if not (self.scale.prior and self.scale.power):
            return self.scale.prior
        shape, rate = self.scale.prior
        # A fit that can pass through every row would leave a vague prior no noise at all.
        return shape, (shape if spare_rows < 2 else rate) * self.scale.of_width(spread)

    def read_response(
        self, column: Column, values: Array, weights: Array
    ) -> tuple["Family", Array]:
        """y, and the family with whatever it learns from it. Refuses what it cannot describe."""
        if values.min() == values.max():
            raise InputError(
                f"The response {column.name!r} is constant, so there is nothing to fit."
            )
        return self, values
