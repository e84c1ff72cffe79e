"""From a column of text to numbers, dates, flags or levels. An ambiguous spelling is refused."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

from cosreg.command.reading.dates import looks_like_date, read_dates
from cosreg.models.basics.errors import InputError

_ERRORS = {
    *("#n/a", "#div/0!", "#value!", "#num!", "#null!", "#ref!", "#name?", "#spill!", "#calc!"),
    *("#field!", "#blocked!", "#connect!", "#busy!", "#unknown!", "#getting_data", "#error!"),
    *("#nv", "#wert!", "#bezug!", "#zahl!", "#valeur!", "#nom?", "#nombre!", "#¡valor!", "#¡ref!"),
}  # of spreadsheets
_MISSING = {"", "na", "n/a", "nan", "null", "<na>", "\\n", *_ERRORS}
# These may be real levels of a factor, so they count as missing only among numbers or dates.
_MISSING_VALUE = _MISSING | {
    *("none", "nil", "nat", "missing", "n.a.", "#na"),
    *(".", "..", "?", "-", "--", "\u2013", "\u2014"),
}
_FLAGS = {"true": True, "false": False}
_SIGN = "(?:US|AU?|CA?|NZ|HK|MX|R|S)?[$]|[€£¥￥₹₩₽₺₪₫₴₦₱฿]"
_CODE = (
    "USD|EUR|GBP|CHF|JPY|CNY|RMB|INR|CAD|AUD|NZD|HKD|SGD|SEK|NOK|DKK|ISK|PLN|CZK|HUF|RON|RUB|UAH|"
    "TRY|ILS|AED|SAR|ZAR|BRL|MXN|KRW|THB|IDR|[Kk]r|S?Fr|Rs|Rp|RM|zł|Kč|Ft|lei|TL|[元円원]"
)
# Letters that touch a whole number, as in CAD1, make a label.
_CURRENCY = re.compile(
    rf" ?({_SIGN}) ?|({_CODE})(?:\.? |\.?(?=\d+[.,']\d))|(?<=[-\d)]) ?({_CODE})\.?(?=\)?$)"
)
_PLAIN = {mark: re.compile(rf"-?[0-9]+([{mark}][0-9]+)?") for mark in ".,"}
_NUMBER = (
    r"[-+]?(\d+|[1-9]\d{0,2}([G '\u2019\u202f\u2009]\d{3})+|[1-9]\d?([G]\d\d)+[G]\d{3})?"
    r"([P]\d*)?([eE][-+]?\d+)?"
)  # G separates thousands, or lakhs, and P is the decimal mark
_NUMBERS = {p: re.compile(_NUMBER.replace("G", g).replace("P", p)) for p, g in (".,", ",.")}
_MONTH = re.compile(r"(0[1-9]|1[0-2])\.(19|20)\d\d")
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u2060\x1a]")


class StoredNumber(str):
    """A number that a workbook holds as one, so that its decimal mark is never in doubt."""


def clean(cell: str) -> str:
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).replace("\xa0", " ")
    if cell.startswith('="') and cell.endswith('"'):  # how spreadsheets are told to keep text
        cell = cell[2:-1]
    return cell.strip()


def convert(
    cells: pd.Series, decimal_mark: Callable[[pd.Series], str], order: str | None, fitted: list[int]
) -> pd.Series:
    """`decimal_mark` is asked, with the cells in doubt, only if the column leaves it open."""
    lowered = cells.str.lower()
    present = cells[~lowered.isin(_MISSING_VALUE)]
    if len(present) and lowered[present.index].isin(_FLAGS).all():
        return lowered.map(_FLAGS).astype("boolean")
    readings = {mark: read_numbers(present, mark) for mark in ".,"}
    counts = {mark: values.notna().sum() for mark, values in readings.items()}
    months = all(map(_MONTH.fullmatch, present)) and any(cell[0] == "0" for cell in present)
    if 2 * max(counts.values()) >= len(present) and not months:
        mark = max(counts, key=lambda mark: counts[mark])
        doubtful = (readings["."] != readings[","]) & readings[mark].notna()
        if counts["."] == counts[","] and doubtful.any():
            mark = decimal_mark(present[doubtful])
        _check_units(present, numbers := readings[mark])
        # Cells that are no number stay as they are, for the model's error to name.
        if numbers.isna().any():
            numbers = numbers.astype(object).fillna(present)
        return numbers.reindex(cells.index)
    dates = read_dates(present, order, fitted)
    return as_text(cells) if dates is None else dates.reindex(cells.index)


def _check_units(cells: pd.Series, numbers: pd.Series) -> None:
    """Refuse two currencies, and a bare 12 among cells such as 12%."""
    marked = cells[numbers.notna() & cells.str.contains(r"[^-\d.,]")].drop_duplicates()
    signs = marked.str.extract(_CURRENCY).stack().dropna().str.lower().drop_duplicates()
    odd, percent = signs.index.get_level_values(0)[1:], cells.str.endswith("%")
    if percent.any() and not len(odd):
        odd = cells.index[~percent & (numbers.abs() > max(1, 10 * numbers[percent].abs().max()))]
    if len(odd):
        first = signs.index[0][0] if len(signs) > 1 else percent.idxmax()
        raise InputError(
            f"In column {cells.name!r}, line {first} holds {cells[first]!r} but line {odd[0]} "
            f"holds {cells[odd[0]]!r}. Write them all in one unit."
        )


def as_text(cells: pd.Series) -> pd.Series:
    return cells.mask(cells.str.lower().isin(_MISSING)).map(str, na_action="ignore")


def as_levels(cells: pd.Series) -> pd.Series:
    """For a factor that is known to be text, where even "null" may be a level."""
    missing = cells.isin(["", "NA"]) | cells.str.lower().isin(_ERRORS)
    return cells.mask(missing).map(str, na_action="ignore")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING_VALUE


def is_value(cell: str) -> bool:
    """Whether it could be a number, a date or a flag."""
    number = any(not np.isnan(_number(cell, mark)) for mark in ".,")
    return number or looks_like_date(cell) or cell.lower() in _FLAGS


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
    numbers = cells.map({cell: _number(cell, mark) for cell in cells.unique()}).astype(float)
    stored = np.array([isinstance(cell, StoredNumber) for cell in cells.to_numpy()], dtype=bool)
    numbers[stored] = cells[stored].to_numpy(dtype=float)
    return numbers


def _number(cell: str, mark: str) -> float:
    if _PLAIN[mark].fullmatch(cell):
        return float(cell.replace(",", "."))
    cell = unicodedata.normalize("NFKC", cell) if cell[-1:].isdecimal() else cell
    if cell.lower().lstrip("+-") in ("inf", "infinity"):
        return float(cell)
    text = cell.removeprefix("'").replace("\u2212", "-").replace("\u2013", "-")
    text = re.sub(r"(?<=\d)[.,]--?$", "", _CURRENCY.sub("", text, count=1))  # 12.- is 12.00
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    percent, text = text.endswith("%"), text.removesuffix("%").rstrip()
    if not _NUMBERS[mark].fullmatch(text):
        return np.nan
    try:
        number = float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
    except ValueError:
        return np.nan
    return number / 100 if percent else number
