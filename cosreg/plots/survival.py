"""A fit's survival curve over Kaplan and Meier's, for each level of the first factor."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.style import colours, literal
from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.streams import representative_rows
from cosreg.models.likelihood.censoring import life_table
from cosreg.plots.layout import Keys, add_panel_legend
from cosreg.plots.marks import draw_curve
from cosreg.plots.view import View
from cosreg.results.predictions import summarise_pieces
from cosreg.results.terms import some_draws

_MOST_LEVELS, _TIMES, _ROWS = 4, 50, 100


class Survival:
    def __init__(self, view: View) -> None:
        self.view, self.predictor = view, view.regression.predictors[0]
        self.name, self.shows = "survival", list(view.columns)
        few = (k for k, x in view.values.items() if len(np.unique(x)) <= _MOST_LEVELS)
        self.by = {name: view.values[name] for name in [*filter(view.has_levels, few)][:1]}

    def draw(self, axes: Any) -> None:
        view, (cells, member), keys = self.view, self.view.cells(self.by), Keys()
        for k, (cell, colour) in enumerate(zip(cells, colours(len(cells)), strict=True)):
            own = view.regression.take(rows := np.flatnonzero(member == k))
            times, events, at_risk = life_table(
                own.middles, own.open_sides <= 0, own.entry, own.weights
            )
            start = 0 if own.entry is None else max(own.entry.min(), 0)
            steps = np.cumprod(np.r_[1, 1 - events / at_risk, 1])
            axes.step(np.r_[start, times, own.middles.max()], steps, "0.15", where="post", lw=0.7)
            grid = np.linspace(start, own.middles.max(), _TIMES)
            draw_curve(axes, grid, self._band(rows, grid), colour)
            keys[", ".join(view.spell(cell)) or "fitted"] = {"color": colour}
        add_panel_legend(axes, keys | {"Kaplan-Meier": {"color": "0.15", "linewidth": 0.7}})
        axes.set(xlabel=literal(view.regression.response), ylabel="survival", ylim=(0, 1.02))

    def _band(self, rows: Indices, grid: Array) -> pd.DataFrame:
        """From the mean hazard of the rows at risk, which is what Kaplan-Meier estimates."""
        view, draws = self.view, some_draws(self.view.central)
        own, curves = view.regression.take(rows), [np.ones(len(draws["beta"]))]
        for start, stop in pairwise(grid):
            at_risk = np.flatnonzero((own.middles > start) & (own.marks.get("entry", 0) < stop))
            some, weights = representative_rows(own.weights[at_risk], _ROWS)
            noise = own.family.noise(own.parameters(own.covariates.take(at_risk[some]), draws))
            kept = weights @ np.exp(noise.logsf(stop) - noise.logsf(start))
            curves.append(curves[-1] * (kept / weights.sum() if len(at_risk) else 1))
        given = view.prob, view.simultaneous
        found = summarise_pieces(lambda: [np.array(curves)], *given, always_mean=True)
        return pd.DataFrame(found, columns=["estimate", "lower", "upper"])
