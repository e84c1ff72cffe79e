"""From a column of text to numbers, dates, flags or levels. An ambiguous spelling is refused."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.errors import InputError

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", "\\n"}
# These may be real levels of a factor, so they count as missing only among numbers or dates.
_MISSING_VALUE = _MISSING | {
    *("none", "nil", "nat", "missing", "n.a.", "#na", "#div/0!", "#value!", "#num!", "#null!"),
    *(".", "..", "?", "-", "--", "\u2013", "\u2014"),
}
_FLAGS = {"true": True, "false": False}
_CURRENCY = re.compile(r"[$€£¥₹] ?| ?[$€£¥₹]")
_NUMBER = (
    r"[-+]?(\d+|[1-9]\d{0,2}([G '\u2019\u202f\u2009]\d{3})+|[1-9]\d?([G]\d\d)+[G]\d{3})?"
    r"([P]\d*)?([eE][-+]?\d+)?"
)  # G separates thousands, or lakhs, and P is the decimal mark
_NUMBERS = {p: re.compile(_NUMBER.replace("G", g).replace("P", p)) for p, g in (".,", ",.")}
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)((?:[ T].*)?)")
_YEAR_MONTH = re.compile(r"(\d{4})-(0[1-9]|1[0-2])")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)((?:[ ,].*)?)")
_NAMED_MONTH = re.compile(
    r"(?=.*\d\d)(?=.*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))(?=.*(\d{4}|\d\D+\d)).*",
    re.IGNORECASE,
)


def convert(
    cells: pd.Series, decimal_mark: Callable[[pd.Series], str], order: str | None
) -> pd.Series:
    """`decimal_mark` is asked, with the cells in doubt, only if the column leaves it open."""
    lowered = cells.str.lower()
    present = cells[~lowered.isin(_MISSING_VALUE)]
    if len(present) and lowered[present.index].isin(_FLAGS).all():
        return lowered.map(_FLAGS).astype("boolean")
    readings = {mark: read_numbers(present, mark) for mark in ".,"}
    counts = {mark: values.notna().sum() for mark, values in readings.items()}
    if 2 * max(counts.values()) >= len(present):
        mark = max(counts, key=lambda mark: counts[mark])
        doubtful = (readings["."] != readings[","]) & readings[mark].notna()
        if counts["."] == counts[","] and doubtful.any():
            mark = decimal_mark(present[doubtful])
        numbers = readings[mark]
        # Cells that are no number stay as they are, for the model's error to name.
        return (
            numbers if numbers.notna().all() else numbers.astype(object).fillna(present)
        ).reindex(cells.index)
    dates = _read_dates(present, order)
    return as_text(cells) if dates is None else dates.reindex(cells.index)


def as_text(cells: pd.Series) -> pd.Series:
    return cells.mask(cells.str.lower().isin(_MISSING))


def are_codes(cells: pd.Series) -> bool:
    """Whether reading these labels as numbers would merge some, or drop digits."""
    distinct = pd.Series(cells[~cells.str.lower().isin(_MISSING_VALUE)].unique(), dtype=object)
    numbers = max((read_numbers(distinct, mark) for mark in ".,"), key=pd.Series.count)
    if numbers.isna().any():
        return bool(numbers.notna().any())
    # 4 and 4.0 are one label, but 1.1 and 1.10 are two.
    merged = numbers[numbers % 1 != 0].duplicated().any()
    return bool(merged or distinct.str.fullmatch(r"0\d+|[-+]?\d{16,}").any())


def read_numbers(cells: pd.Series, mark: str) -> pd.Series:
    """With this decimal mark; NaN for a cell that is no number."""
    return cells.map({cell: _number(cell, mark) for cell in cells.unique()}).astype(float)


def _number(cell: str, mark: str) -> float:
    cell = unicodedata.normalize("NFKC", cell) if cell[-1:].isdecimal() else cell
    if cell.lower().lstrip("+-") in ("inf", "infinity"):
        return float(cell)
    text = _CURRENCY.sub(
        "", cell.removeprefix("'").replace("\u2212", "-").replace("\u2013", "-"), count=1
    )
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    percent, text = text.endswith("%"), text.removesuffix("%").rstrip()
    if not _NUMBERS[mark].fullmatch(text):
        return np.nan
    try:
        return float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", ".")) / (
            100 if percent else 1
        )
    except ValueError:
        return np.nan


def _read_dates(cells: pd.Series, order: str | None) -> pd.Series | None:
    distinct = list(cells.unique())
    last = [match for cell in distinct if (match := _YEAR_LAST.fullmatch(cell))]
    others = [
        cell for cell in distinct if _YEAR_FIRST.fullmatch(cell) or _NAMED_MONTH.fullmatch(cell)
    ]
    months = [match for cell in distinct if (match := _YEAR_MONTH.fullmatch(cell))]
    if any(int(match[2]) != (int(match[1]) + 1) % 100 for match in months):  # 2009-10 is a season
        others += [match[0] for match in months]
    if len(last) + len(others) < len(distinct):
        return None
    if not order:
        days_first = any(int(match[1]) > 12 or match[2] == "." for match in last)
        months_first = any(int(match[3]) > 12 for match in last)
        doubtful = [match[0] for match in last if match[1].lstrip("0") != match[3].lstrip("0")]
        if days_first == months_first and doubtful:
            raise InputError(
                f"In column {cells.name!r}, line {cells.index[cells == doubtful[0]][0]}, "
                f"{doubtful[0]!r} could have the day or the month first. "
                "Give --dates dmy or --dates mdy."
            )
        order = "dmy" if days_first else "mdy"
    spelling: dict[str, Any] = {cell: cell for cell in others}
    for match in last:
        day, month = (match[1], match[3]) if order == "dmy" else (match[3], match[1])
        year = match[4] if len(match[4]) == 4 else ("20" if int(match[4]) < 69 else "19") + match[4]
        spelling[match[0]] = (
            f"{year}-{month:0>2}-{day:0>2}{match[5].lstrip(',')}" if int(month) <= 12 else "?"
        )
    parsed = pd.to_datetime(cells.map(spelling), format="mixed", errors="coerce", utc=True)
    if parsed.isna().all():
        return None
    if parsed.isna().any():
        line = parsed.index[parsed.isna()][0]
        raise InputError(f"In column {cells.name!r}, line {line}, {cells[line]!r} is not a date.")
    return parsed.dt.tz_localize(None)
