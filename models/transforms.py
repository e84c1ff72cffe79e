"""PyMC transforms that keep the variables in the data's units and the geometry round."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from cosreg.models.arrays import Array, Tensor
from cosreg.models.priors import StandardisedBeta


class PartlyCentred(Transform):  # type: ignore[misc]
    """theta = value / sqrt(1 / sd^2 + information), for theta ~ N(0, sd^2).

    This is the non-centred form where the prior dominates and the centred form where the data
    does, so neither end has a funnel.
    """

    name = "scaled"
    ndim_supp = 0

    def __init__(self, term: Any, information: Array) -> None:
        self.term = term
        """Step methods find the term by this, in a copy of a model too."""
        self.information = information

    def width(self, sd: Any) -> Any:
        """For arrays and for tensors."""
        # With sd as a factor, PyTensor 2 tries to cancel it against the density and never ends.
        return (sd**-2.0 + self.information) ** -0.5

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value / self.width(inputs[-1])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value * self.width(inputs[-1])

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.broadcast_to(pt.log(self.width(inputs[-1])), value.shape)


class Standardised(Transform):  # type: ignore[misc]
    """beta = shift + root (value / stretch)."""

    name = "standardised"
    ndim_supp = 1

    def __init__(self, prior: StandardisedBeta, stretch: Array) -> None:
        self.prior, self.shift, self.stretch = prior, prior.shift, stretch
        self.matrix = prior.root / stretch
        self.inverse = stretch[:, None] * prior.inverse_root()

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.dot(value - self.shift, self.inverse.T)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.shift + pt.dot(value, self.matrix.T)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return np.linalg.slogdet(self.matrix)[1] + pt.zeros_like(value[..., 0])
