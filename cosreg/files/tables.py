"""Reading the table that the command is given."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from cosreg import datasets
from cosreg.files.cells import are_codes, as_text, convert, read_numbers
from cosreg.files.grid import Wanted, sheet_cells, text_cells
from cosreg.models.errors import InputError


@dataclass(frozen=True)
class Dialect:
    """What the user has said about a file; the rest is worked out."""

    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    sheet: str | None = None


def read_table(
    source: str,
    wanted: Wanted,
    dialect: Dialect,
    text: Collection[str] = (),
    labels: Collection[str] = (),
) -> pd.DataFrame:
    """A file or an example. Only `wanted` columns are interpreted, so no other can cause an error.

    Columns named in `text` keep their spelling, and so do `labels` where numbers would lose it.
    """
    path = Path(source)
    if not path.is_file():
        if source in datasets.names():
            return datasets.load(source)
        raise InputError(
            f"{source!r} is neither a file nor an example ({', '.join(datasets.names())})."
        )
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1":
        return _read_parquet(path)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(
            f"{path} is an old or password-protected workbook. Save it as xlsx or CSV."
        )
    if start == b"PK\x03\x04":
        cells, delimiter = sheet_cells(path, wanted, dialect.sheet), ","
    else:
        cells, delimiter = text_cells(path, wanted, dialect.encoding)

    def decimal_mark(doubtful: pd.Series) -> str:
        if mark := dialect.decimal or _decimal_mark(cells, doubtful, delimiter):
            return mark
        raise InputError(
            f"In column {doubtful.name!r}, line {doubtful.index[0]}, {doubtful.iloc[0]!r} could "
            "have a decimal mark or a thousands separator. Give --decimal . or --decimal ,"
        )

    table = cells.copy()
    for position, name in enumerate(cells.columns):
        column = cells.iloc[:, position]
        if name in text:
            table.isetitem(position, column.mask(column.isin(["", "NA"])))
        elif name in labels and are_codes(column):
            table.isetitem(position, as_text(column))
        elif name and wanted(name):
            table.isetitem(position, convert(column, decimal_mark, dialect.dates))
    return table.loc[:, table.columns != ""]


def _decimal_mark(cells: pd.DataFrame, doubtful: pd.Series, delimiter: str) -> str | None:
    """What the file's other columns show, or else what is usual with its delimiter."""
    shown = set()
    for _, column in cells[:5000].items():
        point, comma = (read_numbers(column, mark).notna() for mark in ".,")
        if (point | comma).mean() > 0.5 and point.sum() != comma.sum():
            shown.add("." if point.sum() > comma.sum() else ",")
    if shown:
        return shown.pop() if len(shown) == 1 else None
    usual = "," if delimiter == ";" else "."
    return usual if doubtful.str.contains(usual, regex=False).all() else None


def _read_parquet(path: Path) -> pd.DataFrame:
    try:
        table = pd.read_parquet(path)
    except (ValueError, OSError) as error:
        raise InputError(f"{path} is not a readable Parquet file: {error}") from error
    named = any(name is not None and name not in table.columns for name in table.index.names)
    return table.reset_index() if named else table
