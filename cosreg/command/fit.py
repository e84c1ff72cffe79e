"""`cosreg fit`."""

from pathlib import Path
from typing import Any

import click

import cosreg
from cosreg.command.options import (
    LevelsCommand,
    file_options,
    levels_option,
    parameters_option,
    take_dialect,
)
from cosreg.command.output import print_fit, write_plot
from cosreg.command.reading.cluster import connected, is_partitioned, read_partitions
from cosreg.command.reading.tables import read_table
from cosreg.model import split_options
from cosreg.models.basics.errors import InputError
from cosreg.models.families import FAMILIES
from cosreg.models.formula.aliases import column_names, mentions, only_as_factor
from cosreg.results.centiles import check_levels
from cosreg.samplers.planning.obstacles import METHODS
from cosreg.samplers.runtime.progress import progress_bar
from cosreg.samplers.specification import FURTHER

_OUTPUT = click.Path(dir_okay=False, path_type=Path)


@click.command(cls=LevelsCommand, context_settings={"show_default": True})
@click.argument("data")
@click.argument("formula")
@click.option("--family", type=click.Choice(list(FAMILIES)), default="quantile")
@levels_option("One or more levels; for other families, the centiles to --plot.  [default: 0.5]")
@click.option("--df", type=float, default=4, help="The student family's degrees of freedom.")
@click.option("--weights", metavar="COLUMN", help="How many observations each row stands for.")
@click.option("--sampling-weights", metavar="COLUMN", help="A survey's weights, on any scale.")
@click.option("--trials", metavar="COLUMN", help="The response counts successes in these.")
@click.option("--spread", metavar="TERMS", help='For the log of the noise\'s width, as "s(age)".')
@click.option("--skew", metavar="TERMS", help="For the shash family's skew.")
@click.option("--zero", metavar="TERMS", help='For the log odds of an extra zero, as "1".')
@click.option(
    "--censored", metavar="COLUMN", help="Says left, none, right or interval in each row."
)
@click.option("--event", metavar="COLUMN", help="1 where the event was seen; 0 if censored.")
@click.option("--upper", metavar="COLUMN", help="The upper ends of the intervals.")
@click.option("--cluster", metavar="COLUMN", help="Its equal values mark dependent rows.")
@click.option("--serial", metavar="COLUMN", help="Puts the rows of a series in order.")
@click.option("--select", is_flag=True, help="Let each term shrink to nothing.")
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
@click.option("--scheduler", metavar="ADDRESS", help="Of the Dask cluster that reads Parquet DATA.")
@parameters_option
@file_options
def fit(
    data: str,
    formula: str,
    levels: tuple[float, ...],
    normal_gamma: tuple[float, float, float, float] | None,
    plot: Path | None,
    simultaneous: bool,
    out: Path | None,
    parameters: bool,
    scheduler: str | None,
    **options: Any,
) -> None:
    """Fit FORMULA to DATA and print a summary.

    DATA is a CSV, TSV, xlsx or Parquet file, or an example: airquality, engel, gagurine, mcycle or
    pima. A folder or a quoted glob of Parquet files is fitted by Dask, without being gathered.
    In FORMULA, s(x) is a smooth, (1 | g) an intercept for each group, and anything else a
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
    if options["method"] == "exact" and not normal_gamma:
        raise InputError("--method exact needs --family gaussian and a --normal-gamma prior.")
    with progress_bar(True, "Reading"), connected(scheduler):
        table = _read(data, formula, options, scheduler)
        options["priors"] = normal_gamma and cosreg.NormalGamma(*normal_gamma)
        result: cosreg.Fit | cosreg.QuantileFits
        if len(levels) > 1:
            result = cosreg.fit_quantiles(formula, table, levels, **options)
        else:
            of_model, of_fit = split_options(options)
            model = cosreg.Model(formula, table, quantile=(*levels, 0.5)[0], **of_model)
            result = model.fit(**of_fit)
        if out:
            result.save(out)
    print_fit(result, parameters)
    if plot:
        with progress_bar(True, "Plotting"):
            write_plot(lambda: result.plot(simultaneous=simultaneous, **chart), plot)


def _read(data: str, formula: str, options: dict[str, Any], scheduler: str | None) -> Any:
    """The columns that the formulas and the options name. Those of labels stay text."""
    formulas = " + ".join(filter(None, (formula, *map(options.get, FURTHER))))
    numeric = "weights", "sampling_weights", "trials", "serial", "upper", "event"
    numbers = {options[name] for name in numeric} - {None}
    marks = {options[name] for name in ("cluster", "censored")} - {None}
    used, names = mentions(formulas), column_names(formulas) | numbers | marks
    labels = (only_as_factor(formulas) | {name for name in marks if not used(name)}) - numbers
    dialect = take_dialect(options)
    if scheduler or is_partitioned(data):
        return read_partitions(data)
    return read_table(data, lambda name: used(name) or name in names, dialect, (), labels, names)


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
