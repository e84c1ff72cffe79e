"""From a table to the numbers that a model works on, in the same way for old rows and new."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor, Term

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError, listing
from cosreg.models.columns.spellings import check_packed_dates, check_spellings
from cosreg.models.columns.table import Column, require_numbers, select
from cosreg.models.data.encoding import (
    check_comparisons,
    computable,
    encode,
    learn_columns,
    strict_factor,
)
from cosreg.models.data.history import History
from cosreg.models.data.repeats import are_counts, repeats
from cosreg.models.data.widths import check_width, check_widths
from cosreg.models.formula.aliases import is_factor_alias
from cosreg.models.formula.bars import is_grouping
from cosreg.models.formula.calls import with_margins
from cosreg.models.formula.expressions import (
    aliases_in,
    context_for,
    learns_state,
    spline_reaches,
    spline_width,
)
from cosreg.models.formula.lags import Lag
from cosreg.models.formula.parsing import Formula, written_out

_MOST_REPEATS = 200_000


def _quoted(level: object) -> str:
    return repr(str(level)) if ":" in str(level) else str(level)


class Design:
    """What a formula learns from the fitted rows: column kinds, levels, centres and knots.

    For centres, scales and knots, whole `weights` repeat their rows.
    """

    def __init__(
        self,
        formula: Formula,
        frame: pd.DataFrame,
        columns: dict[str, Column] | None = None,
        weights: Array | None = None,
        history: History | None = None,
    ) -> None:
        self.history = history
        formula = written_out(formula, frame)
        self.weighted, self._observed = False, frame
        stateful = any(map(learns_state, [formula.response, *formula.arithmetic]))
        if stateful and weights is not None and are_counts(weights):
            self.weighted, self._observed = True, frame.iloc[repeats(weights, _MOST_REPEATS)[0]]
        learnt = columns or learn_columns(formula, frame)
        self.columns = {alias: learnt[alias] for alias in formula.columns}
        paired = {x for call in formula.calls if call.second for x in call.arguments}
        factors = [x for x in paired & {*formula.main_effects} if self.has_levels(x, frame)]
        self.formula = formula = replace(formula, calls=with_margins(formula.calls, factors))
        self.further = {
            name: Design(part, frame, learnt, weights) for name, part in formula.further.items()
        }
        options = [value for call in formula.calls for value in call.options.values()]
        multipliers = [by for by in options if isinstance(by, str) and by in self.columns]
        multipliers += [slope for call in formula.calls for slope in call.slopes]
        self.expressions: list[str] = [x for c in formula.calls for x in c.arguments] + multipliers
        in_linear = aliases_in(*map(str, formula.linear))
        aliases = aliases_in(*self.expressions) + in_linear
        plain = set(in_linear)
        for call in formula.calls:
            given = {*call.arguments, *call.slopes, *map(str, call.options.values())}
            plain.update(aliases_in(*given - {call.grouping or ""}))
        for other in self.further.values():  # its inputs and columns count as this one's too
            self.expressions += other.expressions
            aliases += other.predictor_aliases
            plain |= set(other.predictor_aliases) - other.groupings
        self.predictor_aliases: list[str] = list(dict.fromkeys(aliases))
        self.groupings: set[str] = set(aliases) - plain
        for alias in dict.fromkeys(in_linear):
            self._refuse_spoilt_numbers(alias, frame)
        check_widths(formula, self.columns, frame)
        if not columns:
            check_comparisons(formula, self.columns)
            for name in dict.fromkeys(c.name for c in self.columns.values() if c.kind == "factor"):
                check_spellings(frame[name])
            for name in dict.fromkeys(c.name for c in self.columns.values() if c.kind == "number"):
                check_packed_dates(frame[name])
        self._combinations = {
            grouping: np.unique(self._positions(grouping, frame), axis=0)
            for grouping in self.expressions
            if is_grouping(grouping) and ":" in grouping
        }
        self._specs: dict[str, Any] = {}
        self._written: dict[str, str] = {}
        self.linear(frame)
        self.labels = [self._spell(name) for name in self._specs["linear"].column_names]
        self._reaches = {}
        for expression in formula.arithmetic:
            for spline, argument, ends in spline_reaches(expression):
                x, (low, high) = self.evaluate(argument, frame), ends
                low, high = x.min() if low is None else low, x.max() if high is None else high
                self._reaches[spline] = argument, low, high

    def outside(self, frame: pd.DataFrame) -> Iterator[str]:
        """Says how many rows lie beyond the range of each spline or polynomial, if any do."""
        for call, (argument, low, high) in self._reaches.items():
            x, slack = self.evaluate(argument, frame), 1e-9 * (high - low)
            if beyond := np.sum((x < low - slack) | (x > high + slack)):
                extent = " to ".join(map(self.column_of(argument).spell, (low, high)))
                label = self.formula.spell(call)
                yield f"{beyond} of {len(x)} rows lie outside the range of {label}, {extent}"

    @property
    def predictor_columns(self) -> list[Column]:
        """Without the earlier values in a distributed lag, which go with their column."""
        columns: dict[str, Column] = {}
        for alias in self.predictor_aliases:
            columns.setdefault(self.columns[alias].name, self.columns[alias])
        return [column for name, column in columns.items() if name not in self.distributed]

    @cached_property
    def distributed(self) -> dict[str, Lag]:
        """By name, the lags that only distributed lags use."""
        parts = self.formula, *self.formula.further.values()
        smooths = (call for part in parts for call in part.calls if call.function == "s")
        earlier = [each for call in smooths for each in call.slopes]
        linear = (str(term) for part in parts for term in part.linear)
        others = self.lags_in(*linear, *(x for p in parts for c in p.calls for x in c.arguments))
        return {lag.name: lag for lag in self.lags_in(*earlier) if lag not in others}

    def lags_in(self, *expressions: str) -> list[Lag]:
        lags = self.formula.lags
        return [lags[name] for name in self.formula.names_in(*expressions) if name in lags]

    def at_every_lag(self, name: str) -> list[str]:
        """A column, and the predictors that are its lags."""
        lags = self.lags_in(*self.predictor_aliases)
        return [name, *(lag.name for lag in lags if lag.column == name)]

    def with_lags(self, table: pd.DataFrame, *, starts: bool = True) -> pd.DataFrame:
        """Unless it keeps the `starts`, the rows that only supply lags are left out."""
        if not self.history:
            return table
        table, starting = self.history.added_to(table)
        return table if starts else table[~starting]

    def column_of(self, expression: str) -> Column:
        """Arithmetic counts as a column of numbers."""
        return self.columns.get(expression) or Column(self.formula.spell(expression), "number")

    def has_levels(self, expression: str, frame: pd.DataFrame) -> bool:
        """Whether it is a factor, or a column with two values."""
        column = self.columns.get(expression)
        return bool(column and (column.kind == "factor" or frame[column.name].nunique() == 2))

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

    @property
    def linear_terms(self) -> dict[str, list[str]]:
        """Each linear term's labels, without the intercept."""
        spec = self._specs["linear"]
        return {
            self._spell(str(term)): [self._spell(spec.column_names[j]) for j in columns]
            for term, columns in spec.term_indices.items()
            if str(term) != "1"
        }

    def linear(self, frame: pd.DataFrame) -> Array:
        """The columns of the formula's linear terms."""
        return self._matrix("linear", self.formula.linear, frame)

    def inputs(self, frame: pd.DataFrame) -> dict[str, Array]:
        return {each: self.evaluate(each, frame) for each in dict.fromkeys(self.expressions)}

    def evaluate(self, expression: str, frame: pd.DataFrame) -> Array:
        """One expression's values; a factor gives its levels' positions."""
        if expression in self.columns:
            column = self.columns[expression]
            values = select(frame, [column.name])[column.name]
            return column.numbers(values, new_levels=expression in self.groupings)
        if expression in self._combinations:
            return self._combined(expression, frame)
        if expression not in self._specs:
            check_width(spline_width(expression), len(frame), self.formula.spell(expression))
        matrix = self._matrix(expression, formulaic.Formula(f"0 + I({expression})"), frame)
        if matrix.shape[1] != 1:
            raise InputError(f"{self.formula.spell(expression)} must give one column of numbers.")
        return matrix[:, 0]

    def require_numbers(self, expression: str, frame: pd.DataFrame) -> None:
        if column := self.columns.get(expression):
            require_numbers(column, frame[column.name])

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

    def _computable(self, term: Any) -> Any:
        factors = []
        for factor in term.factors:
            code = computable(factor.expr, self.columns)
            self._written[code] = factor.expr
            factors.append(Factor(code, eval_method=factor.eval_method, kind=factor.kind))
        return Term(factors)

    def _spell(self, text: str) -> str:
        """One of formulaic's labels or messages, with the factors as the user wrote them."""
        for code, written in self._written.items():
            text = text.replace(code, written)
        return self.formula.spell(text)

    def _matrix(self, key: str, terms: Any, frame: pd.DataFrame) -> Array:
        spec = self._specs.get(key) or formulaic.ModelSpec(
            formula=SimpleFormula(list(map(self._computable, terms))),
            output="numpy",
            na_action="ignore",
        )
        text = " ".join(map(str, spec.formula))
        encoded = encode(text, self.columns, frame)
        context = context_for(text) | {"C": strict_factor}
        try:
            with np.errstate(all="ignore"):
                if key not in self._specs and frame is not self._observed and learns_state(text):
                    observed = encode(text, self.columns, self._observed)
                    spec = spec.get_model_matrix(observed, context=context).model_spec
                result = spec.get_model_matrix(encoded, context=context)
                matrix = np.asarray(result, dtype=float).reshape(len(frame), result.shape[1])
        except (FormulaicError, ValueError, TypeError) as error:
            reason = self._spell(str(error).splitlines()[0])
            if "extend beyond" in reason:
                reason = "a value is beyond a spline's range. Fit it with extrapolation='extend'."
            raise InputError(f"The formula cannot be evaluated on this data: {reason}") from error
        self._specs[key] = result.model_spec
        if not np.isfinite(matrix).all():
            row, column_index = np.argwhere(~np.isfinite(matrix))[0]
            name = result.model_spec.column_names[column_index] if key == "linear" else key
            raise InputError(
                f"{self._spell(name)} is not finite in "
                f"{np.sum(~np.isfinite(matrix[:, column_index]))} rows, the first being row "
                f"{listing(frame.index[row : row + 1])}. Leave those out, or change the function."
            )
        return matrix
