"""A side of an interaction that does not bend: a factor's levels, or a straight line."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.columns.table import Column
from cosreg.models.terms.base import Term, require_varying, variable_name


@dataclass(frozen=True, kw_only=True)
class Contrasts(Term):
    """Orthonormal among the levels, so that one prior for them all ignores the levels' order."""

    levels: int = 0
    """0 for a line."""
    spread: float = 1.0

    @property
    def orders(self) -> Array:
        return np.zeros(max(self.levels - 1, 1))

    def basis(self, inputs: dict[str, Array]) -> Array:
        from scipy.linalg import helmert

        x = inputs[self.input]
        columns = helmert(self.levels).T[x.astype(np.intp)] if self.levels else x[:, None]
        return np.asarray(columns / self.spread)


def contrasts_of(
    expression: str, column: Column, inputs: dict[str, Array], weights: Array
) -> Contrasts:
    """A line has the sd 1. Two values give the same columns, be they numbers or a factor."""
    x, levels = inputs[expression], len(column.levels) * (column.kind == "factor")
    require_varying(column.name, x)
    if levels or len(np.unique(x)) == 2:
        spread = 1.0 if levels else np.ptp(x) / np.sqrt(2)
    else:
        spread = np.sqrt(np.cov(x, aweights=weights, bias=True))
    named: Any = {"name": variable_name(column.name), "label": column.name, "input": expression}
    return Contrasts(**named, tau2=(1.0, 1.0), levels=levels, spread=float(spread))
