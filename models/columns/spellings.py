"""Spellings that probably mislead: one level as several, a date as a number."""

import re
import unicodedata
from collections import defaultdict

import numpy as np
import pandas as pd

from cosreg.models.basics.errors import warn
from cosreg.models.columns.frames import LARGEST_EXACT

_MOST_SHOWN = 5


def check_spellings(values: pd.Series) -> None:
    """Warn of levels that were split by their spelling, or merged by rounding."""
    if pd.api.types.is_float_dtype(values) and (values.abs() > LARGEST_EXACT).any():
        warn(
            f"Column {values.name!r} holds codes too long for floats, so different ones may have "
            "merged. Read it as text or as integers."
        )
    alike: dict[str, dict[str, int]] = defaultdict(dict)
    for level, count in values.value_counts().items():
        if isinstance(level, str) and count:
            alike[_essence(level)][level] = count
    found = [
        " and ".join(f"{level!r} ({count:,} of the rows)" for level, count in counts.items())
        for essence, counts in alike.items()
        if len(counts) > 1 and not _are_codes(essence, counts)
    ]
    if found:
        rest = f"; and {len(found) - _MOST_SHOWN} more" if len(found) > _MOST_SHOWN else ""
        warn(
            f"Column {values.name!r} has levels that look alike but are fitted apart: "
            f"{'; '.join(found[:_MOST_SHOWN])}{rest}. If they are the same, spell them the same."
        )


def check_packed_dates(values: pd.Series) -> None:
    """20240131 and 20240201 are a day apart, but 70 apart as numbers."""
    if values.dtype.kind in "iuf" and values.min() > 190000 and values.max() < 21000000:
        distinct = pd.Series(values.unique()).astype(str).str.removesuffix(".0")
        packed = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?"
        if len(distinct) > 4 and distinct.str.fullmatch(packed).all() and np.ptp(values) > 69:
            warn(
                f"Column {values.name!r} looks like dates, such as {distinct[0]}, but is fitted as "
                "numbers, which jump between months or years. Write dates as 2024-01-31 in a file, "
                "or convert them with pandas.to_datetime."
            )


def _essence(level: str) -> str:
    """Without case, accents, spacing and stops. Signs and decimal points tell levels apart."""
    text = unicodedata.normalize("NFKD", level).casefold()
    text = re.sub("[\u0300-\u036f\u200b\ufeff]", "", text)
    text = " ".join(text.split()).strip("'\"").rstrip(".,;:! ")
    return re.sub(r"(?<=[^\W\d])[-_.,' ]+(?=[^\W\d])", "", text)


def _are_codes(essence: str, counts: dict[str, int]) -> bool:
    """In short codes such as the genotypes AA, Aa and aa, case has a meaning, unless it is rare."""
    only_case = len({level.casefold() for level in counts}) == 1
    return only_case and len(essence) <= 2 and 10 * min(counts.values()) > max(counts.values())
