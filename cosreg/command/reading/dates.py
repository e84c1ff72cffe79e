"""From a column of text to dates and times, which keep their zone or UTC offset."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser

from cosreg.models.basics.errors import InputError, warn
from cosreg.models.columns.zones import ABBREVIATIONS, zone_from

_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)((?:[ T].*)?)")
_YEAR_MONTH = re.compile(r"(\d{4})-(0[1-9]|1[0-2])")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)((?:[ ,].*)?)")
_NAMED_MONTH = re.compile(
    r"(?=.*\d\d)(?=.*(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))"
    r"(?=.*(\d{4}|\d\D+\d)).*",
    re.IGNORECASE,
)
_SHORT_MONTH = re.compile(r"([A-Za-z]{3,9})(?:[-/]|\.? '?)(\d\d)")
_MONTH_BETWEEN = re.compile(r"(\d\d)[-/ ]?([A-Za-z]{3,9})[-/ ]?(\d\d)((?: \d.*)?)")
_RESPELLINGS: dict[str, Any] = {
    r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]": r"\1-\2-\3",
    r"^(\d+)\. ?(\d\d?)\. ?(\d+)\.?(?= |$)": r"\1.\2.\3",
    r"^((?:19|20)\d\d)(?:[-/M]| ?[年년] ?)(\d\d?) ?[月월]?$": lambda m: f"{m[1]}-{m[2]:0>2}",
    r"^(\d\d?)[-/.]((?:19|20)\d\d)$": lambda m: f"{m[2]}-{m[1]:0>2}",
    r"^(\d{4})[- ]?Q([1-4])$": lambda m: f"{m[1]}-{3 * int(m[2]) - 2}-1",
    r"^Q([1-4])[-/ ](\d{4})$": lambda m: f"{m[2]}-{3 * int(m[1]) - 2}-1",
}
_ZONED = re.compile(
    r"""(?P<clock>.*?(?:\d:\d\d|-\d\d[ T]\d\d)[\d:.,]*(?:\ ?[AaPp][Mm])?)\ ?
    (?:(?:UTC|GMT)?(?P<hours>[-+][01]?\d):?(?P<minutes>[0-5]\d)?)?\ ?
    [\[(]?(?P<name>[Zz]|[A-Z]{3,4}|[A-Z]\w+/[-+\w/]+)?[\])]?""",
    re.VERBOSE,
)


class _Calendar(parser.parserinfo):  # type: ignore[misc]
    """Years of two digits fall in the century from `first`, and not in one around today."""

    def __init__(self, first: int = 1969) -> None:
        super().__init__()
        self.first, self.completed = first, set[int]()

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        if year < 100 and not century_specified:
            self.completed.add(year := self.first + (year - self.first) % 100)
        return year


_CALENDAR = _Calendar()


def looks_like_date(cell: str) -> bool:
    return _respelt(cell) is not None


def _respelt(cell: str) -> str | None:
    """A date in one of four forms, or None for any other text."""
    if (match := _SHORT_MONTH.fullmatch(cell)) and _CALENDAR.month(match[1]):
        return f"{match[1]} 01 {match[2]}"
    for spelling, plain in _RESPELLINGS.items():
        cell = re.sub(spelling, plain, cell)
    forms = (_YEAR_FIRST, _YEAR_MONTH, _YEAR_LAST, _NAMED_MONTH)
    return cell if any(form.fullmatch(cell) for form in forms) else None


def read_dates(cells: pd.Series, order: str | None, fitted: list[int]) -> pd.Series | None:
    """None unless the cells are dates.

    `order` is "dmy", "mdy" or "ymd", if the user has said. `fitted` has the first and the last
    year of this column in a fit, if there is one.
    """
    distinct = {}
    for cell in cells.unique():
        if (plain := _respelt(cell)) is None:
            return None
        distinct[cell] = plain
    if not fitted and _have_no_year(cells, distinct):
        return None
    if not order or (order == "ymd" and re.match(r"\d\d?\W\d\d?\W\d{4}", cells.iloc[0])):
        order = _order(cells, distinct, fitted)
    calendar = _Calendar(sum(fitted, 1) // 2 - 50 if fitted else 1969)
    read = {cell: _standard(plain, order, calendar) for cell, plain in distinct.items()}
    if not fitted and max(calendar.completed, default=0) >= 2030:
        calendar = _Calendar(_first_year(calendar.completed))
        read = {cell: _standard(plain, order, calendar) for cell, plain in distinct.items()}
        warn(
            f"The two-digit years in column {cells.name!r} were read as {calendar.first} to "
            f"{max(calendar.completed)}. If that is wrong, write them with four digits."
        )
    clocks, zones = ({cell: both[k] for cell, both in read.items()} for k in (0, 1))
    parsed = pd.to_datetime(cells.map(clocks), format="mixed", errors="coerce", utc=True)
    if parsed.isna().all():
        return None
    if parsed.isna().any():
        raise InputError(f"{_first(cells, parsed.isna())} is not a date.")
    parsed = parsed.dt.tz_localize(None)
    return _in_zones(parsed, cells.map(zones), cells) if any(zones.values()) else parsed


def _first(cells: pd.Series, chosen: pd.Series) -> str:
    line = cells.index[chosen][0]
    return f"In column {cells.name!r}, line {line}, {cells[line]!r}"


def _have_no_year(cells: pd.Series, distinct: dict[str, str]) -> bool:
    """2009-10 is a season, and Jan-23 beside Jan-24 may be a day."""
    months = [match for cell in distinct.values() if (match := _YEAR_MONTH.fullmatch(cell))]
    if months and all(int(match[2]) == (int(match[1]) + 1) % 100 for match in months):
        return True
    short = pd.Series(list(distinct)).str.extract(f"^{_SHORT_MONTH.pattern}$").dropna()
    numbers, runs = short[1].astype(int), short[0] == short[0].shift()
    if numbers.between(1, 31).all() and (runs.mean() > 0.5 or numbers.nunique() > 27):
        warn(
            f"{_first(cells, cells.notna())} could end in a day or a year, so the column stays "
            "text. For dates, write the year with four digits."
        )
        return True
    return False


def _first_year(years: set[int]) -> int:
    """The years start after their widest gap, and their middle lies between 1945 and 2044."""
    ordered = np.sort(list(years))
    gaps = np.diff(ordered, prepend=ordered[-1] - 100)
    first, span = ordered[gaps.argmax()], 100 - gaps.max()
    return int(first - 100 * (first + span / 2 >= 2045))


def _order(cells: pd.Series, distinct: dict[str, str], fitted: list[int]) -> str:
    last = {
        cell: match for cell, plain in distinct.items() if (match := _YEAR_LAST.fullmatch(plain))
    }
    if last and all(len(match[1] + match[3] + match[4]) == 6 for match in last.values()):
        fields = pd.DataFrame([match.group(1, 3, 4) for match in last.values()]).astype(int)
        if (year_first := _is_year_first(fields.drop_duplicates(), fitted)) is None:
            raise InputError(
                f"{_first(cells, cells == next(iter(last)))} could have the year first or last. "
                "Give --dates ymd, --dates dmy or --dates mdy."
            )
        if year_first:
            return "ymd"
    named = [match.groups() for match in map(_MONTH_BETWEEN.fullmatch, distinct.values()) if match]
    triples = [(int(a), _CALENDAR.month(month) or 0, int(b)) for a, month, b, _ in named]
    if triples and _is_year_first(pd.DataFrame(triples).drop_duplicates(), fitted):
        return "ymd"
    days_first = any(int(match[1]) > 12 or match[2] == "." for match in last.values())
    months_first = any(int(match[3]) > 12 for match in last.values())
    doubtful = [cell for cell, match in last.items() if int(match[1]) != int(match[3])]
    if days_first == months_first and doubtful:
        raise InputError(
            f"{_first(cells, cells == doubtful[0])} could have the day or the month first. "
            "Give --dates dmy or --dates mdy."
        )
    return "dmy" if days_first else "mdy"


def _is_year_first(fields: pd.DataFrame, fitted: list[int]) -> bool | None:
    """For dates such as 23-01-08. None if they leave it open."""
    first, month, last = (fields[k] for k in range(3))
    if not (month.between(1, 12).all() and last.between(1, 31).all()):
        return False
    if not first.between(1, 31).all():
        return True
    steps = (np.diff(fields @ places) for places in ([1e4, 100, 1], [1, 100, 1e4]))
    ymd, dmy = (abs(np.sign(step).sum()) == len(step) for step in steps)
    if ymd != dmy and len(fields) > 7:  # only one reading puts the rows in order
        return bool(ymd)
    if first.max() > 29 or np.ptp([*(2000 + first), *fitted]) >= np.ptp([*(2000 + last), *fitted]):
        return False
    return True if last.nunique() > 27 else None


def _standard(cell: str, order: str, calendar: _Calendar) -> tuple[str, str]:
    """The time on the clock, year first or else "?", and its zone's name or else ""."""
    zone = ""
    if match := _ZONED.fullmatch(cell):
        cell, name = match["clock"], match["name"] or ""
        zone = ABBREVIATIONS.get(name, name)
        if hours := match["hours"]:
            zone = f"{hours[0]}{abs(int(hours)):02}:{match['minutes'] or '00'}"
    if order == "ymd" and (match := _MONTH_BETWEEN.fullmatch(cell)):
        cell = match.expand(r"\3 \2 \1\4")
    if match := _YEAR_LAST.fullmatch(cell):
        day, month, written = (match.group(1, 3, 4)[order.index(field)] for field in "dmy")
        year = calendar.convertyear(int(written), len(written) == 4)
        clock = f"{year:04}-{month:0>2}-{day:0>2}{match[5].lstrip(',')}"
        return clock if int(month) <= 12 else "?", zone
    if _YEAR_FIRST.fullmatch(cell) or _YEAR_MONTH.fullmatch(cell):
        return cell, zone
    try:
        moment = parser.parse(cell, calendar, default=datetime.datetime.min, tzinfos=_inner_zone)
    except (ValueError, OverflowError):
        return "?", zone
    return moment.replace(tzinfo=None).isoformat(), zone or moment.tzname() or ""


def _inner_zone(name: str | None, seconds: int | None) -> datetime.tzinfo | None:
    """One that stands before the year, as in "Mon Jan 15 10:00:00 CET 2024"."""
    if seconds is not None:
        return datetime.timezone(datetime.timedelta(seconds=seconds))
    return zone_from(ABBREVIATIONS.get(name, name)) if name else None


def _in_zones(clocks: pd.Series, names: pd.Series, cells: pd.Series) -> pd.Series:
    """Where offsets differ, as they do across summer time, each time keeps its own."""
    given = [name for name in names.unique() if name]
    if (names == "").any():
        problem = f"{_first(cells, names == '')} has no UTC offset, though other times have"
        if len(given) > 1:
            raise InputError(f"{problem}. Add its offset, such as +01:00.")
        warn(f"{problem}; theirs, {given[0]}, was assumed.")
        names = names.replace("", given[0])
    parts = []
    for name, part in clocks.groupby(names):
        try:
            times = part.dt.tz_localize(zone_from(name), ambiguous="NaT", nonexistent="NaT")
        except InputError as error:
            raise InputError(
                f"{_first(cells, names == name)} has a time zone that is unknown or has several "
                "meanings. Write its offset, such as +01:00."
            ) from error
        if times.isna().any():
            raise InputError(
                f"{_first(cells[part.index], times.isna())} is skipped or repeated when the "
                "clocks change. Write its offset, such as +01:00."
            )
        parts.append(times)
    return pd.concat(parts).reindex(cells.index)
