"""From a column of text to dates and times, which keep their zone or UTC offset."""

import datetime
import re

import pandas as pd
from dateutil import parser

from cosreg.models.data.zones import ABBREVIATIONS, zone_from
from cosreg.models.errors import InputError, warn

_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)((?:[ T].*)?)")
_YEAR_MONTH = re.compile(r"(\d{4})-(0[1-9]|1[0-2])")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)((?:[ ,].*)?)")
_NAMED_MONTH = re.compile(
    r"(?=.*\d\d)(?=.*(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))"
    r"(?=.*(\d{4}|\d\D+\d)).*",
    re.IGNORECASE,
)
_ZONED = re.compile(
    r"""(?P<clock>.*?(?:\d:\d\d|-\d\d[ T]\d\d)[\d:.,]*(?:\ ?[AaPp][Mm])?)\ ?
    (?:(?:UTC|GMT)?(?P<hours>[-+][01]?\d):?(?P<minutes>[0-5]\d)?)?\ ?
    [\[(]?(?P<name>[Zz]|[A-Z]{3,4}|[A-Z]\w+/[-+\w/]+)?[\])]?""",
    re.VERBOSE,
)


class _Calendar(parser.parserinfo):  # type: ignore[misc]
    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """POSIX's rule, which unlike dateutil's does not move with today's date."""
        if year >= 100 or century_specified:
            return year
        return year + (2000 if year < 69 else 1900)


_CALENDAR = _Calendar()


def looks_like_date(cell: str) -> bool:
    forms = (_YEAR_FIRST, _YEAR_MONTH, _YEAR_LAST, _NAMED_MONTH)
    return any(form.fullmatch(cell) for form in forms)


def read_dates(cells: pd.Series, order: str | None) -> pd.Series | None:
    """None unless the cells are dates. `order` is "dmy" or "mdy", if the user has said."""
    distinct = list(cells.unique())
    if not all(map(looks_like_date, distinct)):
        return None
    months = [match for cell in distinct if (match := _YEAR_MONTH.fullmatch(cell))]
    if months and all(int(match[2]) == (int(match[1]) + 1) % 100 for match in months):
        return None  # 2009-10 is a season
    order = order or _order(cells)
    clocks, zones = {}, {}
    for cell in distinct:
        clocks[cell], zones[cell] = _standard(cell, order)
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


def _order(cells: pd.Series) -> str:
    last = [match for cell in cells.unique() if (match := _YEAR_LAST.fullmatch(cell))]
    days_first = any(int(match[1]) > 12 or match[2] == "." for match in last)
    months_first = any(int(match[3]) > 12 for match in last)
    doubtful = [match[0] for match in last if match[1].lstrip("0") != match[3].lstrip("0")]
    if days_first == months_first and doubtful:
        raise InputError(
            f"{_first(cells, cells == doubtful[0])} could have the day or the month first. "
            "Give --dates dmy or --dates mdy."
        )
    return "dmy" if days_first else "mdy"


def _standard(cell: str, order: str) -> tuple[str, str]:
    """The time on the clock, year first or else "?", and its zone's name or else ""."""
    zone = ""
    if match := _ZONED.fullmatch(cell):
        cell, name = match["clock"], match["name"] or ""
        zone = ABBREVIATIONS.get(name, name)
        if hours := match["hours"]:
            zone = f"{hours[0]}{abs(int(hours)):02}:{match['minutes'] or '00'}"
    if match := _YEAR_LAST.fullmatch(cell):
        day, month = (match[1], match[3]) if order == "dmy" else (match[3], match[1])
        year = _CALENDAR.convertyear(int(match[4]), len(match[4]) == 4)
        clock = f"{year:04}-{month:0>2}-{day:0>2}{match[5].lstrip(',')}"
        return clock if int(month) <= 12 else "?", zone
    if _YEAR_FIRST.fullmatch(cell) or _YEAR_MONTH.fullmatch(cell):
        return cell, zone
    try:
        moment = parser.parse(cell, _CALENDAR, default=datetime.datetime.min, tzinfos=_inner_zone)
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
