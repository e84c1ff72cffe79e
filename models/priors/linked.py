"""Transforms that undo the dependence of linked coefficients, for NUTS."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import sparse
from scipy.linalg import solve_triangular

from cosreg.models.basics.arrays import Array, Indices, Tensor
from cosreg.models.priors.prior import Links

_FEW, _MOST_WHITENED = 40, 400  # coefficients; each gradient takes a dense factorisation
_MOST_HIDDEN = 5000  # whose inverse is a dense constant
_MOST_PATHS = 4  # for each link


def transform_for(own: list[Links], information: Array) -> Transform | None:
    """The data has about this much `information` on the coefficients: a matrix, or its diagonal."""
    count, diagonal = (
        len(information),
        information if information.ndim == 1 else np.diag(information),
    )
    children, parents = (np.concatenate([links[k] for links in own]) for k in (0, 1))
    if count > _FEW:
        fixed = np.concatenate(
            [np.full(len(x.children), np.nan if x.weight.phi else x.weight.constant) for x in own]
        )
        hidden = int(np.argmax(diagonal > 0))
        hidden *= bool(hidden <= _MOST_HIDDEN and np.isfinite(fixed[children < hidden]).all())
        if (paths := _paths(children, parents, np.flatnonzero(children >= hidden))) is not None:
            return Innovations(children, parents, diagonal, fixed, hidden, paths)
    return Whitened(children, parents, information) if count <= _MOST_WHITENED else None


def _paths(children: Indices, parents: Indices, links: Indices) -> list[tuple[Indices, ...]] | None:
    """Those of 1, 2, 4... links: their two halves and their ends. None if they multiply."""
    found: list[tuple[Indices, ...]] = []
    first, second, count = links, links, int(children.max(initial=0)) + 1
    while len(first):
        found.append((first, second, children := children[first], parents := parents[second]))
        places = np.arange(len(first))
        starts, ends = (
            sparse.csr_array((places + 1, (places, own)), (len(first), count))
            for own in (parents, children)
        )
        if np.bincount(children, minlength=count)[parents].sum() > _MOST_PATHS * len(links):
            return None
        first, second = (starts @ ends.T).nonzero()
    return found


class Innovations(Transform):  # type: ignore[misc]
    """c_j = k_j sum_l weight_jl c_l + sd_j sqrt(k_j) value_j, with k = 1 / (1 + sd^2 information).

    So a coefficient is centred where the data decide it, and otherwise follows its parents. The
    `hidden` first ones, which no row has, are found by a fixed matrix. For the others
    (I - W)^-1 = (I + W) (I + W^2) (I + W^4)..., which takes log2(n) steps for a chain.
    """

    name = "innovations"
    ndim_supp = 1

    def __init__(
        self,
        children: Indices,
        parents: Indices,
        information: Array,
        fixed: Array,
        hidden: int,
        paths: list[tuple[Indices, ...]],
    ) -> None:
        self.children, self.parents, self.information, self.paths = (
            children,
            parents,
            information,
            paths,
        )
        among, root = children < hidden, np.eye(hidden)
        np.subtract.at(root, (children[among], parents[among]), fixed[among])
        self.inverse = solve_triangular(root, np.eye(hidden), lower=True) if hidden else root

    def _parts(self, sd: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        shares = 1 / (1 + self.information * sd**2)
        return (sd**-2.0 + self.information) ** -0.5, weights * shares[..., self.children]

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        widths, weights = self._parts(*inputs[-2:])
        return _added(value, self.children, -weights * value[..., self.parents]) / widths

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        widths, weights = self._parts(*inputs[-2:])
        c, hidden = widths * value, len(self.inverse)
        if hidden:
            c = pt.set_subtensor(c[..., :hidden], pt.dot(c[..., :hidden], self.inverse.T))
        for step, (first, second, children, parents) in enumerate(self.paths):
            weights = weights[..., first] * weights[..., second] if step else weights[..., first]
            c = _added(c, children, weights * c[..., parents])
        return c

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value[..., 0]) + pt.log(self._parts(*inputs[-2:])[0]).sum(axis=-1)


def _added(values: Tensor, places: Indices, more: Tensor) -> Any:
    return pt.inc_subtensor(values[..., places], more)


class Whitened(Transform):  # type: ignore[misc]
    """value = L'c, where LL' is the prior's precision plus the information."""

    name = "whitened"
    ndim_supp = 1

    def __init__(self, children: Indices, parents: Indices, information: Array) -> None:
        self.children, self.parents = children, parents
        self.information = information if information.ndim == 2 else np.diag(information)

    def _upper(self, sd: Tensor, weights: Tensor) -> Tensor:
        identity = pt.as_tensor(np.eye(len(self.information)))
        root = pt.inc_subtensor(identity[self.children, self.parents], -weights) / sd[:, None]
        return pt.linalg.cholesky(root.T @ root + self.information, on_error="nan").T

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.dot(value, self._upper(*inputs[-2:]).T)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.linalg.solve_triangular(self._upper(*inputs[-2:]), value, b_ndim=1)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value[..., 0]) - pt.log(pt.diag(self._upper(*inputs[-2:]))).sum()
