"""The model's plain values as JSON and arrays. Decoding builds only what has a tag."""

import contextlib
import dataclasses
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from dateutil import tz

from cosreg.models.basics.errors import InputError, warn
from cosreg.models.columns.zones import ABBREVIATIONS, zone_from, zone_name
from cosreg.storage.tags import put_together, take_apart


def encode(value: Any, arrays: dict[str, Any]) -> Any:
    """JSON for `value`. Its arrays are added to `arrays`, and named in the JSON."""
    if isinstance(value, pd.Index):
        levels = [value.get_level_values(level) for level in range(value.nlevels)]
        return {"index": [_encode_level(level, arrays) for level in levels]}
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | range):
        value = np.asarray(value)
        if not value.size or not value.ndim or value.dtype == object:
            return {"shape": value.shape, "values": value.astype(float).tolist()}
        arrays[name := f"array_{len(arrays)}"] = value
        return {"array": name}
    if dataclasses.is_dataclass(value):
        tag, fields = take_apart(value)
        return {"tag": tag, "fields": encode(fields, arrays)}
    if isinstance(value, dict):
        return {"items": {key: encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def decode(value: Any, arrays: Any) -> Any:
    if isinstance(value, list):
        return tuple(decode(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "items" in value:
        return {key: decode(item, arrays) for key, item in value["items"].items()}
    if "tag" in value:
        return put_together(value["tag"], decode(value["fields"], arrays))
    if "index" in value:
        levels = [_decode_level(level, arrays) for level in value["index"]]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    if "shape" in value:
        return np.reshape(np.array(value["values"], dtype=float), value["shape"])
    return np.array(arrays[value["array"]])


def _encode_level(level: pd.Index, arrays: dict[str, Any]) -> dict[str, Any]:
    """Numbers, dates and text keep their type; other labels become text."""
    found: dict[str, Any] = {
        "name": level.name if isinstance(level.name, str | int | None) else str(level.name)
    }
    if level.dtype.kind == "M":
        level = pd.DatetimeIndex(level)
        found |= {"unit": level.unit, "zone": level.tz and zone_name(level.tz)}
        return found | {"values": encode(level.asi8, arrays)}
    if isinstance(level.dtype, np.dtype) and level.dtype.kind in "iuf":
        return found | {"values": encode(level.to_numpy(), arrays)}
    labels = [
        label if isinstance(label, str | int | float) else str(label) for label in level.tolist()
    ]
    return found | {"values": labels}


def _decode_level(level: dict[str, Any], arrays: Any) -> pd.Index:
    values = decode(level["values"], arrays)
    if "unit" not in level:
        return pd.Index(list(values) if isinstance(values, tuple) else values, name=level["name"])
    dates = pd.DatetimeIndex(values.view(f"datetime64[{level['unit']}]"), name=level["name"])
    return dates.tz_localize("UTC").tz_convert(_zone(level["zone"])) if level["zone"] else dates


def _zone(text: str) -> datetime.tzinfo:
    """From `zone_name`, or from the str() of a zone, which early files hold."""
    if text in ("tzutc()", "tzlocal()"):
        return datetime.UTC if text == "tzutc()" else tz.tzlocal()
    if match := re.fullmatch(r"(tzoffset\(.*, |pytz\.FixedOffset\()(-?[\d.]+)\)", text):
        seconds = float(match[2]) * (60 if match[1].startswith("pytz") else 1)
        return datetime.timezone(datetime.timedelta(seconds=seconds))
    if match := re.fullmatch(r"tzstr\('(?:UTC|GMT)([-+])(\d\d?):?(\d\d)?'\)", text):
        text = f"{match[1]}{match[2]:0>2}:{match[3] or '00'}"
    if match := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", text):
        text = match[1]
    for name in (text, ABBREVIATIONS.get(text, text)):
        with contextlib.suppress(InputError):
            return zone_from(name)
    warn(f"The saved index's time zone {text!r} is not known, so the same times are given in UTC.")
    return datetime.UTC
