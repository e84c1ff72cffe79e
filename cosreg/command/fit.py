"""`cosreg fit`."""

from pathlib import Path
from typing import Any

import click

import cosreg
from cosreg.command import flags
from cosreg.command.output import print_fit, write_plot
from cosreg.command.reading.cluster import connected, is_partitioned, read_partitions
from cosreg.command.reading.tables import Dialect, read_pairs, read_table
from cosreg.model import PER_ROW, split_options
from cosreg.models.basics.errors import InputError
from cosreg.models.families import FAMILIES
from cosreg.models.formula.aliases import column_names, mentions, only_as_factor
from cosreg.results.centiles import check_levels
from cosreg.samplers.planning.obstacles import METHODS
from cosreg.samplers.runtime.progress import progress_bar
from cosreg.samplers.specification import FURTHER


@click.command(cls=flags.LevelsCommand, context_settings={"show_default": True})
@click.argument("data")
@click.argument("formula")
@click.option("--family", type=click.Choice(list(FAMILIES)), default="quantile")
@flags.levels_option(
    "One or more levels; for other families, the centiles to --plot.  [default: 0.5]"
)
@click.option("--df", type=float, default=4, help="The student family's degrees of freedom.")
@click.option("--weights", metavar="COLUMN", help="How many observations each row stands for.")
@click.option("--sampling-weights", metavar="COLUMN", help="A survey's weights, on any scale.")
@click.option("--trials", metavar="COLUMN", help="The response counts successes in these.")
@click.option("--spread", metavar="TERMS", help='For the log of the noise\'s width, as "s(age)".')
@click.option("--skew", metavar="TERMS", help="For the shash family's skew.")
@click.option("--zero", metavar="TERMS", help='For the log odds of an extra zero, as "1".')
@click.option("--hurdle", is_flag=True, help="For counts: --zero is for any zero.")
@click.option("--one", metavar="TERMS", help="For the log odds of a share of one.")
@click.option(
    "--censored", metavar="COLUMN", help="Says left, none, right or interval in each row."
)
@click.option("--event", metavar="COLUMN", help="1 where the event was seen; 0 if censored.")
@click.option("--entry", metavar="COLUMN", help="The time from which each row was at risk.")
@click.option("--upper", metavar="COLUMN", help="The upper ends of the intervals.")
@click.option("--cluster", metavar="COLUMN", help="Its equal values mark dependent rows.")
@click.option("--serial", metavar="COLUMN", help="Puts the rows of a series in order.")
@click.option("--neighbours", metavar="FILE", help="For areal(g): two columns of areas that touch.")
@click.option("--select", is_flag=True, help="Let each term shrink to nothing.")
@click.option("--interactions", is_flag=True, help="Find the pairs of terms that interact.")
@flags.choice_option("--missing", ["raise", "drop"], "What to do with incomplete rows.")
@click.option(
    "--normal-gamma",
    type=float,
    nargs=4,
    metavar="MEAN PRECISION D ETA",
    help="The conjugate prior, which --method exact needs.",
)
@flags.choice_option("--method", ["auto", *METHODS])
@click.option("--draws", type=int, default=1000, help="Draws to keep in each of four chains.")
@click.option("--tune", type=int, default=500, help="Tuning draws in each chain.")
@click.option("--target-accept", type=float, help="For --method nuts.  [default: 0.95]")
@click.option("--seed", type=int, help="Makes the result repeatable.")
@click.option(
    "--plot", type=flags.OUTPUT, metavar="PNG", help="Write the plot here; also PDF or SVG."
)
@click.option("--simultaneous", is_flag=True, help="Plot bands that hold each whole curve.")
@click.option(
    "--out", type=flags.OUTPUT, metavar="NC", help="Save the fit here, for predict and summary."
)
@click.option("--scheduler", metavar="ADDRESS", help="Of the Dask cluster that reads Parquet DATA.")
@flags.parameters_option
@flags.file_options
def fit(data: str, formula: str, plot: Path | None, out: Path | None, **options: Any) -> None:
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
    levels, simultaneous = options.pop("quantile"), options["simultaneous"]
    normal_gamma = options["normal_gamma"]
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
    with progress_bar(True, "Reading"), connected(options["scheduler"]):
        table = _read(data, formula, options, dialect := flags.take_dialect(options))
        options["neighbours"] = options["neighbours"] and read_pairs(options["neighbours"], dialect)
        options["priors"] = normal_gamma and cosreg.NormalGamma(*normal_gamma)
        of_model, of_fit = split_options(options)
        result: cosreg.Fit | cosreg.QuantileFits
        if len(levels) > 1:
            result = cosreg.fit_quantiles(formula, table, levels, **of_model, **of_fit)
        else:
            model = cosreg.Model(formula, table, quantile=(*levels, 0.5)[0], **of_model)
            result = model.fit(**of_fit)
        if out:
            result.save(out)
    print_fit(result, options["parameters"])
    if plot:
        with progress_bar(True, "Plotting"):
            write_plot(lambda: result.plot(simultaneous=simultaneous, **chart), plot)


def _read(data: str, formula: str, options: dict[str, Any], dialect: Dialect) -> Any:
    """The columns that the formulas and the options name. Those of labels stay text."""
    formulas = " + ".join(filter(None, (formula, *map(options.get, FURTHER))))
    named = {option: options[option] for option in PER_ROW.split() if options.get(option)}
    marks = {named.pop(option) for option in ("cluster", "censored") if option in named}
    numbers = set(named.values())
    used, names = mentions(formulas), column_names(formulas) | numbers | marks
    labels = (only_as_factor(formulas) | {name for name in marks if not used(name)}) - numbers
    if options["scheduler"] or is_partitioned(data):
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
