"""PyMC transforms that keep the variables in the data's units and the geometry round."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from cosreg.models.arrays import Array, Tensor
from cosreg.models.priors import StandardisedBeta

# The information is a guess. Too much of it brings divergences, and too little costs far less.
_DISCOUNT = 0.25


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

    def width(self, sd: Tensor) -> Tensor:
        # With sd as a factor, PyTensor 2 tries to cancel it against the density and never ends.
        return (sd**-2.0 + self.information) ** -0.5

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value / self.width(inputs[-1])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value * self.width(inputs[-1])

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.broadcast_to(pt.log(self.width(inputs[-1])), value.shape)


class PartlyCentredOnMean(Transform):  # type: ignore[misc]
    """The same for theta ~ N(mean, sd^2), which adds the prior's share of the mean."""

    name = "scaled"
    ndim_supp = 0

    def __init__(self, information: Array) -> None:
        self.information = information

    def _centre_and_width(self, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        return mean / (1 + self.information * sd**2), (sd**-2.0 + self.information) ** -0.5

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        centre, width = self._centre_and_width(*inputs[-2:])
        return (value - centre) / width

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        centre, width = self._centre_and_width(*inputs[-2:])
        return centre + value * width

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.broadcast_to(pt.log(self._centre_and_width(*inputs[-2:])[1]), value.shape)


class Decorrelated(PartlyCentred):
    """The same for columns that are correlated, with the information matrix (I + U)' D (I + U).

        theta_j + D_j width_j^2 sum_k U_jk theta_k = width_j value_j

    U is triangular: each column is measured apart from those of lower order, which are the ones
    that the data decides. Where the prior decides, the sum drops out. The Jacobian is unchanged.
    """

    def __init__(self, term: Any, information: Array) -> None:
        self.order = np.argsort(term.orders, kind="stable")
        self.places = np.argsort(self.order)
        # The ridge is for columns that the rows cannot tell apart.
        ridge = 1e-6 * np.abs(information).max() + 1e-100
        ordered = information[np.ix_(self.order, self.order)] + ridge * np.eye(len(information))
        root = np.linalg.cholesky(_DISCOUNT * ordered).T
        self.coupling = np.triu(np.diag(root)[:, None] * root, 1)
        super().__init__(term, np.diag(root)[self.places] ** 2)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        width = self.width(inputs[-1])
        coupling = self.coupling[np.ix_(self.places, self.places)]
        return value / width + width * pt.dot(value, coupling.T)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        width = self.width(inputs[-1])[..., self.order]
        matrix = np.eye(len(self.order)) + width[..., None] ** 2 * self.coupling
        theta = pt.linalg.solve_triangular(matrix, width * value[..., self.order], b_ndim=1)
        return theta[..., self.places]


class Standardised(Transform):  # type: ignore[misc]
    """beta = shift + root b, with b = R^-1 value - overlap.

    R'R is b's rough precision. The overlap, the variable's first parameter, is the part of the
    terms that the linear columns can stand for, as a line can for the first cosine.
    """

    name = "standardised"
    ndim_supp = 1

    def __init__(self, prior: StandardisedBeta, precision: Array) -> None:
        self.prior = prior
        self.factor = np.linalg.cholesky(precision).T
        self.matrix = prior.root @ np.linalg.inv(self.factor)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        b = pt.dot(value - self.prior.shift, self.prior.inverse_root().T)
        return pt.dot(b + _overlap(inputs), self.factor.T)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        b = pt.dot(value, np.linalg.inv(self.factor).T) - _overlap(inputs)
        return self.prior.shift + pt.dot(b, self.prior.root.T)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return np.linalg.slogdet(self.matrix)[1] + pt.zeros_like(value[..., 0])


def _overlap(inputs: tuple[Tensor, ...]) -> Tensor:
    """A variable's inputs also hold its size and its generator."""
    return next(given for given in inputs if getattr(given, "dtype", "").startswith("float"))
