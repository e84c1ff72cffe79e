"""Time zones as text and back, whichever library made them."""

import datetime
import re
import zoneinfo

from cosreg.models.basics.errors import InputError, warn

# Those with one usual meaning: CST, CDT, IST and BST each have several.
ABBREVIATIONS = {
    name: offset
    for offset, names in {
        **{"UTC": "Z z GMT WET", "+01:00": "CET MEZ WEST", "+02:00": "CEST MESZ EET SAST"},
        **{"+03:00": "EEST MSK", "+08:00": "AWST HKT SGT", "+09:00": "JST KST", "+10:00": "AEST"},
        **{"+11:00": "AEDT", "+12:00": "NZST", "+13:00": "NZDT", "-04:00": "EDT", "-05:00": "EST"},
        **{"-06:00": "MDT", "-07:00": "MST PDT", "-08:00": "PST", "-10:00": "HST"},
    }.items()
    for name in names.split()
}
_OFFSET = re.compile(r"(?:UTC)?([-+])(\d\d):(\d\d)(?::(\d\d(?:\.\d+)?))?")
_PROBES_FROM = datetime.datetime(2036, 12, 31, 12, tzinfo=datetime.UTC)
_PROBE_DAYS = range(0, 67 * 365, 5)  # back to 1970; 5 is prime to 7, so every weekday is tried


def zone_name(zone: datetime.tzinfo) -> str:
    """The IANA name, such as "Europe/Paris", or a fixed offset, such as "UTC+02:00"."""
    # zoneinfo has a key and pytz a zone; dateutil shows its file.
    path = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", repr(zone))
    key = getattr(zone, "key", None) or getattr(zone, "zone", None) or (path and path[1])
    if isinstance(key, str) and key != "localtime" and _iana(key):
        return key
    offset = zone.utcoffset(None)
    return _same_clocks(zone) if offset is None else str(datetime.timezone(offset))


def zone_from(name: str) -> datetime.tzinfo:
    """The inverse of `zone_name`: a zone whose clocks agree with the original's."""
    if name == "UTC":
        return datetime.UTC
    if match := _OFFSET.fullmatch(name):
        seconds = 3600 * int(match[2]) + 60 * int(match[3]) + float(match[4] or 0)
        return datetime.timezone(datetime.timedelta(seconds=float(f"{match[1]}1") * seconds))
    if zone := _iana(name):
        return zone
    raise InputError(f"The time zone {name!r} is not known here; upgrade the tzdata package.")


def _iana(key: str) -> zoneinfo.ZoneInfo | None:
    try:
        return zoneinfo.ZoneInfo(key)
    except (KeyError, ValueError, OSError):
        return None


def _same_clocks(zone: datetime.tzinfo) -> str:
    """For a zone with no name, such as the local one: the IANA zone that agrees furthest back."""
    keys = sorted(zoneinfo.available_timezones() - {"localtime"}, key=lambda k: ("/" not in k, k))
    candidates = {key: zoneinfo.ZoneInfo(key) for key in keys}
    for days in _PROBE_DAYS:
        moment = _PROBES_FROM - datetime.timedelta(days=days)
        offset = moment.astimezone(zone).utcoffset()
        agreeing = {
            key: other
            for key, other in candidates.items()
            if moment.astimezone(other).utcoffset() == offset
        }
        if not agreeing:
            name = next(iter(candidates)) if days > 365 else "UTC"
            warn(f"The time zone {zone} has no standard name, so {name} stands for it.")
            return name
        candidates = agreeing
    return next(iter(candidates))
