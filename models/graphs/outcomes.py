"""What a regression's likelihood needs of a new table, beside its predictors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cosreg.models.arrays import Array
from cosreg.models.data.design import Design
from cosreg.models.data.expressions import aliases_in
from cosreg.models.data.per_row import read_per_row, read_precisions
from cosreg.models.data.table import select, unusable
from cosreg.models.errors import InputError
from cosreg.models.graphs.containers import Rows
from cosreg.models.new_rows import read_responses
from cosreg.models.regression import Regression


@dataclass(frozen=True)
class Outcomes:
    regression: Regression
    design: Design
    frame: pd.DataFrame
    """The fitted rows."""
    row_columns: dict[str, str]
    """For weights, precisions and trials, the column that gives them."""
    usual_scale: float
    """What multiplies the scale in a new row of precision 1."""

    def y(self, rows: Rows) -> Array:
        """NaN where the table has no response."""
        design, response = self.design, self.design.formula.response
        names = [design.columns[alias].name for alias in aliases_in(response)]
        y = np.full(len(rows.table), np.nan)
        if not set(names) <= set(rows.table.columns):
            return y
        known = ~unusable(select(rows.table, names)).any(axis=1).to_numpy()
        if not known.any():
            return y
        y[known] = read_responses(self.regression, design, self.frame, rows.table[known])
        return y

    def weights(self, rows: Rows) -> Array:
        """They do not affect new draws, so the table may lack them."""
        name = self.row_columns.get("weights")
        return read_per_row("weights", name if name in rows.table.columns else None, rows.table)

    def scale(self, rows: Rows) -> Array:
        counted = (
            "trials" in self.regression.family.options and (self.regression.row_scale != 1).any()
        )
        if counted and "trials" not in self.row_columns:
            raise InputError("For new rows' counts, give trials to Model as a column's name.")
        return self.usual_scale / read_precisions(self.row_columns, rows.table)

    def censored(self, rows: Rows) -> Array:
        """It does not affect new draws, so the table may lack it."""
        name = self.row_columns.get("censored")
        if name not in rows.table.columns:
            return np.zeros(len(rows.table))
        return np.nan_to_num(read_per_row("censored", name, rows.table))

    def shifts(self, rows: Rows) -> Array:
        """Rows by copies. Calibration shifts only the rows that it has seen."""
        return np.zeros((len(rows.table), len(self.regression.all_shifts) - 1))

    def shares(self, rows: Rows) -> Array:
        """Rows by copies. Copies that are not shifted are alike, so any shares will do."""
        copies = len(self.regression.all_shifts)
        return np.full((len(rows.table), copies), 1 / copies)
