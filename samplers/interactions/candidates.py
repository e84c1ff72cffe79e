"""The interactions that a formula could have, each with its text and its columns."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.data.design import Design
from cosreg.models.regression import Regression
from cosreg.models.terms.contrasts import contrasts_of
from cosreg.models.terms.smooth import Smooth
from cosreg.models.terms.surface import Side, frequencies, side_of

BASES = 6, 12
_MOST_COLUMNS = 300
_MOST_LEVELS, _FEWEST = 100, 3  # the second is the basis beside so many


class Margin(NamedTuple):
    """One of the formula's terms, as a side of an interaction."""

    text: str
    names: list[str]
    columns: Array
    orders: Array
    """Of its cosines; otherwise zeros."""
    has_levels: bool


class Candidate(NamedTuple):
    one: Margin
    other: Margin
    basis: int = BASES[0]

    @property
    def text(self) -> str:
        sizes = [self.basis * bool(side.orders.any()) for side in self[:2] if not side.has_levels]
        basis = f", basis={tuple(sizes) if np.ptp(sizes) else sizes[0]}" if sizes else ""
        return f"s({self.one.text}, {self.other.text}{basis})"

    @property
    def _pairs(self) -> tuple[Indices, ...]:
        one, other = (np.maximum(side.orders, 1) for side in self[:2])
        return np.nonzero(np.add.outer(one, other) <= self.basis + 1)

    @property
    def orders(self) -> Array:
        j, k = self._pairs
        return np.asarray(self.one.orders[j] + self.other.orders[k])

    @property
    def columns(self) -> Array:
        j, k = self._pairs
        return np.asarray(self.one.columns[:, j] * self.other.columns[:, k])

    @property
    def main_effects(self) -> Array:
        sides = [side.columns[:, side.orders <= self.basis] for side in self[:2]]
        return np.column_stack([np.ones(len(sides[0])), *sides])

    def finer(self) -> list["Candidate"]:
        found = (self._replace(basis=basis) for basis in BASES[1:])
        return [each for each in found if len(self.orders) < len(each.orders) <= _MOST_COLUMNS]


def candidates_of(design: Design, frame: pd.DataFrame, regression: Regression) -> list[Candidate]:
    """Each pair of margins whose columns the formula does not join already."""
    formula, margins = design.formula, _margins(design, frame, regression)
    joined = [formula.names_in(str(term)) for term in formula.linear]
    for call in formula.calls:
        joined.append(formula.names_in(*call.arguments, *call.slopes, str(call.options.get("by"))))
    taken = {pair for names in joined for pair in product(names, repeat=2)}
    pairs = combinations(sorted(margins, key=lambda own: own.has_levels), 2)
    free = (Candidate(a, b) for a, b in pairs if taken.isdisjoint(product(a.names, b.names)))
    sized = (c if len(c.orders) <= _MOST_COLUMNS else c._replace(basis=_FEWEST) for c in free)
    return [candidate for candidate in sized if len(candidate.orders) <= _MOST_COLUMNS]


def _margins(design: Design, frame: pd.DataFrame, regression: Regression) -> Iterator[Margin]:
    """A column with a shape has none, since an interaction would undo it."""
    formula, terms, weights = design.formula, regression.predictors[0].terms, regression.weights
    shaped = set(formula.names_in(*(term.input for term in terms if not term.conjugate)))
    inputs, sides = dict(regression.covariates.inputs), dict[str, Side]()
    for smooth in (term for term in terms if isinstance(term, Smooth) and not term.by):
        values = max(len(np.unique(inputs[smooth.input])), 2)
        sides.setdefault(smooth.input, side_of(smooth, min(BASES[-1], values)))
    for x in formula.main_effects:
        column = design.column_of(x)
        single = x in design.columns or design.linear_terms.get(column.name) == [column.name]
        if single and x not in sides and len(column.levels) <= _MOST_LEVELS:
            inputs[x] = design.evaluate(x, frame)
            if np.ptp(inputs[x]):
                sides[x] = contrasts_of(x, column, inputs, weights)
    for x, side in sides.items():
        if shaped.isdisjoint(names := formula.names_in(x)):
            columns = side.basis(inputs)
            columns = columns - np.average(columns, axis=0, weights=weights)
            has_levels = not isinstance(side, Smooth) and design.has_levels(x, frame)
            yield Margin(formula.source(x), names, columns, frequencies(side), has_levels)
