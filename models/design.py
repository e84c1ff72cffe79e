"""From a table to the numbers that a model works on, in the same way for old rows and new."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from cosreg.models.arrays import Array
from cosreg.models.errors import InputError, listing
from cosreg.models.formula import CONTEXT, Formula, aliases_in, is_factor_alias
from cosreg.models.memory import require_memory
from cosreg.models.table import Column, as_numbers, select


@dataclass(frozen=True)
class Predictors:
    """The columns that beta multiplies, and the inputs of the other terms by expression."""

    linear: Array
    inputs: dict[str, Array]

    def __len__(self) -> int:
        return len(self.linear)

    def take(self, rows: Any) -> "Predictors":
        return Predictors(self.linear[rows], {key: x[rows] for key, x in self.inputs.items()})


class Design:
    """What a formula learns from the fitted rows: column kinds, levels, centres and knots."""

    def __init__(
        self, formula: Formula, frame: pd.DataFrame, columns: dict[str, Column] | None = None
    ) -> None:
        self.formula = formula
        self.columns = columns or {
            alias: Column.learn(frame[name], as_factor=is_factor_alias(alias))
            for alias, name in formula.columns.items()
        }
        self._inputs = [call.argument for call in formula.calls] + [
            value
            for call in formula.calls
            for value in call.options.values()
            if isinstance(value, str) and value in self.columns
        ]
        self._groups = {call.argument for call in formula.calls if call.function == "group"}
        in_linear = aliases_in(" ".join(map(str, formula.linear)))
        self._groups -= {*in_linear, *self._inputs[len(formula.calls) :]}
        self._predictor_aliases = list(
            dict.fromkeys(aliases_in(" ".join(self._inputs)) + in_linear)
        )
        for alias in dict.fromkeys(in_linear):
            self._refuse_spoilt_numbers(alias, frame)
        self._require_room(len(frame))
        self._specs: dict[str, Any] = {}
        self.linear(frame)
        self.labels = [formula.spell(name) for name in self._specs["linear"].column_names]

    @property
    def predictor_columns(self) -> list[Column]:
        columns: dict[str, Column] = {}
        for alias in self._predictor_aliases:
            columns.setdefault(self.columns[alias].name, self.columns[alias])
        return list(columns.values())

    def takes_new_levels(self, name: str) -> bool:
        """Whether the column serves only as a grouping."""
        return all(a in self._groups for a, column in self.columns.items() if column.name == name)

    def linear(self, frame: pd.DataFrame) -> Array:
        """The columns of the formula's linear terms."""
        return self._matrix("linear", self.formula.linear, frame)

    def inputs(self, frame: pd.DataFrame) -> dict[str, Array]:
        return {expression: self.evaluate(expression, frame) for expression in self._inputs}

    def evaluate(self, expression: str, frame: pd.DataFrame) -> Array:
        """One expression's values; a factor gives its levels' positions."""
        if expression in self.columns:
            column = self.columns[expression]
            values = select(frame, [column.name])[column.name]
            return column.numbers(values, new_levels=expression in self._groups)
        matrix = self._matrix(expression, formulaic.Formula(f"0 + I({expression})"), frame)
        if matrix.shape[1] != 1:
            raise InputError(f"{self.formula.spell(expression)} must give one column of numbers.")
        return matrix[:, 0]

    def require_numbers(self, expression: str, frame: pd.DataFrame) -> None:
        """Refuse a factor where only numbers will do, naming the first cell that is not one."""
        column = self.columns.get(expression)
        if column and column.kind == "factor":
            as_numbers(frame[column.name])
            raise InputError(
                f"Column {column.name!r} holds text or categories, where numbers are needed. "
                "Convert it with pandas.to_numeric."
            )

    def _refuse_spoilt_numbers(self, alias: str, frame: pd.DataFrame) -> None:
        """A column of numbers with a stray word must not quietly become a large factor."""
        column = self.columns[alias]
        if column.kind != "factor" or is_factor_alias(alias):
            return
        if len(column.levels) == 1:
            raise InputError(f"Column {column.name!r} is constant; leave it out of the formula.")
        numeric = pd.to_numeric(pd.Series(column.levels, dtype=object), errors="coerce").notna()
        if numeric.sum() > 10 and numeric.mean() > 0.5 and frame[column.name].dtype != "category":
            try:
                self.require_numbers(alias, frame)
            except InputError as error:
                raise InputError(f"{error} If it is a factor, write C({column.name}).") from None

    def _require_room(self, rows: int) -> None:
        """Count the factors' columns before formulaic builds them."""
        width = 0
        for term in self.formula.linear:
            columns = [self.columns[alias] for alias in set(aliases_in(str(term)))]
            factors = [column for column in columns if column.kind == "factor"]
            size = math.prod(len(column.levels) for column in factors)
            label, width = self.formula.spell(str(term)), width + size
            way_out = "Leave it out, convert it to numbers or dates, or write (1 | column)."
            if len(factors) == 1 and size >= rows > 10:
                raise InputError(
                    f"{label!r} has a level for each of the {rows:,} rows; the limit is "
                    f"fewer levels than rows. {way_out}"
                )
            require_memory(
                8 * width * max(rows, width), f"{label!r}, with {size:,} levels,", way_out
            )

    def _matrix(self, key: str, terms: Any, frame: pd.DataFrame) -> Array:
        encoded = pd.DataFrame(index=pd.RangeIndex(len(frame)))
        for alias in dict.fromkeys(aliases_in(" ".join(map(str, terms)))):
            column, numbers = self.columns[alias], self.evaluate(alias, frame)
            encoded[alias] = column.restore(numbers) if column.kind == "factor" else numbers
        spec = self._specs.get(key) or formulaic.ModelSpec(
            formula=terms, output="numpy", na_action="ignore"
        )
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                result = spec.get_model_matrix(encoded, context=CONTEXT)
                matrix = np.array(result, dtype=float).reshape(len(frame), result.shape[1])
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            reason = self.formula.spell(str(error).splitlines()[0])
            if "extend beyond" in reason:
                reason = "a value is beyond a spline's range. Fit it with extrapolation='extend'."
            raise InputError(f"The formula cannot be evaluated on this data: {reason}") from error
        self._specs[key] = result.model_spec
        for row, column_index in np.argwhere(~np.isfinite(matrix))[:1]:
            name = result.model_spec.column_names[column_index] if key == "linear" else key
            raise InputError(
                f"{self.formula.spell(name)} is not finite in "
                f"{np.sum(~np.isfinite(matrix[:, column_index]))} rows, the first being row "
                f"{listing(frame.index[row : row + 1])}. Leave those out, or change the function."
            )
        return matrix
