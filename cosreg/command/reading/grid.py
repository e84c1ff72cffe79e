"""Finding the table inside a text file or a workbook, as cells of text."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from cosreg.command.reading.cells import clean, is_missing, is_value
from cosreg.command.reading.encodings import read_text
from cosreg.command.reading.workbook import read_sheets
from cosreg.models.basics.errors import InputError, listing, warn

Line: TypeAlias = tuple[int, list[str]]
Wanted: TypeAlias = Callable[[str], bool]

_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEADER_WITHIN = 100  # rows
_UNIT_ROWS = 2  # data loggers add a second, of how each value was taken
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|mean|average|summe|gesamt):?", re.IGNORECASE)
_STATISTIC = re.compile(
    rf"{_TOTAL.pattern}|(median|min(imum)?|max(imum)?|n|count|s[de]|sem|std?[. ]*(dev)?\.?):?",
    re.IGNORECASE,
)


def text_cells(path: Path, wanted: Wanted, encoding: str | None) -> tuple[pd.DataFrame, str]:
    """The cells, indexed by line number, and the delimiter.

    csv.Sniffer is misled by titles and decimal commas. The formula is a surer guide: the header
    is the row, under any delimiter, that holds most of the `wanted` names.
    """
    text = read_text(path, encoding)

    def lines(delimiter: str) -> Iterator[Line]:
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=delimiter != "\t"
        )
        return ((reader.line_num, [clean(cell) for cell in row]) for row in reader)

    def merit(delimiter: str) -> tuple[int, bool, int]:
        try:
            hits, width, _ = _find_header(lines(delimiter), wanted)
        except csv.Error:
            return -1, False, 0
        return hits, width > 1 and delimiter != " ", width * (delimiter != " ")

    delimiter = max(_DELIMITERS, key=merit)
    try:
        # With commas, one cell too many in every row may as well be a decimal comma.
        return _below_header(path, list(lines(delimiter)), wanted, delimiter != ","), delimiter
    except csv.Error as error:
        raise InputError(f"{path} cannot be read ({error}); look for an unclosed quote.") from error


def sheet_cells(path: Path, wanted: Wanted, sheet: str | None) -> pd.DataFrame:
    """The cells of the one visible sheet that has the wanted columns, indexed by row number."""
    sheets = {title: list(enumerate(rows, 1)) for title, rows in read_sheets(path, sheet).items()}
    hits = {name: _find_header(lines, wanted)[0] for name, lines in sheets.items()}
    best = [name for name, count in hits.items() if count == max(hits.values())]
    if len(best) != 1 and any(count > 0 for count in hits.values()):
        raise InputError(f"In {path}, the sheets {listing(best)} all fit; choose one with --sheet.")
    return _below_header(path, sheets[best[0]] if best else [], wanted)


def without_units(path: Path, cells: pd.DataFrame, text: Collection[str]) -> pd.DataFrame:
    """Leave out a row of units under the header. Columns named in `text` may hold any word."""
    for _ in range(_UNIT_ROWS):
        if not _starts_with_units(cells[:200], text):
            break
        units = listing(filter(None, cells.iloc[0]), 4)
        warn(f"Line {cells.index[0]} of {path} was left out as a row of units: {units}.")
        cells = cells.iloc[1:]
    return cells


def _starts_with_units(cells: pd.DataFrame, text: Collection[str]) -> bool:
    """The first row has words above numbers, and nothing that looks like data."""
    # A dash is how a column says that it has no unit.
    words = len(cells) > 1 and set(cells.iloc[0]) - {""} == {"-"}
    for name, column in cells.items():
        if column.empty or is_missing(first := column.iloc[0]):
            continue
        below = [cell for cell in column.iloc[1:] if not is_missing(cell)]
        if is_value(first) or first in below[1:]:
            return False
        if name in text:
            continue
        # "<0.5" and "12 kg" are faulty data, for the model's error to name.
        if 2 * sum(map(is_value, below)) > len(below) and not re.match(r"[-+<>≤≥~ ]*\d|=", first):
            words = True
    return words


def _find_header(lines: Iterable[Line], wanted: Wanted) -> tuple[int, int, int]:
    """The likeliest header's number of wanted names, its width and its position."""
    best, most = (-1, 0, 0), (-1, 0)
    for position, (_, row) in enumerate(itertools.islice(lines, _HEADER_WITHIN)):
        hits = len({cell.casefold() for cell in row if cell and wanted(cell)})
        width = sum(map(bool, row))
        merit = hits, width + (row[:1] == [""])  # row names have no heading
        if width and merit > most:
            best, most = (hits, width, position), merit
    return best


def _below_header(
    path: Path, lines: list[Line], wanted: Wanted, row_names: bool = False
) -> pd.DataFrame:
    _, width, position = _find_header(lines, wanted)
    if not width:
        raise InputError(f"{path} is empty.")
    header = lines[position][1]
    body = [(number, row) for number, row in lines[position + 1 :] if any(row) and row != header]
    body = [(number, row) for number, row in body if not _is_comment(row, width)]
    below = ""
    while body and _is_footer(body[-1][1], [row for _, row in body[-20:-1]], below, width):
        number, row = body.pop()
        below = next(filter(None, row))
        warn(f"Line {number} of {path} was left out as a note or total: {below!r}.")
    if row_names and _has_row_names(header, [row for _, row in body]):
        header = ["", *header]
    for number, row in body:
        if any(row[len(header) :]):
            raise InputError(
                f"Line {number} of {path} has {len(row)} cells but the header has {len(header)}. "
                "Look for a delimiter inside a cell that is not in quotes."
            )
        if any(
            cell.count("\n") > 1 and cell.count(",") + cell.count(";") > 2 * width for cell in row
        ):
            raise InputError(
                f"A cell ending on line {number} of {path} holds whole rows; "
                "look for an unclosed quote."
            )
    padding = [""] * len(header)
    cells = [(row + padding)[: len(header)] for _, row in body]
    return pd.DataFrame(cells, [number for number, _ in body], list(map(str, header)), dtype=object)


def _has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """R's write.table gives them no heading."""
    longer = all(len(row) == len(header) + 1 and row[-1] for row in rows)
    return longer and len({row[0] for row in rows}) == len(rows) > 1


def _is_comment(row: list[str], width: int) -> bool:
    return row[0].startswith(("# ", "```")) and sum(map(bool, row)) < width


def _is_footer(row: list[str], above: list[list[str]], below: str, width: int) -> bool:
    """A lone remark, a labelled total, or one of several statistics, unlike the rows above it."""
    filled = [cell for cell in row if cell]
    if any(filled[0] in other for other in above[:-2]):
        return False
    remark = len(filled) == 1 < width and bool(re.search(r"[^\W\d]{2}.* |^[-=_*]{3}", filled[0]))
    beside = [next(filter(None, other)) for other in above[-3:]] + [below]
    several = any(
        _STATISTIC.fullmatch(label) for label in beside if len(label) > 2
    )  # N and SE are winds
    return remark or bool((_STATISTIC if several else _TOTAL).fullmatch(filled[0]))
