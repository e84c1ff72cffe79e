"""What a regression's likelihood needs of a new table, beside its predictors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError
from cosreg.models.columns.table import select, unusable
from cosreg.models.data.design import Design
from cosreg.models.data.per_row import read_per_row, read_precisions
from cosreg.models.graphs.containers import NewTable
from cosreg.models.likelihood.censoring import MARKS
from cosreg.models.limits import read_marks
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
    censoring_sign: int
    """What turns a table's sides into the response's."""

    def y(self, rows: NewTable) -> Array:
        """NaN where the table has no response."""
        design, response = self.design, self.design.formula.response
        names = design.formula.names_in(response)
        y = np.full(len(rows.table), np.nan)
        if not set(names) <= set(rows.table.columns):
            return y
        known = ~unusable(select(rows.table, names)).any(axis=1).to_numpy()
        if not known.any():
            return y
        y[known] = read_responses(self.regression, design, self.frame, self._limits(rows)[0][known])
        return y

    def weights(self, rows: NewTable) -> Array:
        """They do not affect new draws, so the table may lack them."""
        name = self.row_columns.get("weights")
        return read_per_row("weights", name if name in rows.table.columns else None, rows.table)

    def scale(self, rows: NewTable) -> Array:
        counted = self.regression.family.support.discrete and (self.regression.row_scale != 1).any()
        if counted and "trials" not in self.row_columns:
            raise InputError("For new rows' counts, give trials to Model as a column's name.")
        return self.usual_scale / read_precisions(self.row_columns, rows.table)

    def mark(self, name: str, rows: NewTable) -> Array:
        return self._limits(rows)[1].get(name, np.full(len(rows.table), MARKS[name]))

    def _limits(self, rows: NewTable) -> tuple[pd.DataFrame, dict[str, Array]]:
        """They do not affect new draws, so the table may lack them."""
        table, named, formula = rows.table, self.row_columns, self.design.formula
        response = formula.names_in(formula.response)[0]
        marks = [named[option] for option in ("censored", "event", "entry") if option in named]
        if not marks or not {response, *marks, named.get("upper", response)} <= {*table.columns}:
            return table, {}
        known = table[[response, *marks]].notna().all(axis=1).to_numpy()
        given = self.design, self.regression.family.support, named, self.censoring_sign
        closed, found = read_marks(table[known], *given)
        whole = {name: np.full(len(table), MARKS[name]) for name in found}
        table = table.astype({response: float})
        table.loc[known, response] = closed[response].to_numpy(float)
        for name, values in found.items():
            whole[name][known] = values
        return table, whole

    def shifts(self, rows: NewTable) -> Array:
        """Rows by copies. Calibration shifts only the rows that it has seen."""
        return np.zeros((len(rows.table), len(self.regression.all_shifts) - 1))

    def shares(self, rows: NewTable) -> Array:
        """Rows by copies. Copies that are not shifted are alike, so any shares will do."""
        copies = len(self.regression.all_shifts)
        return np.full((len(rows.table), copies), 1 / copies)
