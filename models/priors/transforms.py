"""PyMC transforms that keep the variables in the data's units and the geometry round."""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from cosreg.models.basics.arrays import Array, Tensor
from cosreg.models.priors.given import StandardisedBeta
from cosreg.models.priors.marks import Measured


class Stretched(Transform):  # type: ignore[misc]
    """theta = scale sinh(value), which turns a Cauchy's tails into exponential ones."""

    name = "stretched"
    ndim_supp = 0

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.arcsinh(value / inputs[-1])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return inputs[-1] * pt.sinh(value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(inputs[-1] * pt.cosh(value))


class Standardised(Transform):  # type: ignore[misc]
    """beta = shift + root b, with b = R^-1 value - overlap.

    R'R is b's rough precision. The overlap, which the variable carries as `Measured`, is the part
    of the terms that the linear columns can stand for, as a line can for the first cosine. A
    selected b is also multiplied by the share of its width that its prior leaves, against a funnel.
    """

    name = "standardised"
    ndim_supp = 1

    def __init__(self, prior: StandardisedBeta, precision: Array) -> None:
        self.prior = prior
        self.factor = np.linalg.cholesky(precision).T
        self.matrix = prior.root @ np.linalg.inv(self.factor)

    def _share(self, inputs: tuple[Tensor, ...]) -> Tensor:
        if not self.prior.selected:
            return pt.ones(len(self.factor), dtype="float64")
        # A variable's inputs also hold its size and its generator.
        (sd,) = (given for given in inputs if getattr(given, "dtype", "").startswith("float"))
        return (1 + sd**-2.0 / np.diag(self.factor) ** 2) ** -0.5

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        b = pt.dot(value - self.prior.shift, self.prior.inverse_root().T)
        return pt.dot(b / self._share(inputs) + Measured.behind(inputs).inputs[0], self.factor.T)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        b = pt.dot(value, np.linalg.inv(self.factor).T) - Measured.behind(inputs).inputs[0]
        return self.prior.shift + pt.dot(b * self._share(inputs), self.prior.root.T)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        shares = pt.log(self._share(inputs)).sum(axis=-1)
        return np.linalg.slogdet(self.matrix)[1] + shares + pt.zeros_like(value[..., 0])
