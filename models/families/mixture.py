"""The extra that some families offer: given latents, they are a weighted normal regression."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from cosreg.models.arrays import Array, Indices, Tensor
from cosreg.models.families.base import Distribution, Family, Parameters


class WeightedRows(NamedTuple):
    """Rows whose weighted losses add up to the data's. With latents, y itself comes first."""

    origin: Indices
    y: Array
    weights: Array


class Conditional(NamedTuple):
    """The response given the latents, and what weights add to each row's log density."""

    response: Distribution
    correction: Tensor | None


@dataclass(frozen=True)
class NormalMixture(Family):
    """Offers the Gibbs sweep its conditionals. The normal itself is the case with no latents."""

    _forms = ("draw_latents", "working_rows", "conditional", "expect")
    latent_name: ClassVar[str | None]
    fixed_precisions: ClassVar[bool] = False
    """Whether the rows' precisions are free of the latents."""
    overrelaxation: ClassVar[float] = 0.0
    """How far to overshoot when drawing coefficients, against the drag of the latents."""

    @staticmethod
    @abstractmethod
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
        """A kernel that fills `latent` from its conditional; `spare` is scratch space."""

    @staticmethod
    @abstractmethod
    def working_rows(
        y: Array, weight: Array, constant: float, latent: Array, precision: Array, target: Array
    ) -> float:
        """A kernel that fills in the regression target ~ N(eta, scale / precision)."""

    @abstractmethod
    def conditional(
        self, name: str, y: Array, at: Parameters, weights: Array, dims: str | None
    ) -> Conditional:
        """Add the latents, as `name`, to the current PyMC model."""

    def latent_rows(self, rows: WeightedRows) -> WeightedRows:
        """The rows that each carry one latent."""
        return rows

    def obstacle(self, weights: Array) -> str | None:
        """Why these weights have no usable latent form, if they have none."""
        return None
