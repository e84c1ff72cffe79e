"""What the command prints. Users' text stays text: never markup, a control code or a formula."""

import io
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cosreg.fit import Fit
from cosreg.models.basics.errors import InputError
from cosreg.printing.overview import printable
from cosreg.printing.report import headline
from cosreg.quantiles import QuantileFits
from cosreg.samplers.posterior import posterior_of
from cosreg.samplers.runtime.progress import paused
from cosreg.storage.replacing import write_whole

_FORMATS = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}
_HEADINGS = {"lower": "5%", "upper": "95%"}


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


def print_fit(result: Fit | QuantileFits, parameters: bool) -> None:
    print(result, flush=True)
    if parameters:
        for fit in fits_in(result):
            print()
            _print_summary(fit)


def _print_summary(fit: Fit) -> None:
    console, summary = Console(highlight=False), fit.summary()
    if not console.is_terminal:
        console.width = 500
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column(overflow="fold")
    for name in summary.columns:
        table.add_column(_HEADINGS.get(name, name), justify="right", overflow="fold")
    for label, row in summary.iterrows():
        table.add_row(Text(printable(label)), *(_cell(name, row) for name in summary.columns))
    title = headline(posterior_of(fit).specification)
    console.print(Text(printable(f"{title}, by {fit.method}"), style="bold"))
    console.print(table)


def _cell(name: str, row: pd.Series) -> str:
    if pd.isna(row[name]):
        return ""
    # A value far from zero gets the digits that show its uncertainty.
    size = abs(row["mean"]) / row["sd"] if name != "sd" and row["sd"] > 0 else 1
    digits = min(max(4, len(f"{size:.0f}") + 2), 15)
    return format(row[name], _FORMATS.get(name, f".{digits}g"))


def as_csv(table: pd.DataFrame) -> str:
    """With an apostrophe before any text that a spreadsheet would run as a formula."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell

    table = table.copy()
    for name in table.select_dtypes(exclude=["number", "datetime"]):
        table[name] = table[name].astype(object).map(inert)
    return str(table.rename(columns=inert).to_csv(index=False, lineterminator="\n"))


def fits_in(result: Fit | QuantileFits) -> list[Fit]:
    return [result] if isinstance(result, Fit) else list(result.values())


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
