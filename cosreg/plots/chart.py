"""The centile chart: labelled curves over the data, with a panel for each level of a factor."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from cosreg.diagnostics.style import Figure, colours, literal, new_figure
from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.errors import warning_once
from cosreg.models.basics.streams import stream_for
from cosreg.models.columns.table import Column
from cosreg.models.new_rows import NewRows
from cosreg.models.terms.random_effects import groupings_of
from cosreg.plots.axis import NO_COLUMN, keep_in_view
from cosreg.plots.layout import Keys, add_heading
from cosreg.plots.marks import draw_curve, draw_points
from cosreg.plots.view import View
from cosreg.results.centiles import Centiles
from cosreg.results.terms import some_draws
from cosreg.samplers.posterior import Posterior
from cosreg.samplers.runtime.sample import Sample

_MOST_PANELS = 6  # along one predictor
_LABEL_GAP = 0.16  # inches
_COLOUR = colours(1)[0]


@warning_once()
def plot_centiles(
    posterior: Posterior, levels: list[float], prob: float, simultaneous: bool
) -> Figure:
    chart = _Chart(posterior, levels, prob, simultaneous)
    panels = list(itertools.product(chart.along, range(len(chart.panel_cells))))
    figure, found = new_figure(len(panels), height=5.6 if len(panels) <= 2 else None)
    if len(panels) <= 2:
        figure.set_figwidth(2.6 + 4.4 * len(panels))
    points = []
    for index, (column, k) in enumerate(panels):
        if k:
            found[index].sharey(found[index - k])
        points.append(chart.draw_panel(found[index], column, k))
        if k == len(chart.panel_cells) - 1:
            chart.keys |= keep_in_view(found[index - k : index + 1], points[-1 - k :])
    for axes in found:
        _label_curves(axes, levels)
    name, held = chart.centiles.name, " (others held typical)" if chart.holds else ""
    figure.supylabel(literal(name + held), fontsize="medium")
    bands = "simultaneous bands" if simultaneous else "bands"
    add_heading(figure, f"Centiles of {name}, with {100 * prob:g}% {bands}", chart.keys)
    return figure


class _Chart(View):
    def __init__(
        self, fit: Posterior, levels: list[float], prob: float, simultaneous: bool
    ) -> None:
        super().__init__([fit], prob, simultaneous)
        self.levels, self.keys = levels, Keys()
        # The eye cannot tell more draws from these, and some families' quantiles are slow.
        sample = Sample({name: values[None] for name, values in some_draws(fit).items()}, 0.0)
        self.centiles = Centiles(replace(fit, sample=sample), "quantiles=")
        scales, weights = self.regression.row_scale, self.regression.weights
        self.row_scale = np.quantile(scales, 0.5, method="inverted_cdf", weights=weights)
        spell, factors = self.design.formula.spell, dict[str, Array]()
        groups = set(map(spell, groupings_of(self.regression.terms)))
        fixed = [c for c in self.varied(*self.regression.predictors) if c.name not in groups]
        self.along = [c for c in fixed if not self.has_levels(c.name)] or fixed[:1] or [NO_COLUMN]
        for name in (column.name for column in fixed if column not in self.along):
            if len(self.cells(more := factors | {name: self.values[name]})[0]) <= _MOST_PANELS:
                factors = more
        self.panel_cells, self.member = self.cells(factors)
        self.holds = len(self.columns) > 1 + len(factors) or np.ptp(scales) > 0

    def draw_panel(self, axes: Any, column: Column, k: int) -> tuple[Any, Array]:
        """Gives its points."""
        cell, inside = self.panel_cells[k], self.member[self.shown] == k
        axis, x = self.axis(column, self.member == k), self.axis(column).x[self.shown[inside]]
        grid = axis.grid(100)
        place, points, y = axis.place(grid), axis.place(x), np.zeros(0)
        if axis.stepped:  # a level is a short stretch of each curve
            place, grid = np.add.outer(place, [-0.35, 0.35, np.nan]).ravel(), grid.repeat(3)
            points = points + stream_for("jitter").uniform(-0.3, 0.3, len(x))
        if len(x):
            y = self._carried(self.shown[inside], self.rows({column.name: x} | cell))
            sides = -self.sides[inside] if self.centiles.reversed else self.sides[inside]
            y, areas = self.centiles.in_own_units(y), 0.7 * self.areas[inside]
            self.keys |= draw_points(axes, points, y, sides, "0.45", areas, np.zeros(0, bool))
        rows, scale = self.rows({column.name: grid} | cell), np.full(len(grid), self.row_scale)
        for level in self.levels:
            band = self.centiles.bands(rows, scale, level, self.prob, self.simultaneous)
            draw_curve(axes, place, band, _COLOUR, 0.15, linewidth=2 if level == 0.5 else 1.1)
        axes.set(xmargin=0, axisbelow=True)
        axis.leave_out_far(axes)
        axis.finish(axes)
        axes.minorticks_on()
        if (levels := self.centiles.levels) is not None:
            places = self.centiles.in_own_units(np.arange(1.0, len(levels) + 1))
            axes.set_yticks(places, list(map(literal, levels)))
            axes.set_yticks([], minor=True)
        axes.tick_params("x", which="minor", bottom=not axis.stepped)
        for which, shade in ("major", "0.8"), ("minor", "0.93"):
            axes.grid(which=which, axis="y" if axis.stepped else "both", color=shade, linewidth=0.5)
        axes.set_title(literal(", ".join(self.spell(cell))), fontsize="medium")
        return points, y

    def _carried(self, shown: Indices, held: NewRows) -> Array:
        """Each response, moved to the same centile of the row that the panel describes."""
        own, family = self.regression.take(shown), self.regression.family
        if not self.holds:
            return own.y
        fitted = NewRows.of(own.covariates)
        old = family.noise(self.mean_parameters(fitted) | {"row_scale": own.row_scale})
        new = family.noise(self.mean_parameters(held) | {"row_scale": self.row_scale})
        place = (old.cdf(family.support.before(own.y)) + old.cdf(own.y)) / 2
        return np.asarray(new.ppf(np.clip(place, 1e-15, 1 - 1e-15)))


def _label_curves(axes: Any, levels: list[float]) -> None:
    """In the right margin, level with each curve's end, or as near to it as the labels fit."""
    from scipy.optimize import isotonic_regression

    low, high = axes.get_ylim()
    curves = {p: _finite(line.get_xydata()) for p, line in zip(levels, axes.lines, strict=True)}
    if not (levels := [p for p in levels if curves[p].size]):  # a follow-up may reach none
        return
    ends = np.array([np.interp(axes.get_xlim()[1], *curves[p]) for p in levels])
    inches = axes.figure.get_figheight() / axes.get_gridspec().nrows
    gaps = _LABEL_GAP * np.arange(len(levels)) / inches
    heights = isotonic_regression((ends - low) / (high - low) - gaps).x + gaps
    heights -= min(heights[0] - 0.001, 0) + max(heights[-1] - 0.999, 0)
    # In the data's units, so that a label stays with its curve if the limits are changed.
    where = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points", "va": "center"}
    for level, y in zip(levels, low + heights * (high - low), strict=True):
        look = {"color": _COLOUR, "size": 8, "weight": "bold" if level == 0.5 else "normal"}
        axes.annotate(_ordinal(level), (0.999, y), (4, 0), annotation_clip=True, **where, **look)


def _finite(points: Array) -> Array:
    return np.asarray(points[np.isfinite(points).all(axis=1)].T)


def _ordinal(level: float) -> str:
    number = f"{100 * level:.10g}"
    suffix = {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")
    return number + ("th" if number[-2:-1] == "1" else suffix)
