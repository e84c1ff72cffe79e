"""PyMC transforms that keep the variables in the data's units and the geometry round."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from cosreg.models.arrays import Array, Tensor
from cosreg.models.priors import StandardisedBeta

# The information is a guess. Too much of it brings divergences, and too little costs far less.
_DISCOUNT = 0.25
_SMALL_GAMMA = 0.4  # of its prior mean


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

    U is found under a weak prior. Without one, it has nearly collinear columns cancel each other
    with huge coefficients, which the real prior forbids, and a jittered start lands far out.
    """

    def __init__(self, term: Any, information: Array) -> None:
        self.order = np.argsort(term.orders, kind="stable")
        self.places = np.argsort(self.order)
        ordered = _DISCOUNT * information[np.ix_(self.order, self.order)]
        # The ridge is for columns that the rows cannot tell apart.
        ridge = 1e-6 * np.abs(ordered).max() + 1e-100
        prior = np.diag(ridge + _weak_precision(term)[self.order])
        root = np.linalg.cholesky(ordered + prior).T
        self.coupling = np.triu(np.diag(root)[:, None] * root, 1)
        unexplained = np.diag(ordered) - np.sum(np.triu(root, 1) ** 2, axis=0)
        super().__init__(term, (ridge + np.maximum(unexplained, 0))[self.places])

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        width = self.width(inputs[-1])
        coupling = self.coupling[np.ix_(self.places, self.places)]
        return value / width + width * pt.dot(value, coupling.T)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        width = self.width(inputs[-1])[..., self.order]
        matrix = np.eye(len(self.order)) + width[..., None] ** 2 * self.coupling
        theta = pt.linalg.solve_triangular(matrix, width * value[..., self.order], b_ndim=1)
        return theta[..., self.places]


def _weak_precision(term: Any) -> Array:
    """The coefficients' prior precision at a typical tau2 and a small gamma."""
    if term.scaled:  # tau2 is then relative to the noise, which the term does not know
        return np.zeros(len(term.orders))
    shape, rate = term.tau2
    gamma = _SMALL_GAMMA / term.gamma_rate if term.gamma_rate else 0.0
    return np.asarray(shape / rate * np.exp(np.minimum(gamma * term.orders, 30)))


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

    R'R is b's rough precision. The overlap, the variable's first parameter, is the part of the
    terms that the linear columns can stand for, as a line can for the first cosine. A selected b
    is also multiplied by the share of its width that its prior leaves, so that it has no funnel.
    """

    name = "standardised"
    ndim_supp = 1

    def __init__(self, prior: StandardisedBeta, precision: Array) -> None:
        self.prior = prior
        self.factor = np.linalg.cholesky(precision).T
        self.matrix = prior.root @ np.linalg.inv(self.factor)

    def _share(self, sd: Tensor) -> Tensor:
        if not self.prior.selected:
            return pt.ones(len(self.factor), dtype="float64")
        return (1 + sd**-2.0 / np.diag(self.factor) ** 2) ** -0.5

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        b = pt.dot(value - self.prior.shift, self.prior.inverse_root().T)
        return pt.dot(b / self._share(_floats(inputs)[1]) + _floats(inputs)[0], self.factor.T)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        b = pt.dot(value, np.linalg.inv(self.factor).T) - _floats(inputs)[0]
        return self.prior.shift + pt.dot(b * self._share(_floats(inputs)[1]), self.prior.root.T)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        shares = pt.log(self._share(_floats(inputs)[1])).sum(axis=-1)
        return np.linalg.slogdet(self.matrix)[1] + shares + pt.zeros_like(value[..., 0])


def _floats(inputs: tuple[Tensor, ...]) -> list[Tensor]:
    """The overlap and the prior sd. A variable's inputs also hold its size and its generator."""
    return [given for given in inputs if getattr(given, "dtype", "").startswith("float")]
