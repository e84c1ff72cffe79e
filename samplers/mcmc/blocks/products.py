"""X'WX between a block and the rest. With it a quadratic loss needs no pass over the rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosreg.models.arrays import Array, Indices
from cosreg.models.terms.base import Indicators
from cosreg.samplers.mcmc.blocks.layout import BlockedLayout
from cosreg.samplers.target.layout import is_grouping

_ROWS = 4096  # at a time


class Products(NamedTuple):
    """By the block's coefficient."""

    dense: Array = np.zeros((0, 0))
    """With the coefficients that come before the first grouping's."""
    starts: Indices = np.zeros(0, dtype=np.intp)
    levels: NDArray[np.uint32] = np.zeros(0, dtype=np.uint32)
    values: Array = np.zeros(0)
    """With the other blocks' levels, as compressed sparse rows."""


def cross_products(whole: BlockedLayout) -> list[Products]:
    """The groupings must be the last terms."""
    from scipy import sparse

    regression, size = whole.regression, whole.cells.size
    smooths = [term for term in whole.terms if not is_grouping(term, regression)]
    dense, count = int(whole.prior.bounds[len(smooths)]), len(regression.y)
    weight = np.bincount(whole.origin, whole.rows.weight, count)
    indicators = sparse.csr_array((count, size))
    for index in range(len(smooths), len(whole.terms)):
        groups = whole.terms[index].columns(regression.covariates.inputs)
        assert isinstance(groups, Indicators)
        where = np.arange(count), whole.span(index).start + groups.levels
        indicators += sparse.csr_array((groups.multiplier * np.sqrt(weight), where), (count, size))
    with_dense = np.zeros((size, dense))
    for start in range(0, count, _ROWS):
        rows = slice(start, start + _ROWS)
        some = regression.covariates.take(rows)
        bases = [some.linear @ regression.beta_prior.root, *(t.basis(some.inputs) for t in smooths)]
        columns = np.hstack(bases) * np.sqrt(weight[rows, None])
        with_dense[:dense] += columns.T @ columns
        if dense < size:
            with_dense += indicators[rows].T @ columns
    with_levels = (indicators.T @ indicators).tocsr()[dense:]
    beside = np.hstack([np.zeros((dense, dense)), with_dense[dense:].T])
    with_levels = sparse.vstack([sparse.csr_array(beside), with_levels], format="csr")

    products = []
    for _, (directions, own, _, _) in whole.blocks:
        linear, others = whole.span(-1), np.ones(size)
        others[own] = 0
        parts = [sparse.csr_array(directions) @ with_levels[linear], with_levels[own]]
        found = (sparse.vstack(parts) @ sparse.diags_array(others)).tocsr()
        found.eliminate_zeros()
        found.sort_indices()
        products.append(
            Products(
                np.vstack([directions @ with_dense[linear], with_dense[own]]),
                found.indptr.astype(np.intp),
                found.indices.astype(np.uint32),
                found.data,
            )
        )
    return products
