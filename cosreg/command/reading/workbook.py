"""A workbook's sheets as cells of text that remember what the workbook knew of them."""

import datetime
import io
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from cosreg.command.reading.cells import StoredNumber, clean
from cosreg.models.basics.errors import InputError, suggestion, warn


class _Uncalculated(str):
    """A formula whose value was never stored."""


class _Zero(StoredNumber):
    """A formula's value, on a sheet where all are 0: some programs write that for "not known"."""


class _Merged(str):
    """Empty, because it is merged with a cell above it or to its left."""


def read_sheets(path: Path, sheet: str | None) -> dict[str, list[list[str]]]:
    """The rows of the named sheet, or else of each visible one."""
    book = _open(path, values=False)
    if sheet is not None and sheet not in book.sheetnames:
        raise InputError(f"{path} has no sheet {sheet!r}. {suggestion(sheet, book.sheetnames)}")
    formulas = {
        page.title: [cell for row in page.iter_rows() for cell in row if cell.data_type == "f"]
        for page in book.worksheets
        if page.title == sheet or (sheet is None and page.sheet_state == "visible")
    }
    if any(formulas.values()):
        book = _open(path, values=True)
    return {title: _rows(book[title], cells) for title, cells in formulas.items()}


def check_cells(cells: pd.Series) -> None:
    """Name the cause where a column of a sheet holds less than a spreadsheet program shows."""
    lines = {type(cell): line for line, cell in cells[::-1].items()}
    column = f"In column {cells.name!r}, line"
    resave = "Open the workbook in a spreadsheet program, recalculate it and save it."
    if _Uncalculated in lines:
        raise InputError(
            f"{column} {lines[_Uncalculated]} holds a formula with no stored value. {resave}"
        )
    if _Zero in lines:
        warn(f"{column} {lines[_Zero]} holds a formula, and every formula's value is 0. {resave}")
    if _Merged in lines:
        warn(
            f"{column} {lines[_Merged]} is part of a merged cell, and counts as missing. "
            "Unmerge the cells and fill each one."
        )


def _open(path: Path, values: bool) -> Any:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which do not matter here
            return openpyxl.load_workbook(io.BytesIO(path.read_bytes()), data_only=values)
    except Exception as error:
        raise InputError(f"{path} is not a readable xlsx workbook: {error}") from error


def _rows(page: Any, formulas: list[Any]) -> list[list[str]]:
    rows = [list(map(_text, row)) for row in page.iter_rows(values_only=True)]
    results = [page[cell.coordinate] for cell in formulas]
    all_zero = len(results) > 1 and all(
        cell.value == 0 and cell.data_type == "n" for cell in results
    )
    for cell in results:
        if all_zero:
            rows[cell.row - 1][cell.column - 1] = _Zero("0")
        elif cell.value is None and cell.data_type == "n":  # a stored "" has the type of text
            rows[cell.row - 1][cell.column - 1] = _Uncalculated("=")
    for merged in page.merged_cells.ranges:
        for row, column in list(merged.cells)[1:]:
            rows[row - 1][column - 1] = _Merged()
    return rows


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(value)
    return "" if value is None else clean(str(value))
