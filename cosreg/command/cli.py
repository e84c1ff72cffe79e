"""The `cosreg` command."""

import atexit
import gc
import re
import sys
import warnings
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click
import pandas as pd

import cosreg
from cosreg.command.output import (
    as_csv,
    prepare_output,
    print_fit,
    whole_as_integers,
)
from cosreg.command.tables import Dialect, read_table
from cosreg.diagnostics.problems import warn_of_problems
from cosreg.models.data.expressions import aliases_in
from cosreg.models.data.formula import column_names, mentions, only_as_factor
from cosreg.models.errors import InputError
from cosreg.models.families import FAMILIES
from cosreg.results.centiles import Centiles, check_levels
from cosreg.results.overview import printable
from cosreg.samplers.methods import METHODS
from cosreg.samplers.posterior import posterior_of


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


def _file_options(command: Callable[..., None]) -> Callable[..., None]:
    options = [
        click.option("--encoding", help="The file's text encoding, if it is not UTF-8 or UTF-16."),
        click.option(
            "--decimal",
            type=click.Choice([".", ","]),
            help="The decimal mark, if the file leaves it open.",
        ),
        click.option(
            "--dates",
            type=click.Choice(["dmy", "mdy"]),
            help="The order in dates such as 01/02/2024.",
        ),
        click.option("--sheet", help="The workbook's sheet, if several fit."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def _dialect(options: dict[str, Any]) -> Dialect:
    """Takes the file's options out of a command's."""
    return Dialect(**{field.name: options.pop(field.name) for field in fields(Dialect)})


_NUMBER_COLUMNS, _LABEL_COLUMNS = (
    ("weights", "trials", "serial"),
    ("cluster", "censored"),
)  # options that name a column
_OUTPUT = click.Path(dir_okay=False, path_type=Path)
_PARAMETERS = click.option(
    "--parameters", is_flag=True, help="Also print every parameter, with its R-hat."
)


@_cosreg.command(cls=_LevelsCommand, context_settings={"show_default": True})
@click.argument("data")
@click.argument("formula")
@click.option("--family", type=click.Choice(list(FAMILIES)), default="quantile")
@click.option(
    "--quantile",
    "levels",
    type=float,
    multiple=True,
    metavar="P ...",
    help="One or more levels; for other families, the centiles to --plot.  [default: 0.5]",
)
@click.option("--df", type=float, default=4, help="The student family's degrees of freedom.")
@click.option("--weights", metavar="COLUMN", help="Multiplies each row's log-likelihood.")
@click.option(
    "--trials", metavar="COLUMN", help="For logit: the response counts successes in these."
)
@click.option("--spread", metavar="TERMS", help='For the log of the noise\'s width, as "s(age)".')
@click.option("--skew", metavar="TERMS", help="For the shash family's skew.")
@click.option("--censored", metavar="COLUMN", help="Says left, none or right in each row.")
@click.option("--cluster", metavar="COLUMN", help="Its equal values mark dependent rows.")
@click.option("--serial", metavar="COLUMN", help="Puts the rows of a series in order.")
@click.option(
    "--missing",
    type=click.Choice(["raise", "drop"]),
    default="raise",
    help="What to do with incomplete rows.",
)
@click.option(
    "--normal-gamma",
    type=float,
    nargs=4,
    metavar="MEAN PRECISION D ETA",
    help="The conjugate prior, which --method exact needs.",
)
@click.option("--method", type=click.Choice(["auto", *METHODS]), default="auto")
@click.option("--draws", type=int, default=1000, help="Draws to keep in each of four chains.")
@click.option("--tune", type=int, default=500, help="Tuning draws in each chain.")
@click.option("--target-accept", type=float, help="For --method nuts.  [default: 0.95]")
@click.option("--seed", type=int, help="Makes the result repeatable.")
@click.option("--plot", type=_OUTPUT, metavar="PNG", help="Write the plot here; also PDF or SVG.")
@click.option("--simultaneous", is_flag=True, help="Plot bands that hold each whole curve.")
@click.option(
    "--out", type=_OUTPUT, metavar="NC", help="Save the fit here, for predict and summary."
)
@_PARAMETERS
@_file_options
def fit(
    data: str,
    formula: str,
    levels: tuple[float, ...],
    normal_gamma: tuple[float, float, float, float] | None,
    plot: Path | None,
    simultaneous: bool,
    out: Path | None,
    parameters: bool,
    **options: Any,
) -> None:
    """Fit FORMULA to DATA and print a summary.

    DATA is a CSV, TSV, xlsx or Parquet file, or an example: airquality, engel, gagurine, mcycle or
    pima. In FORMULA, s(x) is a smooth, (1 | g) an intercept for each group, and anything else a
    linear term. Put backticks around a name with spaces.

    \b
    cosreg fit mcycle "accel ~ s(times)" --quantile 0.1 0.5 0.9 --plot fit.png
    cosreg fit pima "type ~ s(glu) + bmi" --family probit --out fit.nc
    cosreg fit gagurine "log(GAG) ~ s(Age)" --family shash --spread "s(Age)" --out gag.nc
    """
    _check_outputs(Path(data), plot, out)
    if simultaneous and not plot:
        raise InputError("--simultaneous has no use without --plot.")
    chart: dict[str, Any] = {}
    if levels and options["family"] != "quantile":
        if not plot:
            raise InputError(
                f"--quantile has no use with --family {options['family']}, unless to --plot "
                "centiles. For a table of them, save the fit and give the levels to predict."
            )
        chart, levels = {"quantiles": check_levels(levels)}, ()
    formulas = " + ".join(filter(None, (formula, options["spread"], options["skew"])))
    if options["method"] == "exact" and not normal_gamma:
        raise InputError("--method exact needs --family gaussian and a --normal-gamma prior.")
    used, numbers = mentions(formulas), {options[name] for name in _NUMBER_COLUMNS} - {None}
    marks = {options[name] for name in _LABEL_COLUMNS} - {None}
    labels = (only_as_factor(formulas) | {name for name in marks if not used(name)}) - numbers
    names = column_names(formulas) | numbers | marks
    table = read_table(
        data, lambda name: used(name) or name in names, _dialect(options), (), labels, names
    )
    options["priors"] = normal_gamma and cosreg.NormalGamma(*normal_gamma)
    result: cosreg.Fit | cosreg.QuantileFits
    if len(levels) > 1:
        result = cosreg.fit_quantiles(formula, table, levels, **options)
    else:
        of_fit = "method", "draws", "tune", "seed", "target_accept"
        run = {name: options.pop(name) for name in of_fit}
        result = cosreg.Model(formula, table, quantile=(*levels, 0.5)[0], **options).fit(**run)
    if out:
        result.save(out)
    print_fit(result, parameters)
    if plot:
        import matplotlib

        matplotlib.use("agg")
        result.plot(simultaneous=simultaneous, **chart).savefig(plot, dpi=200)


@_cosreg.command(cls=_LevelsCommand, context_settings={"show_default": True})
@click.argument("saved", metavar="NC")
@click.argument("data")
@click.option(
    "--prob", type=float, default=0.9, help="The interval's probability, for a single fit."
)
@click.option(
    "--extrapolate",
    type=click.Choice(["warn", "raise", "allow"]),
    default="warn",
    help="What to do beyond a smooth's range.",
)
@click.option("--simultaneous", is_flag=True, help="A band for all rows at once, for a single fit.")
@click.option(
    "--quantile",
    "levels",
    type=float,
    multiple=True,
    metavar="P ...",
    help="Centiles of the response, for a family that describes the noise.",
)
@click.option("--z-scores", is_flag=True, help="Score the responses in DATA.")
@_file_options
def predict(
    saved: str,
    data: str,
    prob: float,
    extrapolate: str,
    simultaneous: bool,
    levels: tuple[float, ...],
    z_scores: bool,
    **options: Any,
) -> None:
    """Print a saved fit's predictions for the rows of DATA, as CSV.

    After the predictors come estimate, lower and upper, or a column for each of several levels.
    With --z-scores come the response, its z_score and its centile, from 0 to 100.
    """
    result = cosreg.load(saved)
    posterior = posterior_of(_fits(result)[0])
    columns = posterior.design.predictor_columns
    names = [column.name for column in columns]
    if levels or z_scores:
        Centiles(posterior, "--z-scores" if z_scores else "--quantile")  # or it says why not
        own, formula = posterior.specification.row_columns, posterior.design.formula
        names += [own[option] for option in ("precisions", "trials") if option in own]
        names += [formula.columns[alias] for alias in aliases_in(formula.response) if z_scores]
        names = list(dict.fromkeys(names))
    if simultaneous and (len(levels) > 1 or (z_scores and not levels)):
        raise InputError("Several levels and scores have no bands; leave out --simultaneous.")
    text = [
        c.name
        for c in columns
        if c.levels
        and all(isinstance(level, str) for level in c.levels)
        and not re.match(r"\d{4}-\d\d-\d\d", str(c.levels[0]))
    ]
    table = read_table(data, names.__contains__, _dialect(options), text, names=names)
    if isinstance(result, cosreg.Fit):
        band = {"prob": prob, "extrapolate": extrapolate, "simultaneous": simultaneous}
        predictions = _predictions(result, table, levels, z_scores, band)
    elif simultaneous:
        raise InputError("Several levels are predicted without bands; leave out --simultaneous.")
    else:
        predictions = result.predict(table, extrapolate=extrapolate).rename(columns=str)
    predictors = table[names].rename(columns={name: f"{name} (data)" for name in predictions})
    predictors = whole_as_integers(predictors)
    click.echo(as_csv(pd.concat([predictors, predictions], axis=1)), nl=False)


@_cosreg.command()
@click.argument("saved", metavar="NC")
@_PARAMETERS
def summary(saved: str, parameters: bool) -> None:
    """Print a saved fit's summary."""
    result = cosreg.load(saved)
    for one in _fits(result):
        warn_of_problems(posterior_of(one))
    print_fit(result, parameters)


def _predictions(
    result: cosreg.Fit,
    table: pd.DataFrame,
    levels: tuple[float, ...],
    z_scores: bool,
    band: dict[str, Any],
) -> pd.DataFrame:
    from scipy.special import ndtr

    if not (levels or z_scores):
        return result.predict(table, **band)
    with warnings.catch_warnings(record=True) as caught:
        found = {str(p): result.predict(table, quantile=p, **band) for p in sorted(set(levels))}
        columns = {name: own["estimate"] for name, own in found.items()}
        if len(found) == 1:
            columns = dict(*found.values())
        if z_scores:
            scores = result.z_scores(table, extrapolate=band["extrapolate"])
            columns |= {"z_score": scores, "centile": 100 * ndtr(scores)}
    for message in dict.fromkeys(str(warning.message) for warning in caught):  # each level's alike
        _report("warning", message)
    return pd.DataFrame(columns)


def _fits(result: cosreg.Fit | cosreg.QuantileFits) -> list[cosreg.Fit]:
    return [result] if isinstance(result, cosreg.Fit) else list(result.values())


def _check_outputs(data: Path, plot: Path | None, out: Path | None) -> None:
    """Before the fit, so that a slip costs no waiting."""
    taken = {data.resolve()}
    for path in filter(None, (plot, out)):
        if not path.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
        if path.resolve() in taken:
            raise InputError(f"Cannot write {path}: that is the data, or the other output.")
        taken.add(path.resolve())
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise InputError(f"Cannot write {plot}: a plot's name must end in .png, .pdf or .svg.")


def _report(kind: str, message: object) -> None:
    """One line on standard error, with Python's options spelt as flags."""
    flags = r'\b(missing|method|extrapolate|draws|family)="?(\w+)"?'
    text = re.sub(flags, r"--\1 \2", " ".join(str(message).split()))
    text = (
        re.sub(r"\b(spread|skew|censored)=", r"--\1 ", text).replace("  ", " ").replace(" ,", ",")
    )
    click.echo(f"{kind}: {printable(text)}", err=True)


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:
        # Loading libraries makes millions of objects and no garbage; searching them costs a second.
        gc.set_threshold(1_000_000)
        atexit.register(gc.freeze)
    prepare_output()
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
