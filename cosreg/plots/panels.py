"""A predictor's panel: curves along a number, or intervals at the levels of a factor."""

from typing import Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.style import colours, paler
from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.streams import stream_for
from cosreg.models.columns.table import Column
from cosreg.models.predictor import Predictor
from cosreg.models.terms.group import Group
from cosreg.models.terms.turning import Turning
from cosreg.plots.layout import MOST_LABELS, Keys, axis_label, tick_levels, tick_values
from cosreg.plots.points import draw_points, ring_outliers
from cosreg.plots.view import View, cells_of, grid_over
from cosreg.samplers.posterior import Posterior

_MOST_CELLS = 12  # with a band and an entry in the legend
_MOST_GROUPS = 50
_LEAST_INTERVAL = 0.04  # as a share of the panel's height
STYLES = (("-", "o"), ("--", "s"), (":", "^"), ("-.", "D"), ((0, (7, 2, 1, 2, 1, 2)), "v"))


def fit_looks(count: int, split: bool) -> list[dict[str, Any]]:
    """Where colours stand for a factor's levels, dashes and markers stand for the fits."""
    styles = [STYLES[index % len(STYLES) if split else 0] for index in range(count)]
    return [
        {"color": "black" if split else colour, "linestyle": dashes, "marker": marker}
        for colour, (dashes, marker) in zip(colours(count), styles, strict=True)
    ]


class Panel:
    """One column's. It is split into cells by the columns that interact with that one."""

    def __init__(self, view: View, predictor: Predictor, column: Column | None) -> None:
        self.view, self.predictor = view, predictor
        self.column = column or Column("", "factor", ("",))
        name, observed = self.column.name, not view.central.specification.options.get("unobserved")
        self.of_response = predictor.parameter == "eta" and observed
        self.name = predictor.prefix + name
        self.x = view.values[name] if column else np.zeros(len(view.regression.y))
        self.stepped = not column or view.has_levels(name)
        self.by = self._splitting_values()
        self.cells, self.member = cells_of(self.by, len(self.x))
        self.shades = colours(len(self.cells))
        self.marks: Keys = {}

    @property
    def shows(self) -> list[str]:
        return [self.column.name, *self.by]

    @property
    def label(self) -> str:
        return self.view.label(self.predictor)

    @property
    def keys(self) -> Keys:
        """The legend of its cells."""
        if not self.by:
            return {}
        if len(self.cells) > _MOST_CELLS:
            return {f"each {' and '.join(self.by)}": {"color": self.shades[len(self.cells) // 2]}}
        columns = self.view.columns
        return {
            ", ".join(f"{k} = {columns[k].spell(v)}" for k, v in cell.items()): {"color": shade}
            for cell, shade in zip(self.cells, self.shades, strict=True)
        }

    def draw(self, axes: Any, looks: list[dict[str, Any]]) -> None:
        axes.set_xlabel(axis_label(self.column))
        (self._draw_levels if self.stepped else self._draw_curves)(axes, looks)
        if self.predictor.parameter in ("spread", "zero"):
            axes.set_ylim(0, 1.05 * axes.get_ylim()[1])

    def _splitting_values(self) -> dict[str, Array]:
        """Each row's level of the factors that interact, or else the nearest of three values."""
        view, by = self.view, dict[str, Array]()
        partners = view.partners(self.predictor, self.column.name)
        for name in filter(view.has_levels, partners):
            more = by | {name: view.values[name]}
            if len(cells_of(more, len(self.x))[0]) <= _MOST_CELLS or not (by or self.stepped):
                by = more
        numbers = [name for name in partners if not view.has_levels(name)]
        if numbers and not (by or self.stepped):
            z = view.values[numbers[0]]
            marks = robust.quantiles(z, view.weights, [0.1, 0.5, 0.9])
            marks = marks if marks[0] < marks[-1] else np.array([z.min(), z.max()])
            marks = view.rounded(numbers[0], marks)
            by = {numbers[0]: marks[np.abs(z[:, None] - marks).argmin(axis=1)]}
        return by

    def _responses(self, *also: str) -> Array:
        kept = {self.column.name: self.x} | self.by | {k: self.view.values[k] for k in also}
        return self.view.responses({k: x[self.view.shown] for k, x in kept.items()})

    def _scatter(self, axes: Any, x: Any, y: Array, grey: str) -> None:
        view = self.view
        shades = list(map(paler, self.shades)) if self.stepped else self.shades
        shade = [shades[k] for k in self.member[view.shown]] if self.by else grey
        areas = view.areas[view.shown] * (0.5 if self.stepped else 1)
        self.marks |= draw_points(axes, x, y, view.sides[view.shown], shade, areas)
        self.marks |= ring_outliers(axes, x, y, view.outlying, "black")

    def _draw_levels(self, axes: Any, looks: list[dict[str, Any]]) -> None:
        view, levels = self.view, np.unique(self.x)
        seen = [np.unique(self.x[self.member == k]) for k in range(len(self.cells))]
        found = [
            view.bands(self.predictor, {self.column.name: at} | cell)
            for at, cell in zip(seen, self.cells, strict=True)
        ]
        place, many = np.arange(len(levels)), len(levels) > MOST_LABELS
        if many:
            heights = view.heights(self.predictor, view.rows({self.column.name: levels}))
            place = np.argsort(np.argsort(heights))
            axes.set_xlabel(f"{axis_label(self.column)} ({len(levels):,} levels, in rising order)")
        room = 0.7 / len(self.cells)
        centres = room * (np.arange(len(self.cells)) + 0.5) - 0.35
        if self.of_response:
            y = self._responses()
            if _swamps(y, pd.concat([band for bands in found for band in bands])):
                axes.set_title("points left out, to show the intervals", fontsize="small")
            else:
                x = place[np.searchsorted(levels, self.x)] + centres[self.member]
                jitter = room * stream_for("jitter").uniform(-0.35, 0.35, len(y))
                self._scatter(axes, x[view.shown] + jitter, y, "0.7")
        crowded = len(levels) * len(self.cells) * len(looks) > MOST_LABELS
        for k, bands in enumerate(found):
            for index, (band, look) in enumerate(zip(bands, looks, strict=True)):
                x = place[np.searchsorted(levels, seen[k])] + centres[k]
                x += 0.7 * room * ((index + 0.5) / len(looks) - 0.5)
                colour = self.shades[k] if self.by else look["color"]
                draw_intervals(axes, x, band, colour, look["marker"], crowded)
        tick_levels(axes, self.column, levels)
        axes.set_xlim(-0.6, len(levels) - 0.4)

    def _draw_curves(self, axes: Any, looks: list[dict[str, Any]]) -> None:
        view, column = self.view, self.column
        x, grouping = column.restore(self.x[view.shown]), self._grouping_with_slopes()
        if self.of_response:
            self._scatter(axes, x, self._responses(*grouping), "0.35")
        else:
            rug = {"transform": axes.get_xaxis_transform(), "rasterized": True}
            axes.plot(x, np.full(len(x), 0.015), "|", color="0.35", alpha=0.3, **rug)
        if grouping:
            self._draw_groups(axes, grouping)
        many = len(self.cells) > _MOST_CELLS
        for k, cell in enumerate(self.cells):
            grid = grid_over(self.x[self.member == k], 40 if many else 250)
            varied, place = {column.name: grid} | cell, column.restore(grid)
            found = view.bands(self.predictor, varied)
            for fit, band, look in zip(view.fits, found, looks, strict=True):
                colour = self.shades[k] if self.by else look["color"]
                if not many:
                    ends = band["lower"], band["upper"]
                    axes.fill_between(place, *ends, color=colour, alpha=0.2, linewidth=0)
                line = {"linestyle": look["linestyle"], "linewidth": 0.9 if many else 1.7}
                axes.plot(place, band["estimate"], color=colour, **line)
                self._mark_turns(axes, fit, varied, band, colour)
        tick_values(axes, column, self.x)

    def _grouping_with_slopes(self) -> list[str]:
        """The columns of the finest grouping whose groups have their own slopes along this one."""
        view = self.view
        terms = [
            term
            for term in self.predictor.terms
            if isinstance(term, Group)
            and term.slope
            and self.column.name in view.names_in(term.slope.input)
        ]
        return view.names_in(max(terms, key=lambda t: len(t.groups)).input) if terms else []

    def _draw_groups(self, axes: Any, grouping: list[str]) -> None:
        """A thin line for each group, or for a sample of them, of the central fit."""
        view = self.view
        by = self.by | {name: view.values[name] for name in grouping}
        cells, member = cells_of(by, len(self.x))
        chosen = stream_for("groups shown").permutation(len(cells))[:_MOST_GROUPS]
        ranges = [self.x[member == k] for k in chosen]
        grid = np.array([np.linspace(x.min(), x.max(), 30) for x in ranges])
        varied = {name: np.repeat([cells[k][name] for k in chosen], 30) for name in by}
        heights = view.heights(self.predictor, view.rows(varied | {self.column.name: grid.ravel()}))
        look = {"color": "0.55", "linewidth": 0.6}
        for x, y in zip(grid, heights.reshape(grid.shape), strict=True):
            axes.plot(self.column.restore(x), y, zorder=0.9, **look)
        label = ("each " if len(chosen) == len(cells) else "a sample of ") + ":".join(grouping)
        label += f" ({view.regression.family.describe()})" if len(view.fits) > 1 else ""
        self.marks[label] = look

    def _mark_turns(
        self, axes: Any, fit: Posterior, varied: dict[str, Any], band: pd.DataFrame, colour: Any
    ) -> None:
        """Each omega on the curve, with its interval as a level bar."""
        look, column = {"marker": "D", "markerfacecolor": "white"}, self.column
        for term in fit.regression.terms:
            if not isinstance(term, Turning):
                continue
            if fit.regression.predictor_of(term).parameter != self.predictor.parameter:
                continue
            inputs, grid = self.view.rows(varied).covariates.inputs, varied[column.name]
            x = inputs[term.input]  # perhaps a function of the column, which must be undone
            way = 1 if x[-1] > x[0] else -1
            if x[-1] == x[0] or (way * np.diff(x) < 0).any() or not term.multiplier(inputs).any():
                continue
            omega, tail = fit.draws[term.omega_name], (1 - self.view.prob) / 2
            marks = np.append(omega.mean(), np.quantile(omega, [tail, 1 - tail]))
            at = np.interp(marks, x[::way], grid[::way])
            height = np.full(3, np.interp(at[0], grid, band["estimate"]))
            axes.plot(column.restore(at[1:]), height[1:], "|-", color="black", linewidth=1)
            axes.plot(column.restore(at[:1]), height[:1], color=colour, markersize=5, **look)
            edge = colour if len(self.cells) == len(self.view.fits) == 1 else "black"
            self.marks[term.landmark] = {"color": "black", "markeredgecolor": edge, **look}


def _swamps(y: Array, bands: pd.DataFrame) -> bool:
    """Whether the intervals would be too short to see among the data, and much longer without."""
    length = (bands["upper"] - bands["lower"]).median()
    span = bands["upper"].max() - bands["lower"].min()
    return bool(length < _LEAST_INTERVAL * np.ptp(y) and 2 * span < np.ptp(y))


def draw_intervals(
    axes: Any, x: Array, band: pd.DataFrame, colour: Any, marker: str, crowded: bool
) -> None:
    """With caps that reach beyond the marker, so that a short interval still shows."""
    look = {"color": colour, "zorder": 3}
    axes.vlines(x, band["lower"], band["upper"], linewidth=0.8 if crowded else 2, **look)
    if not crowded:
        for end in band["lower"], band["upper"]:
            axes.scatter(x, end, s=110, marker="_", linewidths=1.5, **look)
    face = {"markersize": 2} if crowded else {"markersize": 4.5, "markerfacecolor": "white"}
    axes.plot(x, band["estimate"], marker, **face, **look)
