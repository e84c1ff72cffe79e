"""Running several methods on one model, to see whether they agree and how fast each is."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.style import literal, new_figure
from cosreg.models.errors import InputError
from cosreg.samplers.methods import choose_method, run_method
from cosreg.samplers.mixing import convergence_table
from cosreg.samplers.monitored import monitored
from cosreg.samplers.sample import Run
from cosreg.samplers.specification import specification_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class SamplerComparison:
    """`table` has a row for each method; `quantities` one for each method and quantity.

    Gaps are from the posterior means of the `reference`, the exact method with the most effective
    draws: `gap_sd` in posterior standard deviations, `gap_z` in Monte Carlo standard errors.
    `sd_ratio` compares the posterior standard deviations. `table` has the worst sizes and gaps,
    and the median ratio.
    """

    table: pd.DataFrame
    quantities: pd.DataFrame
    reference: str

    def __repr__(self) -> str:
        return f"{self.table.round(3)}\nGaps are from {self.reference}."

    def _repr_html_(self) -> str:
        return f"{self.table.round(3).to_html()}<p>Gaps are from {self.reference}.</p>"

    def plot(self) -> "Figure":
        """Each method's posterior means, and its effective size in all and per second."""
        names = list(self.quantities.loc[self.reference].index)
        figure, (agreement, size, speed) = new_figure(3, height=max(3.5, 1.3 + 0.19 * len(names)))
        for index, method in enumerate(self.table.index):
            own = self.quantities.loc[method]
            place = np.arange(len(names)) + 0.6 * ((index + 0.5) / len(self.table) - 0.5)
            style = {"color": f"C{index}", "marker": "o", "markersize": 3.5, "linestyle": ""}
            error = 2 * own["mcse"] / self.quantities.loc[self.reference, "sd"]
            agreement.errorbar(
                own["gap_sd"], place, xerr=error, elinewidth=1, label=method, **style
            )
            size.plot(own["ess_bulk"], place, **style)
            speed.plot(own["ess_bulk"] / self.table.loc[method, "seconds"], place, **style)
        agreement.axvline(0, color="0.6", linewidth=0.8, zorder=0)
        agreement.set_xlabel(f"mean less {self.reference}'s, in sds (± 2 errors)")
        size.set(xscale="log", xlabel="effective size")
        speed.set(xscale="log", xlabel="effective size a second")
        for axes in (agreement, size, speed):
            labels = [literal(name) if axes is agreement else "" for name in names]
            axes.set_yticks(range(len(names)), labels, fontsize=8)
            axes.set_ylim(len(names) - 0.5, -0.5)
        figure.legend(loc="outside upper center", ncols=len(self.table), frameon=False)
        return figure


def compare_samplers(
    model: Any,
    methods: Sequence[str] = ("textbook", "gibbs", "nuts", "vb"),
    *,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    seed: int | None = None,
) -> SamplerComparison:
    """Fit a `Model` by each method, on one core, and compare the results.

    The quantities are beta, the smoothness, the scale, and the curve at each term's deciles.
    Times include tuning and leave out compilation.
    """
    refusal = "compare_samplers takes a cosreg.Model and a list of methods."
    if isinstance(methods, str) or not methods:
        raise InputError(refusal)
    regression = specification_of(model, refusal).regression
    run = Run(draws, tune, chains, cores=1, seed=seed)
    tables, seconds, approximate = {}, {}, set()
    for method in [choose_method(regression, method) for method in methods]:
        sample = run_method(regression, method, run)
        values = monitored(regression, sample.draws)
        table = convergence_table(values)
        table["mean"] = [value.mean() for value in values.values()]
        table["sd"] = [value.std() for value in values.values()]
        table["mcse"] = table["sd"] / np.sqrt(table["ess_bulk"])
        if sample.notes.get("independent"):
            table["r_hat"] = np.nan
        if "elbo" in sample.notes:
            approximate.add(method)
        tables[method], seconds[method] = table, sample.seconds

    reference = max(
        tables, key=lambda name: (name not in approximate, tables[name]["ess_bulk"].min())
    )
    base = tables[reference]
    for table in tables.values():
        table["gap_sd"] = (table["mean"] - base["mean"]) / base["sd"]
        table["sd_ratio"] = table["sd"] / base["sd"]
        table["gap_z"] = (table["mean"] - base["mean"]) / np.hypot(table["mcse"], base["mcse"])
    summary = {
        method: {
            "seconds": seconds[method],
            "ess_bulk": table["ess_bulk"].min(),
            "ess_tail": table["ess_tail"].min(),
            "ess_per_second": table["ess_bulk"].min() / seconds[method],
            "r_hat": table["r_hat"].max(),
            "gap_sd": table["gap_sd"].abs().max(),
            "sd_ratio": table["sd_ratio"].median(),
            "gap_z": table["gap_z"].abs().max(),
        }
        for method, table in tables.items()
    }
    quantities = pd.concat(tables, names=["method", "quantity"])
    return SamplerComparison(pd.DataFrame(summary).T.rename_axis("method"), quantities, reference)
