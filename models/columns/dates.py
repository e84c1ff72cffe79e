"""Dates and times as days since 1970, and back, in a column's own time zone."""

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError, listing, warn
from cosreg.models.columns.zones import zone_from, zone_name

DAY = pd.Timedelta(days=1).as_unit("s")
NO_ZONE = ""
_EPOCH = pd.Timestamp("1970-01-01").as_unit("s")
_OFFSET = r"\d[T ]\d[\d:.,]*\s*(?:Z|[-+]\d[\d:]*)\s*$"


def zone_of(values: pd.Series) -> str:
    """The name of the times' zone; UTC if they have several."""
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return zone_name(values.dt.tz)
    if values.dtype != object:
        return NO_ZONE
    zones = {id(zone): zone for value in values if (zone := getattr(value, "tzinfo", None))}
    names = set(map(zone_name, zones.values()))
    return "UTC" if len(names) > 1 else next(iter(names), NO_ZONE)


def to_days(values: pd.Series, zone: str | None) -> Array:
    """Days since 1970 in UTC, or NaN for what is no date. A time without a zone is in `zone`."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    zoned = _has_zone(values)
    if zone == NO_ZONE and zoned.any():
        warn(
            f"Column {values.name!r} had no time zone in fitting, so times that have one are read "
            "as UTC. To keep their clock times instead, use .dt.tz_localize(None)."
        )
    days = np.empty(len(values))
    # Apart, because pandas 2 lends a time's offset to the next one that has none.
    days[zoned] = _count(_parse(values[zoned]))
    clock = _parse(values[~zoned])
    days[~zoned] = _count(_in_utc(clock, zone) if zone else clock)
    return days


def from_days(days: Array, zone: str | None) -> pd.DatetimeIndex:
    times = pd.to_datetime(np.round(days * 86400e6).astype(np.int64), unit="us")
    return times.tz_localize("UTC").tz_convert(zone_from(zone)) if zone else times


def _has_zone(values: pd.Series) -> np.ndarray:
    if pd.api.types.is_datetime64_any_dtype(values):
        return np.full(len(values), values.dt.tz is not None)
    return np.asarray(values.astype(str).str.contains(_OFFSET, na=False), dtype=bool)


def _parse(values: pd.Series) -> pd.Series:
    return pd.to_datetime(values, errors="coerce", utc=True, format="ISO8601").dt.tz_localize(None)


def _count(times: pd.Series) -> Array:
    return np.asarray((times - _EPOCH) / DAY, dtype=float)


def _in_utc(clock: pd.Series, zone: str) -> pd.Series:
    local = clock.dt.tz_localize(zone_from(zone), ambiguous="NaT", nonexistent="NaT")
    # A date alone means the start of that day, even where the clocks change at midnight.
    first = clock.dt.tz_localize(
        zone_from(zone), ambiguous=np.ones(len(clock), dtype=bool), nonexistent="shift_forward"
    )
    unclear = (local.isna() & clock.notna() & (clock != clock.dt.normalize())).to_numpy()
    if unclear.any():
        raise InputError(
            f"Column {clock.name!r} is in the time zone {zone}, whose clocks skip or repeat "
            f"{listing(map(str, clock[unclear].iloc[:1]))}. Give that time with its UTC offset."
        )
    return first.dt.tz_convert(None)
