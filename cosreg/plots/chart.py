"""The centile chart: labelled curves over the data, with a panel for each level of a factor."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from cosreg.diagnostics.style import Figure, colours, literal, new_figure
from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.streams import stream_for
from cosreg.models.columns.table import Column
from cosreg.models.likelihood.family import Parameters
from cosreg.models.new_rows import NewRows
from cosreg.models.terms.group import Group
from cosreg.plots.layout import Keys, add_heading, axis_label, tick_levels, tick_values
from cosreg.plots.points import draw_points
from cosreg.plots.view import View, cells_of, grid_over
from cosreg.results.centiles import Centiles
from cosreg.samplers.posterior import Posterior

_MOST_PANELS = 6  # along one predictor
_GRID, _MOST_DRAWS = 100, 1000
_LABEL_GAP = 0.16  # inches


def plot_centiles(
    posterior: Posterior, levels: list[float], prob: float, simultaneous: bool
) -> Figure:
    chart = _Chart(posterior, levels, prob, simultaneous)
    panels = list(itertools.product(chart.along, chart.cells()))
    figure, found = new_figure(len(panels), height=5.6 if len(panels) <= 2 else None)
    if len(panels) <= 2:
        figure.set_figwidth(2.6 + 4.4 * len(panels))
    first: dict[str, Any] = {}
    for axes, (column, cell) in zip(found, panels, strict=True):
        if (leader := first.setdefault(column.name if column else "", axes)) is not axes:
            axes.sharey(leader)
        chart.draw_panel(axes, column, cell)
    for axes, ends in zip(found, chart.ends, strict=True):
        _label_curves(axes, levels, ends)
    held = len(chart.columns) > 1 + len(chart.factors) or np.ptp(posterior.regression.row_scale)
    name = chart.centiles.name
    figure.supylabel(literal(name + (" (others held typical)" if held else "")), fontsize="medium")
    bands = "simultaneous bands" if simultaneous else "bands"
    title = f"Centiles of {name}, with {100 * prob:g}% {bands}"
    add_heading(figure, title, chart.keys)
    return figure


class _Chart(View):
    def __init__(
        self, posterior: Posterior, levels: list[float], prob: float, simultaneous: bool
    ) -> None:
        super().__init__([posterior], prob, simultaneous)
        self.levels = levels
        self.keys: Keys = {}
        self.centiles = Centiles(_thinned(posterior), "quantiles=")
        scales, weights = self.regression.row_scale, self.regression.weights
        self.row_scale = np.quantile(scales, 0.5, method="inverted_cdf", weights=weights)
        self.ends: list[Array] = []
        spell = self.design.formula.spell
        groups = {spell(term.input) for term in self.regression.terms if isinstance(term, Group)}
        varied = self.varied(*posterior.regression.predictors)
        fixed = [column for column in varied if column.name not in groups]
        curved = [column for column in fixed if not self.has_levels(column.name)]
        self.along: list[Column | None] = [*(curved or fixed[:1])] or [None]
        self.factors: list[Column] = []
        for column in fixed:
            if column not in self.along:
                self.factors.append(column)
                if len(self.cells()) > _MOST_PANELS:
                    self.factors.pop()

    def cells(self) -> list[dict[str, float]]:
        """The factors' combinations that occur in the data."""
        return cells_of({column.name: self.values[column.name] for column in self.factors}, 0)[0]

    def draw_panel(self, axes: Any, column: Column | None, cell: dict[str, float]) -> None:
        count = len(self.central.regression.y)
        member = np.ones(count, dtype=bool)
        for name, level in cell.items():
            member &= self.values[name] == level
        x = self.values[column.name] if column else np.zeros(count)
        column, shown = column or Column("", "factor", ("",)), self.shown[member[self.shown]]
        stepped = column.kind == "factor" or len(np.unique(x)) <= 2
        grid = np.unique(x[member]) if stepped else grid_over(x[member], _GRID)
        if stepped:  # a level is a short stretch of each curve
            place = (np.arange(len(grid))[:, None] + [-0.35, 0.35, np.nan]).ravel()
            jitter = stream_for("jitter").uniform(-0.3, 0.3, len(shown))
            points = np.searchsorted(grid, x[shown]) + jitter
            tick_levels(axes, column, grid)
            grid = np.repeat(grid, 3)
        else:
            place, points = column.restore(grid), column.restore(x[shown])
            axes.margins(x=0)
        if len(shown):
            y = self._carried(shown, self.rows({column.name: x[shown]} | cell), 1 + len(cell))
            sides = -self.sides[shown] if self.centiles.reversed else self.sides[shown]
            y = self.centiles.in_own_units(y)
            self.keys |= draw_points(axes, points, y, sides, "0.45", 0.7 * self.areas[shown])
        rows, colour, ends = self.rows({column.name: grid} | cell), colours(1)[0], []
        for level in self.levels:
            scale = np.full(len(grid), self.row_scale)
            band = self.centiles.bands(rows, scale, level, self.prob, self.simultaneous)
            lower, upper = band["lower"], band["upper"]
            axes.fill_between(place, lower, upper, color=colour, alpha=0.15, linewidth=0)
            axes.plot(place, band["estimate"], color=colour, linewidth=2 if level == 0.5 else 1.1)
            ends.append(band["estimate"].iloc[-1])
        self.ends.append(np.array(ends))
        if not stepped:
            tick_values(axes, column, x)
        axes.minorticks_on()
        if (levels := self.centiles.levels) is not None:
            places = self.centiles.in_own_units(np.arange(1.0, len(levels) + 1))
            axes.set_yticks(places, [literal(str(level)) for level in levels])
            axes.set_yticks([], minor=True)
        axes.tick_params("x", which="minor", bottom=not stepped)
        axes.set_axisbelow(True)
        for which, shade in ("major", "0.8"), ("minor", "0.93"):
            axes.grid(which=which, axis="y" if stepped else "both", color=shade, linewidth=0.5)
        axes.set_xlabel(axis_label(column))
        title = (f"{name} = {self.columns[name].spell(level)}" for name, level in cell.items())
        axes.set_title(literal(", ".join(title)), fontsize="medium")

    def _carried(self, shown: Indices, held: NewRows, drawn_columns: int) -> Array:
        """Each response, moved to the same centile of the row that the panel describes."""
        regression = self.central.regression
        y, row_scale = regression.y[shown], regression.row_scale[shown]
        if len(self.columns) <= drawn_columns and not np.ptp(regression.row_scale):
            return y
        fitted = NewRows.of(regression.covariates.take(shown))
        old = regression.family.noise(self._mean_parameters(fitted, row_scale))
        new = regression.family.noise(self._mean_parameters(held, self.row_scale))
        place = (old.cdf(regression.family.support.before(y)) + old.cdf(y)) / 2
        return np.asarray(new.ppf(np.clip(place, 1e-15, 1 - 1e-15)))

    def _mean_parameters(self, rows: NewRows, row_scale: Any) -> Parameters:
        scale = self.central.regression.likelihood_scale(self.central.draws).mean()
        return self.central.mean_parameters(rows) | {"scale": scale, "row_scale": row_scale}


def _thinned(posterior: Posterior) -> Posterior:
    """The eye cannot tell more draws from these, and some families' quantiles are slow."""
    step = -(-posterior.size // _MOST_DRAWS)
    draws = {name: values[:, ::step] for name, values in posterior.sample.draws.items()}
    return replace(posterior, sample=replace(posterior.sample, draws=draws))


def _label_curves(axes: Any, levels: list[float], ends: Array) -> None:
    """In the right margin, level with each curve's end, or as near to it as the labels fit."""
    from scipy.optimize import isotonic_regression

    low, high = axes.get_ylim()
    gaps = _LABEL_GAP * np.arange(len(levels)) / _height(axes)
    heights = isotonic_regression((ends - low) / (high - low) - gaps).x + gaps
    heights -= min(heights[0] - 0.001, 0) + max(heights[-1] - 0.999, 0)
    for level, height in zip(levels, heights, strict=True):
        look = {"color": colours(1)[0], "weight": "bold" if level == 0.5 else "normal"}
        # In the data's units, so that a label stays with its curve if the limits are changed.
        axes.annotate(
            _ordinal(level),
            (0.999, low + height * (high - low)),
            (4, 0),
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            annotation_clip=True,
            va="center",
            size=8,
            **look,
        )


def _height(axes: Any) -> float:
    """In inches, with the panel's margins."""
    return float(axes.figure.get_figheight() / axes.get_gridspec().nrows)


def _ordinal(level: float) -> str:
    number = f"{100 * level:.10g}"
    suffix = {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")
    return number + ("th" if number[-2:-1] == "1" else suffix)
