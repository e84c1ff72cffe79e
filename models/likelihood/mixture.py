"""The extra that some families offer: given latents, they are a weighted normal regression."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from cosreg.models.basics.arrays import Array, Indices, Tensor
from cosreg.models.compiled import kernel
from cosreg.models.likelihood.family import Distribution, Family

_OF_LATENTS = {"draw_latents", "working_rows", "conditional"}


class WeightedRows(NamedTuple):
    """Rows whose weighted losses add up to the data's. With latents, y itself comes first."""

    origin: Indices
    y: Array
    weights: Array


Conditional: TypeAlias = tuple[Distribution, Tensor | None]
"""The response given the latents, and what weights add to each row's log density."""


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


class NormalMixture(Family):
    """Offers the Gibbs sweep its conditionals. The defaults are the normal's, with no latents."""

    latent_name: ClassVar[str | None]
    latent_law: ClassVar[str] = ""
    """The name of their conditional distribution."""
    fixed_precisions: ClassVar[bool] = False
    """Whether the rows' precisions are free of the latents."""
    overrelaxation: ClassVar[float] = 0.0
    """How far to overshoot when drawing coefficients, against the drag of the latents."""
    proportional: ClassVar[bool] = False
    """Whether the loss is in proportion to 1 / scale, so that a row's scale acts as a weight."""
    kinked: ClassVar[bool] = False
    """Whether a row's loss is linear on either side of y. `smoothed_derivatives` then holds."""
    loss_name: ClassVar[str] = "squared error"

    def __init_subclass__(cls) -> None:
        # Inherited latents of another density would fit the wrong model.
        own = vars(cls)
        if own.get("latent_name", "logp" in own) and not own.keys() >= _OF_LATENTS:
            raise TypeError(f"{cls.__name__} has its own density, so it needs its own latents.")
        super().__init_subclass__()

    def loss(self, y: Array, estimate: Array) -> Array:
        """What cross-validation averages, where the fit is only a curve."""
        return (y - estimate) ** 2

    @abstractmethod
    def expect(
        self, y: Array, mean: Array, variance: Array, weight: Array, count: float, scale: Moments
    ) -> Expectation:
        """For eta with this mean and variance.

        `weight` is each row's weight over its row scale, and `count` the sum of the weights.
        """

    def smoothed_derivatives(self, y: Array, eta: Array, sd: Array) -> tuple[Array, Array]:
        """The loss's slope and curvature at the scale 1, averaged exactly over N(eta, sd^2)."""
        raise NotImplementedError

    @staticmethod
    @kernel
    def draw_latents(
        rng: np.random.Generator,
        y: Array,
        eta: Array,
        weight: Array,
        scale: float,
        constant: float,
        latent: Array,
        spare: Array,
    ) -> float:
        """Fills `latent` from its conditional; `spare` is scratch space."""
        return 0.0

    @staticmethod
    @kernel
    def working_rows(
        y: Array, weight: Array, constant: float, latent: Array, precision: Array, target: Array
    ) -> float:
        """Fills in the regression target ~ N(eta, scale / precision)."""
        for i in range(len(y)):
            precision[i], target[i] = weight[i], y[i]
        return 0.0

    def conditional(
        self, name: str, y: Array, p: Any, weights: Array, dims: str | None
    ) -> Conditional:
        """Add the latents, as `name`, to the current PyMC model."""
        raise NotImplementedError

    def latent_rows(self, rows: WeightedRows) -> WeightedRows:
        """The rows that each carry one latent."""
        return rows

    def obstacle(self, weights: Array) -> str | None:
        """Why these weights have no usable latent form, if they have none."""
        return None
