"""The `cosreg` command."""

import sys
import warnings
from pathlib import Path
from typing import Any

import click
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

import cosreg
from cosreg.models.errors import InputError
from cosreg.models.families import FAMILIES
from cosreg.reading import read_table
from cosreg.report import headline
from cosreg.samplers.methods import METHODS


class _LevelsCommand(click.Command):
    """Lets --quantile take several values, which click's options cannot."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spread: list[str] = []
        for argument in args:
            follows_level = spread[-2:-1] == ["--quantile"] or "".join(spread[-1:]).startswith(
                "--quantile="
            )
            if follows_level and _is_number(argument):
                spread.append("--quantile")
            spread.append(argument)
        return super().parse_args(ctx, spread)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(cosreg.__version__, prog_name="cosreg")
def _cosreg() -> None:
    """Bayesian regression with smooth terms: quantiles, means and probabilities."""


@_cosreg.command(cls=_LevelsCommand)
@click.argument("data")
@click.argument("formula")
@click.option("--family", type=click.Choice(list(FAMILIES)), default="quantile", show_default=True)
@click.option(
    "--quantile",
    "levels",
    type=float,
    multiple=True,
    metavar="P ...",
    help="One or more levels.  [default: 0.5]",
)
@click.option("--method", type=click.Choice(["auto", *METHODS]), default="auto", show_default=True)
@click.option(
    "--draws", type=int, default=1000, show_default=True, help="Draws to keep in each chain."
)
@click.option(
    "--tune", type=int, default=500, show_default=True, help="Tuning draws in each chain."
)
@click.option("--seed", type=int, help="Makes the result repeatable.")
@click.option(
    "--missing",
    type=click.Choice(["raise", "drop"]),
    default="raise",
    show_default=True,
    help="What to do with incomplete rows.",
)
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write the plot here: PNG, PDF or SVG.",
)
def fit(
    data: str,
    formula: str,
    family: str,
    levels: tuple[float, ...],
    missing: str,
    plot: Path | None,
    **run: Any,
) -> None:
    """Fit FORMULA to DATA, which is a file or an example's name, and print a summary.

    \b
    cosreg fit mcycle "accel ~ s(times)" --quantile 0.1 0.5 0.9 --plot fit.png
    """
    if plot and not plot.parent.is_dir():
        raise InputError(f"Cannot write {plot}: there is no folder {plot.parent}.")
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise InputError(f"Cannot write {plot}: a plot's name must end in .png, .pdf or .svg.")
    if levels and family != "quantile":
        raise InputError(f"--quantile has no use with --family {family}.")
    table = read_table(data)
    result: cosreg.Fit | cosreg.QuantileFits
    if len(levels) > 1:
        result = cosreg.fit_quantiles(formula, table, levels, missing=missing, **run)
    else:
        level = levels[0] if levels else 0.5
        result = cosreg.Model(formula, table, family=family, quantile=level, missing=missing).fit(
            **run
        )
    _print_summary(result)
    if plot:
        import matplotlib

        matplotlib.use("agg")
        result.plot().savefig(plot, dpi=200)


def _print_summary(result: cosreg.Fit | cosreg.QuantileFits) -> None:
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = 500
    for one in result.values() if isinstance(result, cosreg.QuantileFits) else [result]:
        title = headline(one.model._design.formula.text, one._regression)
        console.print(Text(f"{title}, by {one.method}", style="bold"))
        console.print(_summary_table(one.summary()))


def _summary_table(summary: pd.DataFrame) -> Table:
    table = Table("", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    formats = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}
    for name in summary.columns:
        table.add_column(
            {"lower": "5%", "upper": "95%"}.get(name, name), justify="right", overflow="fold"
        )
    table.columns[0].overflow = "fold"
    for label, row in summary.iterrows():
        cells = (
            "" if pd.isna(value) else format(value, formats.get(name, ".4g"))
            for name, value in row.items()
        )
        table.add_row(Text(str(label)), *cells)
    return table


def _report(kind: str, message: object) -> None:
    """One line on standard error, with Python's options spelt as flags."""
    text = " ".join(str(message).split())
    for option in ("missing", "method", "extrapolate", "draws"):
        text = text.replace(f"{option}=", f"--{option} ")
    click.echo(f"{kind}: {text}", err=True)


def main(arguments: list[str] | None = None) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("always", cosreg.CosregWarning)
        warnings.showwarning = lambda message, *_, **__: _report("warning", message)
        try:
            _cosreg.main(arguments, "cosreg", standalone_mode=False)
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message())
        except click.ClickException as error:
            _report("error", error.format_message())
            sys.exit(2)
        except (InputError, OSError, MemoryError) as error:
            _report("error", error)
            sys.exit(1)
        except click.Abort:
            _report("error", "interrupted")
            sys.exit(130)
