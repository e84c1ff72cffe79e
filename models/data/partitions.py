"""The cells into which a formula's factors cut the rows, each with coefficients of its own."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.columns.table import Column
from cosreg.models.data.design import Design
from cosreg.models.formula.expressions import aliases_in

_LEAST_ROWS = 3
_MOST_NAMED = 4


@dataclass(frozen=True)
class Partition:
    """The levels of one factor, or the combinations that occur of several."""

    columns: list[Column]
    levels: Array
    """Cells by columns."""
    membership: Indices
    """Each row's cell."""

    def totals(self, values: Array) -> Array:
        return np.bincount(self.membership, values).astype(float)

    def describe(self, chosen: NDArray[np.bool_]) -> str:
        names = [
            " and ".join(
                f"{column.name} = {column.spell(level)}"
                for column, level in zip(self.columns, cell, strict=True)
            )
            for cell in self.levels[chosen][:_MOST_NAMED]
        ]
        rest = int(chosen.sum()) - len(names)
        return ", or ".join(names) + (f" (and in {rest:,} more such cells)" if rest else "")


def partitions(design: Design, frame: pd.DataFrame) -> Iterator[Partition]:
    """For each factor, flag, interaction and `by`. Groups share a prior, and are left out."""
    sets = [aliases_in(str(term)) for term in design.formula.linear]
    calls = (call for call in design.formula.calls if not call.grouping)
    sets += [[call.options["by"]] for call in calls if call.options.get("by")]
    values = {alias: design.evaluate(alias, frame) for aliases in sets for alias in aliases}
    discrete = {
        alias
        for alias, x in values.items()
        if design.columns[alias].kind == "factor" or ((x == x.min()) | (x == x.max())).all()
    }
    kept = dict.fromkeys(tuple(sorted(discrete.intersection(aliases))) for aliases in sets)
    for chosen in sorted(filter(None, kept), key=len):
        membership = np.zeros(len(frame), dtype=np.intp)
        for alias in chosen:
            codes = pd.factorize(values[alias], sort=True)[0]
            membership = pd.factorize(membership * (codes.max() + 1) + codes, sort=True)[0]
        levels = np.empty((membership.max() + 1, len(chosen)))
        levels[membership] = np.column_stack([values[alias] for alias in chosen])
        yield Partition([design.columns[alias] for alias in chosen], levels, membership)


def sparse_cells(partitions: list[Partition], weights: Array) -> str | None:
    """Says where the rows are too few to tell a cell's effect from its noise."""
    for cells in partitions:
        if (sparse := cells.totals(weights) < _LEAST_ROWS - 1e-9).any():
            return (
                f"There are fewer than {_LEAST_ROWS} rows where {cells.describe(sparse)}, so the "
                "fit there rests on very little. Merge rare levels, or pool them with (1 | column)."
            )
    return None
