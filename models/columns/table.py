"""Users' tables: their columns checked and encoded alike for fitting and for predicting."""

import datetime
import re
import zlib
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError, listing, suggestion
from cosreg.models.columns.dates import DAY, from_days, to_days, zone_of
from cosreg.models.columns.frames import ordinary

Level = str | int | float | bool


def select(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The named columns, each of which must be there exactly once."""
    wanted = list(dict.fromkeys(names))
    for name in wanted:
        count = list(frame.columns).count(name)
        if count == 0:
            raise InputError(f"The data has no column {name!r}. {suggestion(name, frame.columns)}")
        if count > 1:
            raise InputError(f"The data has {count} columns named {name!r}; rename all but one.")
    chosen = frame[wanted]
    for name, values in chosen.items():
        if (plain := ordinary(values)) is not values:
            chosen = chosen.copy(deep=False)
            chosen[name] = plain
        mixed = plain.dtype == object and pd.api.types.infer_dtype(plain).startswith("mixed")
        if mixed and not all(isinstance(cell, Hashable) for cell in plain):
            raise InputError(
                f"Column {name!r} holds lists or records. Give each part a column of its own, or "
                "leave it out."
            )
    return chosen


def unusable(frame: pd.DataFrame) -> pd.DataFrame:
    """True for each cell that is missing or infinite."""
    flags = frame.isna()
    for name, values in frame.items():
        if values.dtype == float:
            flags[name] |= np.isinf(values.to_numpy())
        elif pd.api.types.is_float_dtype(values) or values.dtype == object:
            flags[name] |= values.isin([np.inf, -np.inf]).astype(bool)
    return flags


def describe_unusable(flags: pd.DataFrame) -> str:
    counts = [
        f"{bad.sum()} in {name!r} (first at row {listing(bad.index[bad.to_numpy()][:1])})"
        for name, bad in flags.items()
        if bad.any()
    ]
    more = f", and some in {len(counts) - 6} more columns" * (len(counts) > 6)
    return f"Missing or infinite values: {', '.join(counts[:6])}{more}."


@dataclass(frozen=True)
class Column:
    """How a column was read when fitting. Dates count days since 1970; flags are 0 or 1."""

    name: str
    kind: Literal["number", "flag", "date", "factor"]
    levels: tuple[Level, ...] = ()
    zone: str | None = None
    """A date's time zone, which is empty if it has none. Early files did not record it."""
    ordered: bool = False
    """Whether a factor's levels were given an order."""
    logical: bool = False
    """Whether + between its comparisons means "or", as it did for the fits in formats 1 and 2."""

    @classmethod
    def learn(cls, values: pd.Series, *, as_factor: bool = False) -> "Column":
        name = str(values.name)
        content = pd.api.types.infer_dtype(values)
        if as_factor or content == "categorical":
            ordered = bool(getattr(values.dtype, "ordered", False))
            return cls(name, "factor", _levels(values), ordered=ordered)
        if content == "boolean":
            return cls(name, "flag")
        if content in ("datetime64", "datetime", "date", "period"):
            return cls(name, "date", zone=zone_of(values))
        if content == "complex":
            raise InputError(f"Column {name!r} holds complex numbers; give real ones.")
        if content in ("string", "mixed", "mixed-integer", "bytes", "time", "interval"):
            return cls(name, "factor", _levels(values))
        return cls(name, "number")

    def numbers(self, values: pd.Series, *, new_levels: bool = False) -> Array:
        """The values as floats. A factor gives its levels' positions; a new level's is below -1."""
        if self.kind == "factor":
            return self._positions(values, new_levels)
        return _days(values, self.zone) if self.kind == "date" else as_numbers(values)

    def restore(self, numbers: Array) -> Any:
        """The inverse of `numbers`."""
        if self.kind == "factor":
            return pd.Categorical.from_codes(numbers.astype(int), list(self.levels), self.ordered)
        if self.kind == "date":
            return from_days(numbers, self.zone)
        if self.kind == "flag" and np.isin(numbers, (0, 1)).all():
            return numbers.astype(bool)
        return numbers

    def spell(self, number: float) -> str:
        """One value, as the data has it."""
        if self.kind == "number":
            return f"{number:.{6 if abs(number) < 1e6 else 12}g}"
        if self.kind == "flag":
            return str(bool(number))
        return str(_level(self.restore(np.array([number]))[0]))

    def _positions(self, values: pd.Series, new_levels: bool) -> Array:
        codes, seen = pd.factorize(values)
        # Matching by spelling lets 4, 4.0 and "4" agree, as they must after a trip through CSV.
        known = {str(level): position for position, level in enumerate(self.levels)}
        texts = [self._spelling(_level(value), known) for value in seen]
        found = np.array([known.get(text, -2 - zlib.crc32(text.encode())) for text in texts], float)
        if not new_levels and (found < 0).any():
            raise InputError(
                f"Column {self.name!r} has the level {listing(map(_level, seen[found < 0]))}, "
                f"which was not seen in fitting. The levels are {listing(self.levels)}."
            )
        return np.asarray(found[codes])

    def _spelling(self, level: Level, known: dict[str, int]) -> str:
        """A code such as "02134" is also the number that a CSV reader makes of it."""
        text = str(level)
        if text in known or not text.isdecimal():
            return text
        if isinstance(level, str):
            plain = text.lstrip("0") or "0"
            return plain if plain in known and self.levels[known[plain]] != plain else text
        return self._padded.get(text, text)

    @cached_property
    def _padded(self) -> dict[str, str]:
        """Codes by their numbers, unless several share one."""
        codes = [level for level in self.levels if isinstance(level, str) and level.isdecimal()]
        padded = {code.lstrip("0") or "0": code for code in codes}
        return padded if len(padded) == len(codes) else {}


def require_numbers(column: Column, values: pd.Series) -> None:
    """Refuse a factor where only numbers will do, naming the first cell that is not one."""
    if column.kind == "factor":
        as_numbers(values)
        raise InputError(
            f"Column {column.name!r} holds text or categories, where numbers are needed. "
            "Convert it with pandas.to_numeric."
        )


def as_numbers(values: pd.Series) -> Array:
    values = ordinary(values)
    if pd.api.types.infer_dtype(values) in ("timedelta", "timedelta64"):
        return np.asarray(pd.to_timedelta(values) / DAY, dtype=float)
    if pd.api.types.is_datetime64_any_dtype(values):
        raise InputError(f"Column {values.name!r} must hold numbers, but holds dates.")
    if not pd.api.types.is_numeric_dtype(values):
        parsed = pd.to_numeric(values.astype(object), errors="coerce")
        _refuse_unparsed(values, parsed, "numbers")
        values = parsed
    return np.asarray(values.to_numpy(dtype=float, na_value=np.nan))


def _days(values: pd.Series, zone: str | None) -> Array:
    if pd.api.types.is_numeric_dtype(values):
        raise InputError(f"Column {values.name!r} held dates in fitting, but now holds numbers.")
    days = to_days(values, zone)
    _refuse_unparsed(values, pd.Series(days), "dates (such as 2024-01-31)")
    return days


def _refuse_unparsed(values: pd.Series, parsed: pd.Series, wanted: str) -> None:
    failed = parsed.isna().to_numpy() & values.notna().to_numpy()
    if failed.any():
        dated = wanted == "numbers" and re.match(
            r"\d+[-/.]\d+[-/.]\d|\d{4}-\d\d$", str(values[failed].iloc[0])
        )
        hint = " If these are dates, convert them with pandas.to_datetime." if dated else ""
        raise InputError(
            f"Column {values.name!r} must hold {wanted}, but row "
            f"{listing(values.index[failed][:1])} holds {listing(values[failed].iloc[:1])}.{hint}"
        )


def _levels(values: pd.Series) -> tuple[Level, ...]:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return tuple(map(_level, values.cat.remove_unused_categories().cat.categories))
    distinct = {str(level): level for level in map(_level, values.unique())}
    return tuple(sorted(distinct.values(), key=lambda level: (isinstance(level, str), level)))


def _level(value: object) -> Level:
    if isinstance(value, datetime.date | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    plain = value.item() if isinstance(value, np.generic) else value
    if isinstance(plain, float) and plain.is_integer():
        return int(plain)
    return plain if isinstance(plain, Level) else str(plain)
