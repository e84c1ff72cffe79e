"""The check of a fitted quantile: does the right share of points lie below it, everywhere?"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.observed.bins import bins_of
from cosreg.diagnostics.observed.observations import checked_rows, new_observations
from cosreg.diagnostics.style import Figure, colours, literal, new_figure
from cosreg.models.basics.errors import InputError, check_count
from cosreg.models.families.quantile import Quantile
from cosreg.samplers.posterior import posterior_of

_MOST_LEVELS = 30


@dataclass(frozen=True, repr=False)
class QuantileCheck:
    """`table` gives the `share` of rows below the fit, overall and in bins of each predictor.

    For the true quantile it would lie between `lower` and `upper` 19 times in 20.
    """

    quantile: float
    table: pd.DataFrame

    def __repr__(self) -> str:
        return f"Share of rows below the {self.quantile:g} quantile\n{self.table.round(3)}"

    def plot(self) -> Figure:
        """The shares against the range that chance allows; a panel for each predictor."""
        parts = list(self.table.groupby(level="predictor", sort=False))
        figure, panels = new_figure(max(len(parts) - 1, 1))
        for axes, (name, part) in zip(panels, parts[1:] or parts, strict=True):
            place = np.arange(len(part))
            outside = ~part["share"].between(part["lower"], part["upper"])
            axes.bar(place, part["upper"] - part["lower"], 0.9, part["lower"], color="0.9")
            axes.axhline(self.quantile, color="0.4", linewidth=0.8)
            shades = [colours(2)[flag] for flag in outside]
            axes.scatter(place, part["share"], c=shades, zorder=3, clip_on=False)
            labels = [literal(label) for label in part.index.get_level_values("bin")]
            axes.set_xticks(place, labels, rotation=35, ha="right", fontsize="small")
            axes.set_xlabel(literal(name))
            axes.use_sticky_edges = False
        figure.supylabel("share below the fit", fontsize="medium")
        overall = self.table["share"].iloc[0]
        title = f"{overall:.1%} of rows lie below the {self.quantile:g} quantile"
        figure.suptitle(title, fontsize="medium")
        figure.supxlabel("grey: the range that chance allows, 95%", fontsize="small")
        return figure


def check_quantile(fit: Any, data: Any = None, *, bins: int = 6) -> QuantileCheck:
    """Check a quantile `Fit` on its own rows or, more strictly, on held-out `data`."""
    from scipy.stats import binom

    refusal = "check_quantile takes one Fit of the quantile family, such as fits[0.9]."
    posterior = posterior_of(fit, refusal)
    if not isinstance(family := posterior.regression.family, Quantile):
        raise InputError(refusal)
    design, level = posterior.design, family.quantile
    table, weights = posterior.specification.frame, posterior.regression.weights
    if data is not None:
        posterior.regression.require_loss("A check on new rows")
        table, weights = new_observations(posterior, data)
    eta = posterior.mean_eta(posterior.rows(frame := checked_rows(posterior, table)))
    below = 1.0 * (design.evaluate(design.formula.response, frame) <= eta)
    if posterior.regression.is_redistributed:
        below = posterior.regression.share_below(eta[:, None])[:, 0]

    parts = bins_of(design, frame, weights, check_count("bins", bins, 1), _MOST_LEVELS)
    counts = np.array([weights[rows].sum() for rows in parts.values()])
    whole = np.ceil(counts)
    if posterior.regression.dependence:  # then a heavy row is one chance, and not several
        whole = np.rint(counts**2 / [np.sum(weights[rows] ** 2) for rows in parts.values()])
    lower, upper = binom.interval(0.95, whole, level)
    shares = [np.average(below[rows], weights=weights[rows]) for rows in parts.values()]
    index = pd.MultiIndex.from_tuples(parts, names=["predictor", "bin"])
    columns = {"rows": counts, "share": shares, "lower": lower / whole, "upper": upper / whole}
    return QuantileCheck(level, pd.DataFrame(columns, index))
