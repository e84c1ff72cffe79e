"""Dask turns every column of objects into text. This turns dates, flags and numbers back."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from cosreg.models.basics.errors import warn
from cosreg.models.data.dask_table import DaskTable

_CODES = "whole numbers"  # as likely to have been text from the start
_KINDS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "flags": ("True|False", lambda text: text == "True"),
    _CODES: (r"0|-?[1-9]\d*", pd.to_numeric),
    "numbers": (r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]\d+)?", lambda text: text.astype("Float64")),
    "durations": (r"(-?\d+ days?,? \+?\d?|1|2)?\d:\d\d:\d\d(\.\d+)?", pd.to_timedelta),
    "dates": (
        r"\d{4}-[01]\d-[0-3]\d( [\d:.]{8,}([-+]\d\d:\d\d)?)?",
        lambda text: pd.to_datetime(
            text, format="ISO8601", errors="coerce", utc=bool(text.str.contains(":.*[-+]").any())
        ),
    ),
}


def for_fitting(table: DaskTable, names: list[str]) -> DaskTable:
    """Of the named columns, those whose cells are all of one kind are read as that."""
    found = {name: list(_KINDS) for name in _text_among(table, names)}
    for rows in DaskTable(table.frame.partitions[0]), table:  # the first rules out most text
        if found:
            seen = rows.keep(found).reduce(
                lambda part, _: {n: _kinds(part[n]) for n in part}, _both
            )
            found = {name: kinds for name, kinds in (seen or found).items() if kinds}
    for name, (kind, *_) in found.items():
        if kind != "flags":
            warn(
                f"Column {name!r} is text that spells {kind}, as Dask makes of objects. It is read "
                f"as {'a factor' if kind == _CODES else kind}. To settle it, write C({name}) for a "
                "factor, or convert the column."
            )
    return restored(table, [name for name, kinds in found.items() if kinds[0] != _CODES])


def restored(table: DaskTable, names: list[str]) -> DaskTable:
    columns = {
        name: table.frame[name].map_partitions(_restore, meta=(name, float))
        for name in _text_among(table, names)
    }
    return DaskTable(table.frame.assign(**columns)) if columns else table


def _text_among(table: DaskTable, names: list[str]) -> list[str]:
    return [
        name for name, dtype in table.frame.dtypes.items() if name in names and dtype == "string"
    ]


def _kinds(text: pd.Series) -> list[str]:
    distinct = text.dropna().drop_duplicates().astype("string")
    return [kind for kind, (form, _) in _KINDS.items() if distinct.str.fullmatch(f"({form})").all()]


def _both(one: dict[str, list[str]], other: dict[str, list[str]]) -> dict[str, list[str]]:
    return {name: [kind for kind in kinds if kind in other[name]] for name, kinds in one.items()}


def _restore(text: pd.Series) -> pd.Series:
    return _KINDS[kinds[0]][1](text.astype("string")) if (kinds := _kinds(text)) else text
