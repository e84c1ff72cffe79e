"""Which terms are sparse in X'WX, and so can be integrated out at a cost that is about linear."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.terms.base import Indicators, Term


def levels_of(term: Term, inputs: dict[str, Array]) -> Indices | None:
    """Each row's group, if the term is a grouping."""
    row = {name: values[:1] for name, values in inputs.items()}
    if not (term.conjugate and isinstance(term.columns(row), Indicators)):
        return None
    columns = term.columns(inputs)
    assert isinstance(columns, Indicators)
    return columns.levels


def nests(terms: Sequence[Term], inputs: dict[str, Array]) -> list[list[Term]]:
    """The groupings and the terms with links, in lists of which the largest comes first.

    In each list, a term's groups lie within those of the one before.
    """
    groupings: dict[str, list[Term]] = {}
    levels: dict[str, Any] = {}
    for term in sorted(terms, key=lambda term: term.prior.size):
        own: Any = levels_of(term, inputs)
        if own is not None or term.prior.links:
            key = term.input if np.array_equal(levels.get(term.input, own), own) else term.name
            groupings.setdefault(key, []).append(term)
            levels[key] = own

    def size(keys: list[str]) -> int:
        return sum(term.prior.size for key in keys for term in groupings[key])

    found = []
    while groupings:
        best: dict[str, list[str]] = {}
        for key in groupings:
            inner = _joined(groupings[key][0], levels[key])
            outer = [keys for other, keys in best.items() if _within(inner, levels[other])]
            best[key] = [*max(outer, key=size, default=[]), key]
        largest = max(reversed(best.values()), key=size)
        found.append([term for key in largest for term in groupings.pop(key)])
    return found


def sparse_terms(found: list[list[Term]]) -> list[Term]:
    """Of these nests the largest, and before it those with links, which cannot be dense."""
    linked = [nest for nest in found[1:] if any(term.prior.links for term in nest)]
    return [term for nest in (*linked[::-1], *found[:1]) for term in nest]


def _joined(term: Term, levels: Indices | None) -> Indices | None:
    """Levels that are linked count as one, since eliminating them ties together all they touch."""
    own = [links for links in term.prior.links if not links.variable]
    if levels is None or not own:
        return levels
    from scipy.sparse.csgraph import connected_components

    ends = np.hstack([links[:2] for links in own])
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (term.prior.size,) * 2)
    return np.asarray(connected_components(graph)[1][levels])


def _within(inner: Indices | None, outer: Indices | None) -> bool:
    if inner is None or outer is None:
        return False
    parent = np.zeros(inner.max() + 1, dtype=np.intp)
    parent[inner] = outer
    return bool(np.array_equal(parent[inner], outer))
