"""Normal coefficients, and the transforms that scale them so that they have no funnel.

Their joint density has no mode: it grows without bound as gamma does and theta vanishes. That of
the scaled values has one. pm.find_MAP leaves out every transform's Jacobian, so here the
distribution adds the Jacobian, to a value that comes from one of these transforms.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor.random.basic import NormalRV

from cosreg.models.basics.arrays import Array, Tensor
from cosreg.models.priors.marks import Mark

# The information is a guess. Too much of it brings divergences, and too little costs far less.
_DISCOUNT = 0.25
_SMALL_GAMMA = 0.4  # of its prior mean


class _Scaled(Mark):
    def __init__(self, transform: "PartlyCentred") -> None:
        self.transform = transform


class _CoefficientsRV(NormalRV):  # type: ignore[misc]
    pass


class Coefficients(pm.Normal):  # type: ignore[misc]
    rv_op = _CoefficientsRV()

    def logp(value: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
        density, node = pm.Normal.logp(value, mu, sigma), _Scaled.behind([value], [mu, sigma])
        return density + pt.log(node.op.transform.width(sigma)) if node else density


class PartlyCentred(Transform):  # type: ignore[misc]
    """theta = value / sqrt(1 / sd^2 + information), for `Coefficients` theta ~ N(0, sd^2).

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

    def natural(self, value: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        return value * self.width(sd)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return _Scaled(self)(self.natural(value, *inputs[-2:]))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """`Coefficients` adds it."""
        return pt.zeros_like(value)


class PartlyCentredOnMean(PartlyCentred):
    """The same for theta ~ N(mean, sd^2), which adds the prior's share of the mean."""

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (value - self.natural(0, *inputs[-2:])) / self.width(inputs[-1])

    def natural(self, value: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        return mean / (1 + self.information * sd**2) + value * self.width(sd)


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

    def natural(self, value: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        width = self.width(sd)[..., self.order]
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
