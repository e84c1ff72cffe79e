"""What the command prints. Users' text stays text: never markup, a control code or a formula."""

import io
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import pandas as pd

from cosreg.fit import Fitted, fits_in
from cosreg.models.basics.errors import InputError
from cosreg.printing.overview import printable
from cosreg.printing.report import headline
from cosreg.samplers.posterior import posterior_of
from cosreg.samplers.runtime.progress import paused
from cosreg.storage.replacing import write_whole

_FORMATS = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}


def prepare_output() -> None:
    """A file or a pipe gets UTF-8, which loses nothing. A terminal escapes what it lacks."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = sys.stdout.encoding if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
        if isinstance(sys.stdout.buffer, io.FileIO):  # unbuffered, it overlooks a short write
            sys.stdout = open(  # noqa: SIM115
                sys.stdout.fileno(), "w", 1, encoding, "backslashreplace", closefd=False
            )


def write_plot(draw: Callable[[], Any], path: Path) -> None:
    import matplotlib

    matplotlib.use("agg")
    image, path = io.BytesIO(), path.with_suffix(path.suffix or ".png")
    figure = draw()
    try:
        figure.savefig(image, format=path.suffix[1:], dpi=200)
    except ValueError as error:
        raise InputError(f"Cannot write {path}: {error}") from error
    write_whole(path, image.getvalue())


def print_fit(result: Fitted, parameters: bool) -> None:
    print(result, flush=True)
    if parameters:
        for fit in fits_in(result):
            title = f"{headline(posterior_of(fit).specification)}, by {fit.method}"
            print("", printable(title), _as_text(fit.summary()), sep="\n")


def _as_text(summary: pd.DataFrame) -> str:
    cells = [[_cell(name, row) for name in summary] for _, row in summary.iterrows()]
    table = pd.DataFrame(cells, summary.index.map(printable), summary.columns)
    with pd.option_context("display.unicode.east_asian_width", True):
        return str(table.rename(columns={"lower": "5%", "upper": "95%"}).to_string())


def _cell(name: str, row: pd.Series) -> str:
    if pd.isna(row[name]):
        return ""
    # A value far from zero gets the digits that show its uncertainty.
    size = abs(row["mean"]) / row["sd"] if name != "sd" and row["sd"] > 0 else 1
    digits = min(max(4, len(f"{size:.0f}") + 2), 15)
    return format(row[name], _FORMATS.get(name, f".{digits}g"))


def print_csv(keys: pd.DataFrame, answers: pd.DataFrame) -> None:
    """With an apostrophe before any text that a spreadsheet would run as a formula."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell

    keys = keys.rename(columns={name: f"{name} (data)" for name in answers})
    table = pd.concat([keys.convert_dtypes(), answers], axis=1)  # 3 then prints as 3, not 3.0
    for name in table.select_dtypes(exclude=["number", "datetime"]):
        table[name] = table[name].astype(object).map(inert)
    click.echo(table.rename(columns=inert).to_csv(index=False, lineterminator="\n"), nl=False)


def report(kind: str, message: object) -> None:
    """One line on standard error, with Python's options spelt as flags."""
    text = " ".join(str(message).split())
    text = re.sub(r'\b(missing|method|extrapolate|draws|family|groups)="?(\w+)"?', r"--\1 \2", text)
    text = text.replace("sampling_weights=", "--sampling-weights")
    of_columns = r"\b(spread|skew|zero|censored|event|upper|cluster|serial|trials|weights)="
    text = re.sub(rf"{of_columns}(?=[\s,.;:]|$)", r"--\1", text)
    text = re.sub(of_columns, r"--\1 ", text)
    with paused():
        click.echo(f"{kind}: {printable(text)}", err=True)
