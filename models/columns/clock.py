"""The step of a column of times."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.basics.errors import InputError
from cosreg.models.columns.table import Column

SLACK = 0.25
"""A time so near a whole step counts as on it, as months differ in length and clocks change."""
_MONTH = 365.2425 / 12
_DAYS = {"year": 12 * _MONTH, "month": _MONTH, "week": 7, "day": 1, "hour": 1 / 24}
_DAYS |= {"minute": 1 / 1440, "second": 1 / 86400}


@dataclass(frozen=True)
class Clock:
    column: Column
    step: float
    even: bool
    """Whether nearly all gaps are whole steps. If not, the step is the median gap."""

    @classmethod
    def learn(cls, column: Column, points: Any) -> "Clock":
        """From the gaps within each series. A point is a series plus i times a time."""
        points = np.unique(points)
        gaps = np.diff(points.imag)[np.diff(points.real) == 0]
        if not len(gaps := gaps[gaps > 1e-13 * np.abs(points.imag).max(initial=0)]):
            raise InputError(f"No series has two different times in {column.name!r}.")
        short = gaps[gaps < 1.4 * np.quantile(gaps, 0.1, method="lower")]
        step = short[short > 0.7 * short.max()].mean()
        for most in 4, 40, np.inf:  # each round makes it exact enough to count longer gaps
            near = gaps[(gaps < most * step) & (gaps > step / 2)]
            step = near.sum() / np.rint(near / step).sum()
        if np.mean(np.abs(gaps / step - np.maximum(np.rint(gaps / step), 1)) < SLACK) < 0.95:
            return cls(column, float(np.median(gaps)), False)
        if column.kind == "date":
            calendar = _MONTH if step > 28.5 and np.ptp(short) > 0.5 else 1.0
            whole = calendar * round(step / calendar)
            step = whole if abs(whole / step - 1) < 0.03 else step
        return cls(column, float(step), True)

    def describe(self) -> str:
        """Such as "3 months", or for plain numbers "0.5"."""
        if self.column.kind != "date":
            return f"{self.step:.4g}"
        counts = {unit: self.step / days for unit, days in _DAYS.items()}
        whole = [unit for unit, n in counts.items() if abs(round(n) / n - 1) < 1e-5]
        small = [unit for unit in ("day", "hour", "minute") if counts[unit] >= 1]
        unit = (*(whole if self.even else ()), *small, "second")[0]
        return f"{(count := f'{counts[unit]:.4g}')} {unit}{'s' * (count != '1')}"
