"""A term's prior. Each coefficient is normal, given a few hyperparameters and earlier coefficients:

    c_j ~ N(sum_k weight_jk c_k, tau2 variance_j exp(-sum_g order_gj gamma_g))

With R = I - the weights and V those variances, the precision is R'V^-1 R. So it is as sparse as the
links are, and its log determinant is -sum log V. Any precision matrix can be put in this form.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosreg.models.basics.arrays import Array, Indices

# Far below anything that data could show, and high enough for its powers not to overflow.
LOWEST_LOG_SD = -150.0


class Tau2(NamedTuple):
    """Inverse gamma."""

    name: str
    shape: float
    rate: float

    def describe(self) -> str:
        return f"InverseGamma({self.shape:.4g}, {self.rate:.4g})"


class Gamma(NamedTuple):
    """Exponential. Each coefficient's log precision rises by its order times this."""

    name: str
    rate: float
    orders: Array

    def describe(self) -> str:
        return f"Exponential(rate {self.rate:.4g})"


class Phi(NamedTuple):
    """Any other hyperparameter. It is normal; or, between bounds, the logit of its place is."""

    name: str
    sd: float
    mean: float = 0.0
    low: float = -np.inf
    high: float = np.inf

    def describe(self) -> str:
        normal = f"Normal({self.mean:g}, sd {self.sd:g})"
        return f"Logit{normal} on ({self.low:g}, {self.high:g})" if self.high < np.inf else normal

    def bounded(self, free: Array) -> Array:
        """From the value on the whole line that samplers move."""
        if self.high == np.inf:
            return free
        return np.asarray(self.low + (self.high - self.low) * (1 + np.tanh(free / 2)) / 2)

    def free(self, value: Array) -> Array:
        if self.high == np.inf:
            return value
        return np.asarray(np.log((value - self.low) / (self.high - value)))


class Power(NamedTuple):
    """constant + factor phi^exponent. Each number may be an array, with one for each element."""

    constant: Array | float = 0.0
    factor: Array | float = 0.0
    phi: Phi | None = None
    exponent: Array | float = 1.0

    def at(self, values: Mapping[str, Any]) -> Any:
        """For numbers or tensors, by name."""
        if self.phi is None:
            return self.constant
        return self.constant + self.factor * values[self.phi.name] ** self.exponent


class Links(NamedTuple):
    """The mean of each child gains its weight times its parent."""

    children: Indices
    parents: Indices
    weight: Power
    variable: str | None = None
    """The name of an earlier term's coefficients, if the parents are those."""


@dataclass(frozen=True)
class Prior:
    size: int
    tau2: Tau2
    scaled: bool = False
    """Whether the family's scale multiplies tau2."""
    gammas: tuple[Gamma, ...] = ()
    variance: Power = Power(1.0)  # noqa: RUF009
    links: tuple[Links, ...] = ()
    local: bool = False
    """Whether each variance has a scale of its own, InvGamma(1/2, 1/2). That makes it Cauchy."""

    def __post_init__(self) -> None:
        for children, parents, _, variable in self.links:
            inside = (parents >= 0) & (children >= 0) & (children < self.size)
            if not inside.all() or (variable is None and (parents >= children).any()):
                raise TypeError("A link must lead from a coefficient to a later one of the term.")

    @cached_property
    def phis(self) -> tuple[Phi, ...]:
        powers = self.variance, *(links.weight for links in self.links)
        return tuple(dict.fromkeys(power.phi for power in powers if power.phi))

    @property
    def hyperparameters(self) -> tuple[Tau2 | Gamma | Phi, ...]:
        return self.tau2, *self.gammas, *self.phis

    def with_precision(self, precision: Any) -> "Prior":
        """N(0, tau2 precision^-1), for a positive definite matrix that may be sparse.

        It stays sparsest if the coefficients are in the `sparse_order`.
        """
        try:
            factor = sparse_factor(sparse.csc_array(precision)[::-1, ::-1], "NATURAL")
            pivots, root = factor.U.diagonal()[::-1], sparse.tril(factor.L, -1).tocoo()
        except RuntimeError:  # it is singular
            pivots = np.zeros(self.size)
        if not (pivots > 1e-14 * np.abs(precision.diagonal())).all():
            raise TypeError("A prior's precision must be positive definite.")
        children, parents = (
            self.size - 1 - index.astype(np.intp) for index in (root.col, root.row)
        )
        links = Links(children, parents, Power(-root.data))
        return replace(self, variance=Power(1 / pivots), links=(links,))

    def describe(self, scale: str) -> str:
        """The j-th coefficient's distribution, if the family's scale has this name."""
        if self.local:
            return "Cauchy(0, sqrt(tau2))"
        means = dict.fromkeys(
            f"{weight.phi.name} {variable}[j]"
            if variable and weight.phi
            else "a sum of earlier ones"
            for _, _, weight, variable in self.links
        )
        factors = [scale] * self.scaled + ["tau2"]
        if self.variance.phi or np.any(self.variance.constant != 1):
            factors.append("v[j]")
        if self.gammas:
            factors.append("exp(-j gamma1 - k gamma2)" if self.gammas[1:] else "exp(-j gamma)")
        return f"Normal({' + '.join(means) or 0}, variance {' '.join(factors)})"


def sparse_order(precision: Any) -> Indices:
    """An order of the coefficients, such as a map's areas, in which the factor has few entries."""
    return np.argsort(sparse_factor(precision).perm_c)[::-1]


def sparse_factor(matrix: Any, order: str = "MMD_AT_PLUS_A") -> Any:
    """Without pivoting, so that LU is LDL'."""
    from scipy.sparse.linalg import splu

    return splu(sparse.csc_array(matrix), order, 0, options={"SymmetricMode": True})
