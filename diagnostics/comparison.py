"""Running several methods on one model, to see whether they agree and how fast each is."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.style import Figure, colours, literal, new_figure
from cosreg.models.basics.arrays import Draws
from cosreg.models.basics.errors import InputError, listing
from cosreg.models.regression import Regression
from cosreg.samplers.methods.dispatch import sample_posteriors
from cosreg.samplers.planning.obstacles import choose_method, obstacle
from cosreg.samplers.runtime.mixing import convergence_table
from cosreg.samplers.runtime.monitored import monitored
from cosreg.samplers.runtime.progress import progress_bar
from cosreg.samplers.runtime.sample import Run, Sample, elements
from cosreg.samplers.specification import specification_of

_KEY = (
    'Against "{}": the largest gap in a mean, in posterior sds (gap_sd) and in Monte Carlo\n'
    "standard errors (gap_z), and the median ratio of the sds (sd_ratio)."
)
_MOST_PLOTTED = 50
_METHODS = ("gibbs", "nuts", "vb", "textbook", "meanfield", "steps", "exact")
_COLOURS = dict(zip(_METHODS, colours(7), strict=True))  # the same, whichever others are shown
_DOTS = {"marker": "o", "markersize": 3.5, "linestyle": ""}
_USUAL = ("textbook", "gibbs", "nuts", "vb")
_REFUSAL = "compare_samplers takes a cosreg.Model or a pm.Model, and a list of methods."


@dataclass(frozen=True, repr=False)
class SamplerComparison:
    """`table` has a row for each method; `quantities` one for each method and quantity.

    Gaps are from the posterior means of the `reference`, the exact method with the most effective
    draws: `gap_sd` in posterior standard deviations, `gap_z` in Monte Carlo standard errors.
    `sd_ratio` compares the posterior standard deviations. `table` has the worst sizes and gaps,
    the median ratio, and the number of NUTS's `divergences`.
    """

    table: pd.DataFrame
    quantities: pd.DataFrame
    reference: str

    def __repr__(self) -> str:
        return f"{self.table.round(3).to_string()}\n{_KEY.format(self.reference)}"

    def _repr_html_(self) -> str:
        return f"{self.table.round(3).to_html()}<p>{_KEY.format(self.reference)}</p>"

    def plot(self) -> Figure:
        """Each method's posterior means, and its effective size in all and per second.

        Of more than 50 quantities, it shows those with the least effective size under any method.
        """
        from matplotlib.ticker import LogLocator

        least = self.quantities["ess_bulk"].groupby("quantity", sort=False).min()
        names = list(least.index[least.rank(method="first", na_option="bottom") <= _MOST_PLOTTED])
        sd = self.quantities.loc[self.reference].loc[names, "sd"]
        figure, (agreement, size, speed) = new_figure(3, height=max(3.5, 1.3 + 0.19 * len(names)))
        for index, method in enumerate(self.table.index):
            found = self.quantities.loc[method].loc[names]
            place = np.arange(len(names)) + 0.6 * ((index + 0.5) / len(self.table) - 0.5)
            style = {"color": _COLOURS.get(method, "0.45"), **_DOTS}
            error = 2 * found["mcse"] / sd
            agreement.errorbar(
                found["gap_sd"], place, xerr=error, elinewidth=1, label=method, **style
            )
            size.plot(found["ess_bulk"], place, **style)
            speed.plot(found["ess_bulk"] / self.table.loc[method, "seconds"], place, **style)
        agreement.axvline(0, color="0.6", linewidth=0.8, zorder=0)
        agreement.set_xlabel(f"mean less that of {self.reference}, in sds (± 2 errors)")
        size.set(xscale="log", xlabel="effective size")
        speed.set(xscale="log", xlabel="effective size a second")
        for axes in (size, speed):
            low, high = axes.get_xlim()
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
            axes.xaxis.set_major_formatter("{x:,g}")
            axes.xaxis.set_minor_formatter("" if high > 3 * low else "{x:,g}")
        for axes in (agreement, size, speed):
            labels = [literal(name) if axes is agreement else "" for name in names]
            axes.set_yticks(range(len(names)), labels, fontsize=8)
            axes.set_ylim(len(names) - 0.5, -0.5)
        if len(names) < len(least):
            figure.supxlabel(f"The {len(names)} slowest of {len(least)} quantities", fontsize=9)
        figure.legend(loc="outside upper center", ncols=len(self.table), frameon=False)
        return figure


def compare_samplers(
    model: Any,
    methods: Sequence[str] = _USUAL,
    *,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    seed: int | None = None,
    var_names: str | Sequence[str] | None = None,
) -> SamplerComparison:
    """Fit a `Model` or a `pm.Model` by each method, on one core, and compare the results.

    For a `Model` the methods are by default those of "textbook", "gibbs", "nuts" and "vb" that can
    fit it. The quantities are beta, the smoothness, the scale, and the curve at each term's
    deciles.

    For a `pm.Model` they are by default "steps", which is `gibbs_steps`, and "nuts", with its
    default settings and by nutpie if that is installed; "textbook" may be asked for too. The
    quantities are all elements of the free variables.

    `var_names` chooses other quantities: any variables, deterministic ones too. For a `Model` it
    also takes the names in `Fit.monitored`, and a term such as "s(x)" for its deciles.

    Times are processor times that include tuning and leave out compilation.
    """
    if isinstance(methods, str) or not methods:
        raise InputError(_REFUSAL)
    run = Run(draws, tune, chains, cores=1, seed=seed)
    runs = _runs_of_graph if hasattr(model, "free_RVs") else _runs_of_formula
    names = [var_names] if isinstance(var_names, str) else var_names
    if names is not None and not (len(names) and all(isinstance(name, str) for name in names)):
        raise InputError(f"var_names must be one name or a list of names; got {var_names!r}.")
    tables, samples, summary = {}, {}, {}
    for method, sample, values in runs(model, methods, run, names):
        table = convergence_table(values)
        table["mean"] = [value.mean() for value in values.values()]
        table["sd"] = [value.std() for value in values.values()]
        table["mcse"] = table["sd"] / np.sqrt(table["ess_bulk"])
        if sample.notes.get("independent"):
            table["r_hat"] = np.nan
        tables[method], samples[method] = table, sample

    exact = [method for method, sample in samples.items() if "elbo" not in sample.notes]
    reference = max(exact or tables, key=lambda method: tables[method]["ess_bulk"].min())
    base = tables[reference]
    for method, table in tables.items():
        table["gap_sd"] = (table["mean"] - base["mean"]) / base["sd"]
        table["sd_ratio"] = table["sd"] / base["sd"]
        table["gap_z"] = (table["mean"] - base["mean"]) / np.hypot(table["mcse"], base["mcse"])
        summary[method] = {
            "seconds": samples[method].seconds,
            "ess_bulk": table["ess_bulk"].min(),
            "ess_tail": table["ess_tail"].min(),
            "ess_per_second": table["ess_bulk"].min() / samples[method].seconds,
            "r_hat": table["r_hat"].max(),
            "divergences": int(np.sum(samples[method].statistics.get("diverging", 0))),
            "gap_sd": table["gap_sd"].abs().max(),
            "sd_ratio": table["sd_ratio"].median(),
            "gap_z": table["gap_z"].abs().max(),
        }
    quantities = pd.concat(tables, names=["method", "quantity"])
    by_method = pd.DataFrame.from_dict(summary, orient="index").rename_axis("method")
    return SamplerComparison(by_method, quantities, reference)


def _runs_of_formula(
    model: Any, methods: Sequence[str], run: Run, names: Sequence[str] | None
) -> Iterator[tuple[str, Sample, Draws]]:
    specification = specification_of(model, _REFUSAL)
    regression = specification.regression
    if methods is _USUAL:
        methods = [method for method in methods if not obstacle(regression, method)] or ["auto"]
    sizes = {name: len(labels) for name, labels in regression.coordinates.items()}
    shapes = {name: [sizes[dim] for dim in dims] for name, dims in regression.variables.items()}
    _check_names(names, _by_name(regression, {k: np.ones((1, 1, *s)) for k, s in shapes.items()}))
    for method in dict.fromkeys(choose_method(regression, method) for method in methods):
        with progress_bar(run.progressbar, f"Fitting by {method}"):
            sample = sample_posteriors([specification], method, run)[0].sample
        if names is None:
            yield method, sample, monitored(regression, sample.draws)
        else:
            known = _by_name(regression, sample.draws)
            yield method, sample, {k: v for name in names for k, v in known[name].items()}


def _by_name(regression: Regression, draws: Draws) -> dict[str, Draws]:
    """The quantities that a name stands for. A term's label stands for its deciles."""
    found, watched = {}, monitored(regression, draws)
    for name, dimensions in regression.variables.items():
        found[name] = elements(name, draws[name], map(regression.coordinates.get, dimensions))
    for whole in *(term.label for term in regression.terms), *regression.derived(draws["beta"]):
        starts = f"{whole} at ", f"{whole}["
        found[whole] = {label: v for label, v in watched.items() if label.startswith(starts)}
    return found | {label: {label: values} for label, values in watched.items()}


def _runs_of_graph(
    model: Any, methods: Sequence[str], run: Run, names: Sequence[str] | None
) -> Iterator[tuple[str, Sample, Draws]]:
    from cosreg.samplers.pymc.own_model import check_method, sample_own

    methods = ("steps", "nuts") if methods is _USUAL else methods
    _check_names(names, [variable.name for variable in (*model.free_RVs, *model.deterministics)])
    for method in methods:
        check_method(model, method)
    for method in dict.fromkeys(methods):
        sample = sample_own(model, method, run, names or [rv.name for rv in model.free_RVs])
        yield method, sample, sample.draws


def _check_names(names: Sequence[str] | None, known: Collection[str]) -> None:
    for name in names or ():
        if name not in known:
            raise InputError(f"var_names has {name!r}, but the model has {listing(known, 20)}.")
