"""From a table to the numbers that a model works on, in the same way for old rows and new."""

import math
import warnings
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor, Term

from cosreg.models.arrays import Array, Indices
from cosreg.models.data.bars import GROUP, is_grouping
from cosreg.models.data.expressions import (
    aliases_in,
    context_for,
    number_copies,
    spline_width,
    stateless_parts,
    stateless_value,
)
from cosreg.models.data.formula import Formula, is_factor_alias
from cosreg.models.data.spellings import check_levels
from cosreg.models.data.table import Column, as_numbers, select
from cosreg.models.errors import InputError, listing
from cosreg.models.memory import require_memory


@dataclass(frozen=True)
class Covariates:
    """The columns that beta multiplies, and the inputs of the other terms by expression."""

    linear: Array
    inputs: dict[str, Array]

    def __len__(self) -> int:
        return len(self.linear)

    def take(self, rows: Any) -> "Covariates":
        return Covariates(self.linear[rows], {key: x[rows] for key, x in self.inputs.items()})

    @cached_property
    def cell_of_row(self) -> Indices:
        """Each row's rank among the distinct rows.

        Sorting by the columns with fewest values first puts the rows of a level together.
        """
        keys = [*self.linear.T, *self.inputs.values()]
        counts = [len(np.unique(key)) for key in keys]
        cell, bound = np.zeros(len(self), dtype=np.intp), 1
        for index in np.argsort(counts, kind="stable"):
            key, count = keys[index], counts[index]
            rank = key > key.min() if count == 2 else np.unique(key, return_inverse=True)[1]
            cell, bound = cell * count + rank, bound * count
            if bound >= len(self):
                distinct, cell = np.unique(cell, return_inverse=True)
                if (bound := len(distinct)) == len(self):
                    return cell
        return np.asarray(np.cumsum(np.bincount(cell) > 0)[cell] - 1)


def learn_columns(formula: Formula, frame: pd.DataFrame) -> dict[str, Column]:
    return {
        alias: Column.learn(frame[name], as_factor=is_factor_alias(alias))
        for alias, name in formula.columns.items()
    }


def undefined(
    formula: Formula,
    expressions: list[str],
    frame: pd.DataFrame,
    columns: dict[str, Column] | None = None,
) -> pd.DataFrame:
    """True where arithmetic such as log(x) is not finite, with a column for each piece of it."""
    flags, expressions = {}, [whole for whole in expressions if not is_grouping(whole)]
    for part in dict.fromkeys(part for whole in expressions for part in stateless_parts(whole)):
        columns = columns or learn_columns(formula, frame)
        values = np.asarray(stateless_value(part, dict(_encode(part, columns, frame).items())))
        if values.dtype.kind == "f" and values.shape == (len(frame),):
            flags[formula.spell(part)] = ~np.isfinite(values)
    return pd.DataFrame(flags, frame.index, dtype=bool)


def _encode(expression: str, columns: dict[str, Column], frame: pd.DataFrame) -> pd.DataFrame:
    """The expression's columns by alias, as numbers or as categoricals with the fitted levels."""
    encoded = {}
    for alias in dict.fromkeys(aliases_in(expression)):
        column = columns[alias]
        numbers = column.numbers(select(frame, [column.name])[column.name])
        encoded[alias] = column.restore(numbers) if column.kind == "factor" else numbers
    return pd.DataFrame(encoded, pd.RangeIndex(len(frame)))


def _quoted(level: object) -> str:
    return repr(str(level)) if ":" in str(level) else str(level)


def _with_numbered_copies(term: Any) -> Any:
    return Term(
        Factor(number_copies(factor.expr), eval_method=factor.eval_method, kind=factor.kind)
        for factor in term.factors
    )


class Design:
    """What a formula learns from the fitted rows: column kinds, levels, centres and knots."""

    def __init__(
        self, formula: Formula, frame: pd.DataFrame, columns: dict[str, Column] | None = None
    ) -> None:
        self.formula = formula
        learnt = columns or learn_columns(formula, frame)
        self.columns = {alias: learnt[alias] for alias in formula.columns}
        self.expressions = [call.argument for call in formula.calls] + [
            value
            for call in formula.calls
            for value in call.options.values()
            if isinstance(value, str) and value in self.columns
        ]
        self.expressions += [slope for call in formula.calls for slope in call.slopes]
        groupings = [call.argument for call in formula.calls if call.function == GROUP]
        self.groupings = set(aliases_in(" ".join(groupings)))
        in_linear = aliases_in(" ".join(map(str, formula.linear)))
        self.groupings -= {*in_linear, *self.expressions[len(formula.calls) :]}
        self.predictor_aliases = list(
            dict.fromkeys(aliases_in(" ".join(self.expressions)) + in_linear)
        )
        self.further = {name: Design(own, frame, learnt) for name, own in formula.further.items()}
        for other in self.further.values():
            self._include(other)
        for alias in dict.fromkeys(in_linear):
            self._refuse_spoilt_numbers(alias, frame)
        self._require_room(frame)
        if not columns:
            for name in dict.fromkeys(c.name for c in self.columns.values() if c.kind == "factor"):
                check_levels(frame[name])
        groupings += [
            own for other in self.further.values() for own in other.expressions if is_grouping(own)
        ]
        self._combinations = {
            own: np.unique(self._positions(own, frame), axis=0) for own in groupings if ":" in own
        }
        self._specs: dict[str, Any] = {}
        self.linear(frame)
        self.labels = [formula.spell(name) for name in self._specs["linear"].column_names]

    def _include(self, other: "Design") -> None:
        """A further predictor's inputs and columns count as this one's too."""
        theirs, only = other.predictor_aliases, other.groupings
        plain = (set(self.predictor_aliases) - self.groupings) | (set(theirs) - only)
        self.groupings = (self.groupings | only) - plain
        self.predictor_aliases = list(dict.fromkeys(self.predictor_aliases + theirs))
        self.expressions = list(dict.fromkeys(self.expressions + other.expressions))

    @property
    def predictor_columns(self) -> list[Column]:
        columns: dict[str, Column] = {}
        for alias in self.predictor_aliases:
            columns.setdefault(self.columns[alias].name, self.columns[alias])
        return list(columns.values())

    def takes_new_levels(self, name: str) -> bool:
        """Whether the column serves only as a grouping."""
        return all(a in self.groupings for a, column in self.columns.items() if column.name == name)

    def grouping(self, expression: str) -> Column:
        """A factor, or for a:b the combinations of levels that were fitted."""
        if expression in self.columns:
            return self.columns[expression]
        columns = [self.columns[alias] for alias in expression.split(":")]
        levels = [
            ":".join(_quoted(c.levels[int(k)]) for c, k in zip(columns, row, strict=True))
            for row in self._combinations[expression]
        ]
        return Column(":".join(column.name for column in columns), "factor", tuple(levels))

    def group_labels(self, expression: str, frame: pd.DataFrame) -> pd.Series:
        """Each row's group, as the table has it."""
        first, *others = (frame[self.columns[alias].name] for alias in expression.split(":"))
        if not others:
            return first
        rows = zip(first, *others, strict=True)
        return pd.Series([":".join(map(_quoted, row)) for row in rows], frame.index)

    def _positions(self, grouping: str, frame: pd.DataFrame) -> Array:
        return np.column_stack([self.evaluate(alias, frame) for alias in grouping.split(":")])

    def _combined(self, grouping: str, frame: pd.DataFrame) -> Array:
        """As for one factor, a new combination has a position of its own below -1."""
        known = {row.tobytes(): k for k, row in enumerate(self._combinations[grouping])}
        rows, index = np.unique(self._positions(grouping, frame), axis=0, return_inverse=True)
        found = [known.get(row.tobytes(), -2 - zlib.crc32(row.tobytes())) for row in rows]
        return np.array(found, dtype=float)[index.ravel()]

    def linear(self, frame: pd.DataFrame) -> Array:
        """The columns of the formula's linear terms."""
        return self._matrix("linear", self.formula.linear, frame)

    def inputs(self, frame: pd.DataFrame) -> dict[str, Array]:
        return {expression: self.evaluate(expression, frame) for expression in self.expressions}

    def evaluate(self, expression: str, frame: pd.DataFrame) -> Array:
        """One expression's values; a factor gives its levels' positions."""
        if expression in self.columns:
            column = self.columns[expression]
            values = select(frame, [column.name])[column.name]
            return column.numbers(values, new_levels=expression in self.groupings)
        if expression in self._combinations:
            return self._combined(expression, frame)
        if expression not in self._specs:
            self._require_width(spline_width(expression), len(frame), expression)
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

    def _require_room(self, frame: pd.DataFrame) -> None:
        """Count the columns of factors and splines before formulaic builds them."""
        width, rows = 0, len(frame)
        for term in self.formula.linear:
            columns = [self.columns[alias] for alias in set(aliases_in(str(term)))]
            factors = [column for column in columns if column.kind == "factor"]
            size = math.prod(len(column.levels) for column in factors)
            size *= math.prod(self._computed_levels(factor.expr, frame) for factor in term.factors)
            label = self.formula.spell(str(term))
            width += size * math.prod(spline_width(factor.expr) for factor in term.factors)
            way_out = "Leave it out, convert it to numbers or dates, or write (1 | column)."
            if len(factors) == 1 and size >= rows > 10:
                raise InputError(
                    f"{label!r} has a level for each of the {rows:,} rows; the limit is "
                    f"fewer levels than rows. {way_out}"
                )
            if size > 1:
                request = f"{label!r}, with {size:,} levels,"
                require_memory(8 * width * max(rows, width), request, way_out)
            self._require_width(width, rows, str(term))

    def _computed_levels(self, expression: str, frame: pd.DataFrame) -> int:
        """How many levels arithmetic gives in a factor such as C(x // 10)."""
        parts = stateless_parts(expression) if expression.startswith("C(") else []
        if not parts or any(self.columns[a].kind == "factor" for a in aliases_in(expression)):
            return 1
        encoded = dict(_encode(parts[0], self.columns, frame).items())
        return int(pd.Series(stateless_value(parts[0], encoded)).nunique()) or 1

    def _require_width(self, width: int, rows: int, expression: str) -> None:
        if width > 1:
            request = f"{self.formula.spell(expression)!r}, which makes {width:,} columns in all,"
            require_memory(8 * width * max(rows, width), request, "Use fewer or smaller terms.")

    def _matrix(self, key: str, terms: Any, frame: pd.DataFrame) -> Array:
        spec = self._specs.get(key) or formulaic.ModelSpec(
            formula=SimpleFormula(list(map(_with_numbered_copies, terms))),
            output="numpy",
            na_action="ignore",
        )
        text = " ".join(map(str, spec.formula))
        encoded = _encode(text, self.columns, frame)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                result = spec.get_model_matrix(encoded, context=context_for(text))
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
