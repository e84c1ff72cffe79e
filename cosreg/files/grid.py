"""Finding the table inside a text file or a workbook, as cells of text."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from cosreg.models.errors import InputError, listing, suggestion, warn

Line: TypeAlias = tuple[int, list[str]]
Wanted: TypeAlias = Callable[[str], bool]

_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEADER_WITHIN = 100  # rows
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u2060\x1a]")
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|mean|average|summe|gesamt):?", re.IGNORECASE)


def text_cells(path: Path, wanted: Wanted, encoding: str | None) -> tuple[pd.DataFrame, str]:
    """The cells, indexed by line number, and the delimiter.

    csv.Sniffer is misled by titles and decimal commas. The formula is a surer guide: the header
    is the row, under any delimiter, that holds most of the `wanted` names.
    """
    text = _decode(path, encoding)

    def lines(delimiter: str) -> Iterator[Line]:
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=delimiter != "\t"
        )
        return ((reader.line_num, [_clean(cell) for cell in row]) for row in reader)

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
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), data_only=True)
    except Exception as error:
        raise InputError(f"{path} is not a readable xlsx workbook: {error}") from error
    if sheet is not None and sheet not in book.sheetnames:
        raise InputError(f"{path} has no sheet {sheet!r}. {suggestion(sheet, book.sheetnames)}")
    sheets = {
        page.title: [
            (number, ["" if cell is None else _clean(str(cell)) for cell in row])
            for number, row in enumerate(page.iter_rows(values_only=True), 1)
        ]
        for page in book.worksheets
        if page.title == sheet or (sheet is None and page.sheet_state == "visible")
    }
    hits = {name: _find_header(lines, wanted)[0] for name, lines in sheets.items()}
    best = [name for name, count in hits.items() if count == max(hits.values())]
    if len(best) != 1 and any(count > 0 for count in hits.values()):
        raise InputError(f"In {path}, the sheets {listing(best)} all fit; choose one with --sheet.")
    return _below_header(path, sheets[best[0]] if best else [], wanted)


def _decode(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if data.startswith(mark)), None
    )
    if not encoding and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"--encoding {encoding} is not a known text encoding.") from error
    except UnicodeError as error:
        if not encoding and _mostly_utf8(data):
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"Line {line} of {path} is not UTF-8, though other text is; retype it."
            ) from error
        try:
            text = data.decode(encoding or "cp1252")
        except UnicodeError:
            raise InputError(
                f"{path} is not {encoding or 'UTF-8'} text; name its --encoding."
            ) from error
        warn(
            f"{path} is not UTF-8 and was read as Windows-1252. "
            "If names look wrong, give --encoding."
        )
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text table. Save it as CSV, xlsx or Parquet.")
    return text.rstrip("\0")


def _mostly_utf8(data: bytes) -> bool:
    text = data.decode(errors="replace")
    return 2 * text.count("\ufffd") < sum(not character.isascii() for character in text)


def _clean(cell: str) -> str:
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).replace("\xa0", " ")
    if cell.startswith('="') and cell.endswith('"'):  # how spreadsheets are told to keep text
        cell = cell[2:-1]
    return cell.strip()


def _find_header(lines: Iterable[Line], wanted: Wanted) -> tuple[int, int, int]:
    """The likeliest header's number of wanted names, its width and its position."""
    best = -1, 0, 0
    for position, (_, row) in enumerate(itertools.islice(lines, _HEADER_WITHIN)):
        hits, width = sum(map(wanted, set(row) - {""})), sum(map(bool, row))
        if width and (hits, width) > best[:2]:
            best = hits, width, position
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
    while body and _is_footer(body[-1][1], [row for _, row in body[-20:-1]], width):
        number, row = body.pop()
        warn(
            f"Line {number} of {path} was left out as a note or total: {next(filter(None, row))!r}."
        )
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
    return pd.DataFrame(cells, [number for number, _ in body], header, dtype=object)


def _has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """R's write.table gives them no heading."""
    longer = all(len(row) == len(header) + 1 and row[-1] for row in rows)
    return longer and len({row[0] for row in rows}) == len(rows) > 1


def _is_comment(row: list[str], width: int) -> bool:
    return row[0].startswith(("# ", "```")) and sum(map(bool, row)) < width


def _is_footer(row: list[str], above: list[list[str]], width: int) -> bool:
    """A lone remark, or a labelled total, that is unlike the rows above it."""
    filled = [cell for cell in row if cell]
    if any(filled[0] in other or _TOTAL.fullmatch(other[0]) for other in above[:-2]):
        return False
    remark = len(filled) == 1 < width and bool(re.search(r"[^\W\d]{2}.* |^[-=_*]{3}", filled[0]))
    return remark or bool(_TOTAL.fullmatch(filled[0]))
