"""A predictor's panel: curves along a number, or intervals at the levels of a factor."""

from itertools import chain, product
from typing import Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.style import colours, paler
from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array, Flags
from cosreg.models.basics.streams import stream_for
from cosreg.models.columns.table import Column
from cosreg.models.predictor import Predictor
from cosreg.models.terms.autoregression import Autoregression, autoregressions
from cosreg.models.terms.group import Group
from cosreg.models.terms.turning import Turning
from cosreg.plots.axis import MOST_LABELS
from cosreg.plots.layout import Keys
from cosreg.plots.marks import dodge, draw_curve, draw_intervals, draw_points
from cosreg.plots.view import View
from cosreg.samplers.posterior import Posterior

_MOST_CELLS = 12  # with a band and an entry in the legend
_MOST_GROUPS = 50
_LEAST_INTERVAL = 0.04  # as a share of the panel's height


class Panel:
    """One column's. It is split into cells by the columns that interact with that one."""

    def __init__(self, view: View, predictor: Predictor, column: Column) -> None:
        self.view, self.predictor, self.column = view, predictor, column
        self.name, self.label = predictor.prefix + column.name, view.label(predictor)
        self.axis = view.axis(column)
        self.by = self._splitting_values()
        self.shows = [column.name, *self.by]
        self.cells, self.member = view.cells(self.by)
        self.shades, self.many = colours(len(self.cells)), len(self.cells) > _MOST_CELLS
        self.marks: Keys = {}

    @property
    def keys(self) -> Keys:
        """The legend of its cells."""
        if self.many:
            return {f"each {' and '.join(self.by)}": {"color": self.shades[len(self.cells) // 2]}}
        cells = zip(self.cells, self.shades, strict=True)
        return {", ".join(self.view.spell(cell)): {"color": shade} for cell, shade in cells if cell}

    def draw(self, axes: Any, looks: list[dict[str, Any]]) -> None:
        """`looks` has one for each fit."""
        view, axis, name, count = self.view, self.axis, self.column.name, len(self.cells)
        grids = [self._grid(40 if self.many else 250, self.member == k) for k in range(count)]
        varied = [{name: grid} | cell for grid, cell in zip(grids, self.cells, strict=True)]
        found = [view.bands(self.predictor, values) for values in varied]
        if axis.crowded:
            axis.sort(view.heights(self.predictor, view.rows({name: axis.levels})))
        self._draw_data(axes, pd.concat(chain(*found)))
        crowded = len(axis.levels) * count * len(looks) > MOST_LABELS
        for k, (index, look) in product(range(count), enumerate(looks)):
            x, band = axis.place(grids[k]), found[k][index]
            colour = self.shades[k] if self.by else look["color"]
            if axis.stepped:
                x = x + 0.7 * (dodge(k, count) + 0.7 / count * dodge(index, len(looks)))
                draw_intervals(axes, x, band, colour, look["marker"], crowded)
            else:
                thin: dict[str, Any] = {"alpha": 0, "linewidth": 0.9} if self.many else {}
                thin |= {"linewidth": 0.8} if self._states and len(x) > 150 else {}
                draw_curve(axes, x, band, colour, linestyle=look["linestyle"], **thin)
                self._mark_turns(axes, view.fits[index], varied[k], band, colour)
        axis.finish(axes)
        if any(lag.column == name for lag in view.design.distributed.values()):
            axes.set_xlabel(f"{axis.label}, held over all its lags")
        if self.predictor.parameter in ("spread", "zero"):
            axes.set_ylim(0, 1.05 * axes.get_ylim()[1])

    @property
    def _states(self) -> list[Autoregression]:
        terms = autoregressions(self.predictor.terms)
        return [term for term in terms if self.column.name in self.view.names_in(term.input)]

    def _grid(self, count: int, rows: Flags) -> Array:
        """An autoregression changes at every time, so it is drawn at the fitted ones."""
        if not self._states:
            return self.axis.grid(count, rows)
        times = np.unique(self.axis.x[rows])
        return times[:: 1 + len(times) // (8 * count)]

    def _splitting_values(self) -> dict[str, Array]:
        """Each row's level of the factors that interact, or else the nearest of three values."""
        view, by = self.view, dict[str, Array]()
        partners = view.partners(self.predictor, self.column.name)
        for name in filter(view.has_levels, partners):
            more = by | {name: view.values[name]}
            if len(view.cells(more)[0]) <= _MOST_CELLS or not (by or self.axis.stepped):
                by = more
        numbers = [name for name in partners if not view.has_levels(name)]
        if numbers and not (by or self.axis.stepped):
            z = view.values[numbers[0]]
            marks = robust.quantiles(z, view.weights, [0.1, 0.5, 0.9])
            marks = marks if marks[0] < marks[-1] else np.array([z.min(), z.max()])
            marks = view.rounded(numbers[0], marks)
            by = {numbers[0]: marks[np.abs(z[:, None] - marks).argmin(axis=1)]}
        return by

    def _draw_data(self, axes: Any, bands: pd.DataFrame) -> None:
        """The responses where the panel has their scale, or else a rug; and any groups' lines."""
        view, axis = self.view, self.axis
        x, member = axis.place(axis.x[view.shown]), self.member[view.shown]
        grouping = {} if axis.stepped else self._grouping_with_slopes()
        unobserved = view.central.specification.options.get("unobserved")
        if self.predictor.parameter == "eta" and not unobserved:
            kept = {self.column.name: axis.x} | self.by | grouping
            y = view.responses({name: values[view.shown] for name, values in kept.items()})
            shades, grey, areas = self.shades, "0.35", view.areas
            if axis.stepped:
                if _swamps(y, bands):
                    axes.set_title("points left out, to show the intervals", fontsize="small")
                    return
                jitter = stream_for("jitter").uniform(-0.35, 0.35, len(y))
                x = x + 0.7 * dodge(member + jitter, len(self.cells))
                shades, grey, areas = list(map(paler, shades)), "0.7", areas / 2
            colour = [shades[k] for k in member] if self.by else grey
            self.marks |= draw_points(axes, x, y, view.sides, colour, areas, view.outlying)
        elif not axis.stepped:
            rug = {"transform": axes.get_xaxis_transform(), "rasterized": True}
            axes.plot(x, np.full(len(x), 0.015), "|", color="0.35", alpha=0.3, **rug)
        if grouping:
            self._draw_groups(axes, grouping)

    def _grouping_with_slopes(self) -> dict[str, Array]:
        """The columns of the finest grouping whose groups have their own course along this one."""
        view, groups = self.view, [t for t in self.predictor.terms if isinstance(t, Group)]
        for term in sorted(groups, key=lambda term: -len(term.groups)):
            if term.slope and self.column.name in view.names_in(term.slope.input):
                return {name: view.values[name] for name in view.names_in(term.input)}
        series = view.names_in(*(term.series or "" for term in self._states))
        return {name: view.values[name] for name in series[:1]}

    def _draw_groups(self, axes: Any, grouping: dict[str, Array]) -> None:
        """A thin line for each group, or for a sample of them, of the central fit."""
        view, by = self.view, self.by | grouping
        cells, member = view.cells(by)
        chosen = stream_for("groups shown").permutation(len(cells))[:_MOST_GROUPS]
        grid = [self._grid(30, member == k) for k in chosen]
        sizes = list(map(len, grid))
        varied = {name: np.repeat([cells[k][name] for k in chosen], sizes) for name in by}
        heights = view.heights(
            self.predictor, view.rows(varied | {self.column.name: np.hstack(grid)})
        )
        look = {"color": "0.55", "linewidth": 0.6}
        for x, y in zip(grid, np.split(heights, np.cumsum(sizes)[:-1]), strict=True):
            axes.plot(self.column.restore(x), y, zorder=0.9, **look)
        label = ("each " if len(chosen) == len(cells) else "a sample of ") + ":".join(grouping)
        label += f" ({view.regression.family.describe()})" if len(view.fits) > 1 else ""
        self.marks[label] = look

    def _mark_turns(
        self, axes: Any, fit: Posterior, varied: dict[str, Any], band: pd.DataFrame, colour: Any
    ) -> None:
        """Each omega on the curve, with its interval as a level bar."""
        look, column = {"marker": "D", "markerfacecolor": "white"}, self.column
        (predictor,) = (p for p in fit.regression.varying if p.prefix == self.predictor.prefix)
        for term in (term for term in predictor.terms if isinstance(term, Turning)):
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
