"""Reading the table that the command is given."""

import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from cosreg import datasets
from cosreg.command.reading.cells import are_codes, as_levels, as_text, convert, read_numbers
from cosreg.command.reading.grid import Wanted, sheet_cells, text_cells, without_units
from cosreg.command.reading.totals import without_totals
from cosreg.command.reading.workbook import check_cells
from cosreg.models.basics.errors import InputError, listing

_SWAP = str.maketrans(".,", ",.")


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
    names: Collection[str] = (),
    fitted: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """A file or an example. Only `wanted` columns are interpreted, so no other can cause an error.

    Columns named in `text` keep their spelling, and so do `labels` where numbers would lose it.
    A header that differs from one of `names` only in its capitals or spaces takes that name.
    The `fitted` rows show what a year of two digits means.
    """
    path = Path(source)
    if not path.is_file():
        if source in datasets.names():
            return _match_headers(datasets.load(source), names)
        raise InputError(
            f"{source!r} is neither a file nor an example ({', '.join(datasets.names())})."
        )
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1":
        return _match_headers(_read_parquet(path), names)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(
            f"{path} is an old or password-protected workbook. Save it as xlsx or CSV."
        )
    folded = set(map(_fold, names))

    def fits(header: str) -> bool:
        return wanted(header) or _fold(header) in folded

    if workbook := start == b"PK\x03\x04":
        cells, delimiter = sheet_cells(path, fits, dialect.sheet), ","
    else:
        cells, delimiter = text_cells(path, fits, dialect.encoding)
    cells = without_units(path, _match_headers(cells, names), text)
    usual = dialect.decimal or ("," if delimiter == ";" else ".")
    cells = without_totals(path, cells, _numbers(cells, usual))
    dated = {} if fitted is None else fitted.select_dtypes(["datetime", "datetimetz"])

    def decimal_mark(doubtful: pd.Series) -> str:
        if mark := dialect.decimal or _decimal_mark(cells, doubtful, usual):
            return mark
        raise InputError(
            f"In column {doubtful.name!r}, line {doubtful.index[0]}, {doubtful.iloc[0]!r} could "
            "have a decimal mark or a thousands separator. Give --decimal . or --decimal ,"
        )

    table = cells.copy()
    for position, name in enumerate(cells.columns):
        column = cells.iloc[:, position]
        if workbook and name and wanted(name):
            check_cells(column)
        if name in text:
            table.isetitem(position, as_levels(column))
        elif name in labels and are_codes(column):
            table.isetitem(position, as_text(column))
        elif name and wanted(name):
            years = list(dated[name].dt.year.agg(["min", "max"])) if name in dated else []
            table.isetitem(position, convert(column, decimal_mark, dialect.dates, years))
    return table.loc[:, table.columns != ""]


def read_pairs(source: str, dialect: Dialect) -> pd.DataFrame:
    """Neighbours, as text. The first line is a pair if it has codes, or if a label recurs."""
    table = read_table(source, lambda name: False, replace(dialect, sheet=None))
    cells = table.astype("string").fillna("").replace(r"^(\d+)\.0$", r"\1", regex=True)
    first, table = list(table.columns), cells.apply(as_levels).astype(object)
    numbered = first == ["0", "1"]
    if not table.isin(first).any(axis=None) and (numbered or not "".join(first).isdecimal()):
        return table
    if numbered and {*first} not in map(set, table.to_numpy()):
        raise InputError(
            f"The first line of {source}, 0 and 1, may be a pair or the header that pandas writes. "
            "Start the file with a header such as area,neighbour."
        )
    return pd.DataFrame([first, *table.to_numpy(object).tolist()])


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _match_headers(table: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    spare = [header for header in table.columns if header not in names]
    matched: dict[str, str] = {}
    for name in sorted(set(names) - set(table.columns)):
        fitting = [header for header in spare if _fold(str(header)) == _fold(name)]
        if len(fitting) > 1:
            raise InputError(
                f"The data has no column {name!r}, and {listing(fitting)} all fit it. "
                "Spell it as one of them, or rename the others."
            )
        if fitting:
            matched.setdefault(fitting[0], name)
    return table.rename(columns=matched)


def _numbers(cells: pd.DataFrame, usual: str) -> pd.DataFrame:
    """Any column that starts mostly with numbers, by position, without asking for its mark."""
    found = {}
    for position, (_, column) in enumerate(cells.items()):
        start = column[column != ""][:200]
        counts = {mark: read_numbers(start, mark).count() for mark in (usual, *".,")}
        if 2 * max(counts.values()) > len(start):
            mark = max(counts, key=counts.__getitem__)
            quick = pd.to_numeric(column if mark == "." else column.str.translate(_SWAP), "coerce")
            found[position] = quick.fillna(read_numbers(column[quick.isna()], mark))
    return pd.DataFrame(found, cells.index, dtype=float)


def _decimal_mark(cells: pd.DataFrame, doubtful: pd.Series, usual: str) -> str | None:
    """What the file's other columns show, or else what is usual with its delimiter."""
    shown = set()
    for _, column in cells[:5000].items():
        point, comma = (read_numbers(column, mark).notna() for mark in ".,")
        if (point | comma).mean() > 0.5 and point.sum() != comma.sum():
            shown.add("." if point.sum() > comma.sum() else ",")
    if shown:
        return shown.pop() if len(shown) == 1 else None
    return usual if doubtful.str.contains(usual, regex=False).all() else None


def _read_parquet(path: Path) -> pd.DataFrame:
    try:
        table = pd.read_parquet(path)
    except (ValueError, OSError) as error:
        raise InputError(f"{path} is not a readable Parquet file: {error}") from error
    named = any(name is not None and name not in table.columns for name in table.index.names)
    table = table.reset_index() if named else table
    numbers = table.set_axis(range(table.shape[1]), axis=1).select_dtypes("number", "timedelta")
    return without_totals(path, table, numbers.astype(float))
