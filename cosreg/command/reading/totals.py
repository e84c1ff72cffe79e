"""Rows that sum or average other rows, whatever their label."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import listing, warn

_WORD = re.compile(
    r"tota+l|gesamt|ergebnis|mittelwert|итог|всего|[合小总總][计計]|[합소총]계|平均|\b(sum(me?)?a?|"
    r"somm[ae]|all|overall|mean|average|avg|moyenne|m[eé]dia|promedio|razem|celkem|yhteensä)\b",
    re.IGNORECASE,
)
_ENDS = 2  # rows at each end, which may be a total and a mean with no label
_MOST = 2000  # rows; a mark in more is part of the data
_ODDS = 3000  # against chance, for a row that no word marks
_WORDED_ODDS = 20


@np.errstate(all="ignore")
def without_totals(path: Path, table: pd.DataFrame, numbers: pd.DataFrame) -> pd.DataFrame:
    """`numbers` has the table's columns of numbers, by their position."""
    worded, blank = np.zeros((2, len(table)), dtype=bool)
    for position, (_, cells) in enumerate(table.items()):
        if cells.dtype.kind == "O":
            unread = numbers.reindex(columns=[position]).isna().to_numpy()[:, 0]
            text = cells[unread].map(str, na_action="ignore").astype(object).fillna("")
            codes, labels = pd.factorize(text)
            words = np.array([bool(_WORD.search(label)) for label in labels], dtype=bool)[codes]
            empty = (labels == "")[codes]
            worded[unread] |= words & (words.sum() < _MOST)
            blank[unread] |= empty & (empty.sum() < min(_MOST, len(table) / 2))
    values = numbers.where(np.isfinite(numbers)).to_numpy(float)
    kept = np.arange(len(table))
    for _ in "below", "above":  # where a total stands, relative to its rows
        kept = np.delete(kept, list(_totals(values[kept], worded[kept], blank[kept])))[::-1]
    if len(lines := table.index.delete(kept)):
        which = f"Line {lines[0]}" if len(lines) == 1 else f"Each of the lines {listing(lines)}"
        warn(f"{which} of {path} was left out as the total or mean of other rows.")
    return table.iloc[kept] if len(lines) else table


def _totals(values: Array, worded: NDArray[np.bool_], blank: NDArray[np.bool_]) -> Iterator[int]:
    """Those of all the rows before them, or of the rows since the last total."""
    filled = np.nan_to_num(values)
    units = _last_place(filled[:1000]).min(axis=0, initial=1)
    suspects = worded | blank | (np.arange(len(values)) >= len(values) - _ENDS)
    whole, part = np.zeros((2, 3, values.shape[1]))  # counts, sums and sums of squares
    done, last, tried = 0, -2, 1
    for row in np.flatnonzero(suspects).tolist():
        rows = filled[done:row]
        added = np.array([~np.isnan(values[done:row]), rows, rows**2]).sum(axis=1)
        whole, part, done = whole + added, part + added, row
        odds = max(_odds(values[row], block, units, worded[row]) for block in (whole, part))
        if worded[row]:  # the more often a word has marked an ordinary row, the less it says
            repeats = last == row - 2 >= 0 and np.array_equal(filled[row], filled[row - 1])
            found = odds > _WORDED_ODDS * tried**2 or last == row - 1 or repeats
            tried += not found
        else:  # each of a series of doublings is about the sum of those before it
            found = (
                odds > _ODDS and not (filled[row] == 2 * filled[row - 1])[filled[row] != 0].any()
            )
        if found:
            part, done, last = np.zeros_like(part), row + 1, row
            yield row


def _odds(row: Array, block: Array, units: Array, worded: bool) -> float:
    """For the row's being the block's sums or means, as far as their digits show."""
    count, total, squares = block[:, known := ~np.isnan(row) & (block[0] >= 3 - worded)]
    row, units, mean = row[known], units[known], total / count
    sd = np.sqrt(np.maximum(squares / count - mean**2, units**2))
    place, off = _last_place(row), np.abs(row - total)
    summed = (off <= np.minimum(units * count**0.5 + place / 2, np.abs(total) / 50)) & (total != 0)
    averaged = np.abs(row - mean) <= place * 0.501 + units / count**0.5
    matched = summed | averaged
    # One over the chance that an ordinary row comes so near. A mean is a likely value for one.
    width = 2 * np.where(summed, off, abs(row - mean)) + place
    against = np.hypot(1, (row - mean) / sd) ** 3 * sd / width
    return float(np.prod(0.5 + 0.5 * against * (matched if matched.all() else summed)))


def _last_place(values: Array) -> Array:
    """0.01 for 12.25."""
    places = 10.0 ** -np.arange(7)
    scaled = values[..., None] / places
    return np.where(abs(scaled - scaled.round()) < 1e-4, places, places[-1]).max(axis=-1)
