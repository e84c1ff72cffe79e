"""X'WX between a block and the rest. With it a quadratic loss needs no pass over the rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cosreg.models.basics.arrays import Array, Indices
from cosreg.samplers.gaussian.blocks import Place
from cosreg.samplers.gaussian.quadratic import sum_rows
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.pattern import as_matrix, sharing_rows
from cosreg.samplers.target.sums import full_gram, new_sums


class Products(NamedTuple):
    """By the block's coefficient."""

    dense: Array = np.zeros((0, 0))
    """With the coefficients that come before the first grouping's."""
    starts: Indices = np.zeros(0, dtype=np.intp)
    levels: NDArray[np.uint32] = np.zeros(0, dtype=np.uint32)
    values: Array = np.zeros(0)
    """With the other blocks' levels, as compressed sparse rows."""


def cross_products(whole: Layout, places: list[Place]) -> list[Products]:
    """From the sums in which all groupings are sparse."""
    dense, rows, linear = int(whole.cells.series[-1]), whole.rows, whole.span(-1)
    cells = whole.cells._replace(dense=dense)
    sums = sum_rows(
        cells, rows.cell, rows.weight, rows.weight, new_sums(dense, sharing_rows(cells))
    )
    with_dense = np.vstack([full_gram(sums), sums.gram[dense:]])
    between = as_matrix(sums.pattern, sums.coupling)
    with_levels = sparse.vstack([sparse.csr_array(sums.gram[dense:].T), between + between.T], "csr")

    products = []
    for directions, own, _, _ in places:
        others = sparse.diags_array(np.isin(np.arange(dense, cells.size), own, invert=True) * 1.0)
        parts = [sparse.csr_array(directions) @ with_levels[linear], with_levels[own]]
        found = (sparse.vstack(parts) @ others).tocsr().sorted_indices()
        levels = (dense + found.indices).astype(np.uint32)
        of_dense = np.vstack([directions @ with_dense[linear], with_dense[own]])
        products.append(Products(of_dense, found.indptr.astype(np.intp), levels, found.data))
    return products
