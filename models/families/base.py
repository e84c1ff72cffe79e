"""What every family provides.

Given its latents, a family is a weighted Gaussian regression. Its kernels turn latents into a
precision and a working response for each row, and the samplers need nothing else from it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cosreg.models.arrays import Array, Tensor
from cosreg.models.errors import InputError
from cosreg.models.table import Column


class Distribution(NamedTuple):
    """A PyMC distribution class and its parameters."""

    kind: Any
    parameters: dict[str, Tensor]

    def log_density(self, value: Tensor) -> Tensor:
        import pymc as pm

        return pm.logp(self.kind.dist(**self.parameters), value)


class Mixture(NamedTuple):
    """The response given the latents, and what weights add to each row's log density."""

    response: Distribution
    correction: Tensor | None


class Moments(NamedTuple):
    """What variational Bayes needs of the scale's factor."""

    precision: float
    """E[1/scale]."""
    mean_log: float


class Expectation(NamedTuple):
    """A family's share of variational Bayes, with its latents' factor at the optimum."""

    precision: Array
    weighted: Array
    """Each row's expected W and Wz, before division by the scale."""
    curvature: Array
    """Of the row's term of the bound in eta's mean, on the same footing; never negative."""
    bound: float
    scale_shape: float
    scale_rate: float
    """What the rows add to the scale's inverse gamma."""


@dataclass(frozen=True)
class Family(ABC):
    name: ClassVar[str]
    code: ClassVar[int]
    """Selects the family's kernels inside compiled code."""
    scale_name: ClassVar[str]
    latent_name: ClassVar[str | None] = None
    default_scale_prior: ClassVar[tuple[float, float]]
    """The inverse-gamma shape and rate, for a standardised response."""
    scale_power: ClassVar[int]
    """The scale is in the response's units to this power; 0 if the likelihood is free of it."""
    default_beta_sd: ClassVar[float] = 10.0
    scales_theta: ClassVar[bool] = True
    scales_beta: ClassVar[bool] = False
    scale_from_loss: ClassVar[bool] = False
    """Whether the scale is conjugate with the latents integrated out."""
    fixed_precisions: ClassVar[bool] = False
    """Whether the rows' precisions are free of the latents."""
    whole_weights: ClassVar[bool] = False
    """Whether a weight has a latent form only as that many copies of its row."""
    overrelaxation: ClassVar[float] = 0.0
    """How far to overshoot when drawing coefficients, against the drag of the latents."""

    @property
    def parameter(self) -> float:
        """The one constant that the kernels need."""
        return 0.0

    @abstractmethod
    def describe(self) -> str:
        """What the fitted curve is."""

    @abstractmethod
    def log_density(self, y: Array, eta: Array, scale: Array) -> Array:
        """The log-likelihood of each row, without latents."""

    @abstractmethod
    def simulate(
        self, rng: np.random.Generator, eta: Array, scale: Array, size: tuple[int, ...]
    ) -> Array:
        """New responses, from noise of this `size` that is broadcast against eta."""

    @abstractmethod
    def distribution(self, eta: Tensor, scale: Tensor) -> Distribution:
        """The likelihood without latents, for a PyMC graph."""

    @abstractmethod
    def expect(
        self, y: Array, mean: Array, variance: Array, weight: Array, count: float, scale: Moments
    ) -> Expectation:
        """For eta with this mean and variance.

        `weight` is each row's weight over its row scale, and `count` the sum of the weights.
        """

    def mixture(
        self, name: str, y: Array, eta: Tensor, scale: Tensor, weights: Array, dims: str | None
    ) -> Mixture:
        """Add the latents, as `name`, to the current PyMC model."""
        raise NotImplementedError

    def smoothed_derivatives(
        self, y: Array, mean: Array, sd: Array, scale: Array | float
    ) -> tuple[Array, Array]:
        """The log-likelihood's slope and curvature in eta, averaged over eta ~ N(mean, sd^2).

        By Stein's identities these are E[l z] / sd and -E[l (z^2 - 1)] / sd^2, for standard z.
        """
        nodes, masses = np.polynomial.hermite_e.hermegauss(11)
        slope, curvature = np.zeros((2, len(y)))
        sd = np.maximum(sd, 1e-4 * np.sqrt(scale))
        for z, mass in zip(nodes, masses / masses.sum(), strict=True):
            value = mass * self.log_density(y, mean + sd * z, np.asarray(scale))
            slope += value * z
            curvature -= value * (z * z - 1)
        return slope / sd, curvature / sd**2

    def loss(self, y: Array, estimate: Array) -> Array:
        """What cross-validation averages."""
        return (y - estimate) ** 2

    def inverse_link(self, eta: Array) -> Array:
        return eta

    def read_response(
        self, column: Column, values: Array, weights: Array
    ) -> tuple["Family", Array]:
        """y, and the family with whatever it learns from it. Refuses what it cannot describe."""
        if values.min() == values.max():
            raise InputError(
                f"The response {column.name!r} is constant, so there is nothing to fit."
            )
        return self, values

    def side(self, y: Array) -> Array:
        """1 or -1 for a row whose likelihood rises for ever as eta rises or falls; otherwise 0."""
        return np.zeros_like(y)
