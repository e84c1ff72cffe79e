"""What lags look back on: the fitted table's times and lagged columns, and then a new table's."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Flags
from cosreg.models.basics.errors import InputError
from cosreg.models.columns.clock import SLACK, Clock
from cosreg.models.columns.table import Column, require_numbers, select, unusable
from cosreg.models.formula.lags import Lag


@dataclass(frozen=True, eq=False)
class History:
    lags: tuple[Lag, ...]
    table: pd.DataFrame
    """With the rows that were not fitted too."""
    columns: dict[str, Column]
    clocks: tuple[Clock, ...]
    """One for each lag."""

    @classmethod
    def learn(cls, lags: Collection[Lag], table: pd.DataFrame) -> "History | None":
        """None if the table has every lag already, as a fold of a fitted table does."""
        if all(lag.name in table for lag in lags):
            return None
        table = select(table, [name for lag in lags for name in (*lag.keys, lag.column)])
        known, series = ~unusable(table), {lag.by for lag in lags}
        columns = {
            name: Column.learn(table[name][known[name]], as_factor=name in series)
            for name in map(str, table)
        }
        clocks = {}
        for lag in {(lag.time, lag.by): lag for lag in lags}.values():
            require_numbers(columns[lag.time], table[lag.time])
            points = _points(lag, columns, table)
            clock = Clock.learn(columns[lag.time], points[np.isfinite(points)])
            clocks[lag.time, lag.by] = clock
            if not clock.even:
                raise InputError(
                    f"The times in {lag.time!r} are unevenly spaced, so a lag has no step. Round "
                    f"them, number them with .rank(method='dense'), or write ar({lag.time})."
                )
        each = tuple(clocks[lag.time, lag.by] for lag in lags)
        return cls(tuple(lags), table.reset_index(drop=True), columns, each)

    def added_to(self, table: pd.DataFrame) -> tuple[pd.DataFrame, Flags]:
        """The table with its lags, and the rows whose lags lie before their series' start."""

        @cache
        def sources(now: Lag, step: float) -> list[_Source]:
            return [_Source(now, own, _points(now, self.columns, own, step)) for own in tables]

        tables, added, starting = (table, self.table), {}, np.zeros(len(table), dtype=bool)
        for lag, clock in zip(self.lags, self.clocks, strict=True):
            if lag.name in table:
                continue
            new, old = sources(replace(lag, steps=0), clock.step)
            wanted = new.points - 1j * lag.steps
            values = new.values_at(wanted)
            older = old.values_at(np.where(values.isna(), wanted, np.nan))
            if older.notna().any():
                values = values.astype(object).where(values.notna(), older.astype(object))
            added[lag.name] = values.array
            starting |= new.starts_after(wanted) & old.starts_after(wanted)
        return pd.concat([table, pd.DataFrame(added, table.index)], axis=1), starting

    def parts(self) -> dict[str, Any]:
        """As a file holds it: for each column, the rows that are known and their numbers."""
        known = {name: np.flatnonzero(~flags) for name, flags in unusable(self.table).items()}
        values = {
            name: (column, known[name], column.numbers(self.table[name].iloc[known[name]]))
            for name, column in self.columns.items()
        }
        return {"rows": len(self.table), "values": values, "clocks": self.clocks}

    @classmethod
    def of_parts(cls, lags: Collection[Lag], parts: dict[str, Any]) -> "History":
        values = parts["values"].items()
        table = {name: pd.Series(column.restore(x), rows) for name, (column, rows, x) in values}
        columns = {name: own[0] for name, own in values}
        return cls(tuple(lags), pd.DataFrame(table, range(parts["rows"])), columns, parts["clocks"])

    def clock_of(self, lag: Lag) -> Clock:
        return self.clocks[self.lags.index(lag)]

    @cached_property
    def starting(self) -> int:
        """How many of the fitted table's rows only supplied lags."""
        return int(self.added_to(self.table)[1].sum())


def _points(lag: Lag, columns: dict[str, Column], table: pd.DataFrame, step: float = 1.0) -> Any:
    """Each row's series plus i times its time in steps; NaN if one of them is missing."""
    keys = select(table, lag.keys)
    known, points = ~unusable(keys).any(axis=1).to_numpy(), np.full(len(table), complex(np.nan))
    time, *series = (columns[name].numbers(keys[name][known], new_levels=True) for name in lag.keys)
    points[known] = sum(series) + 1j * time / step
    return points


class _Source:
    """One table's values of a lagged column. A new table need not have any."""

    def __init__(self, lag: Lag, table: pd.DataFrame, points: Any) -> None:
        self.lag, self.table, self.points, self.values = lag, table, points, pd.Series(points.real)
        if lag.column in table:
            self.values = select(table, [lag.column])[lag.column].reset_index(drop=True)
        order = np.argsort(points, kind="stable")[: np.isfinite(points).sum()]
        self.rows = order[self.values.notna().to_numpy()[order] & (lag.column in table)]
        self.every, self.known = points[order], points[self.rows]
        codes = pd.factorize(self.values.iloc[self.rows])[0]
        self.changes = np.cumsum(np.diff(codes, prepend=0) != 0)

    def values_at(self, wanted: Any) -> pd.Series:
        low, high = (np.searchsorted(self.known, wanted + 1j * end) for end in (-SLACK, SLACK))
        found, rows = high > low, np.full(len(wanted), -1)
        rows[found] = self.rows[low[found]]
        if (differing := self.changes[high[found] - 1] != self.changes[low[found]]).any():
            lag, time = self.lag, self.table[self.lag.time].iloc[rows[found][differing][0]]
            raise InputError(
                f"The rows with {lag.time} = {time} differ in {lag.column!r}, so its lag has no "
                "one value. If they are of several series, give the lag by= their column."
            )
        return self.values.reindex(rows).reset_index(drop=True)

    def starts_after(self, wanted: Any) -> Flags:
        """Whether the series has no row as early as this."""
        before = np.r_[np.nan, self.every.real][np.searchsorted(self.every, wanted + 1j * SLACK)]
        return np.asarray((before != wanted.real) & np.isfinite(wanted))
