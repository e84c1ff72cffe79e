"""Which group terms can be integrated out together, at a cost that is linear in their size."""

from collections.abc import Sequence

import numpy as np

from cosreg.models.arrays import Array, Indices
from cosreg.models.terms.base import Indicators, Term


def nested_terms(terms: Sequence[Term], inputs: dict[str, Array]) -> list[Term]:
    """Indicator terms, of which each one's groups lie within those of the one before.

    Of all such chains it takes one with the most correlations, and then the most coefficients.
    """
    row = {name: values[:1] for name, values in inputs.items()}
    groupings: dict[str, list[Term]] = {}
    levels: dict[str, Indices] = {}
    for term in sorted(terms, key=lambda term: len(term.orders)):
        if term.conjugate and isinstance(term.columns(row), Indicators):
            columns = term.columns(inputs)
            assert isinstance(columns, Indicators)
            key = term.input
            if key in levels and not np.array_equal(levels[key], columns.levels):
                key = term.name
            groupings.setdefault(key, []).append(term)
            levels[key] = columns.levels

    def worth(chain: list[Term]) -> tuple[int, int]:
        return sum(len(term.phi_names) for term in chain), sum(len(term.orders) for term in chain)

    best: dict[str, list[Term]] = {}
    for key, own in groupings.items():
        outer = [chain for other, chain in best.items() if _within(levels[key], levels[other])]
        best[key] = max(outer, key=worth, default=[]) + own
    return max(reversed(best.values()), key=worth, default=[])


def _within(inner: Indices, outer: Indices) -> bool:
    parent = np.zeros(inner.max() + 1, dtype=np.intp)
    parent[inner] = outer
    return bool(np.array_equal(parent[inner], outer))
