"""A predictor's panel: curves along a number, or intervals at the levels of a factor."""

from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.style import colours, paler
from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array, Flags
from cosreg.models.basics.streams import stream_for
from cosreg.models.columns.table import Column
from cosreg.models.likelihood.supports import Times
from cosreg.models.predictor import Predictor
from cosreg.models.terms.autoregression import Autoregression, autoregressions
from cosreg.models.terms.group import Group
from cosreg.models.terms.turning import Turning
from cosreg.plots.axis import MOST_LABELS, bulk, keep_in_view, log_heights
from cosreg.plots.layout import Keys
from cosreg.plots.marks import dodge, draw_curve, draw_fan, draw_intervals, draw_points, fan_shades
from cosreg.plots.view import View
from cosreg.samplers.posterior import Posterior

_MOST_CELLS = 12  # with a band and an entry in the legend
_MOST_GROUPS, _MOST_OUTLINES = 50, 4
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
        if axis.crowded:
            axis.sort(view.heights(self.predictor, view.rows({name: axis.levels})))
        if view.is_fan and self.predictor.parameter == "eta":
            points = self._draw_data(axes, None)
            for k, values in enumerate(varied):
                self._draw_fan(axes, k, values)
        else:
            found = [view.bands(self.predictor, values) for values in varied]
            points = self._draw_data(axes, pd.concat(chain(*found)))
            for k, values in enumerate(varied):
                self._draw_bands(axes, k, values, found[k], looks)
        axis.leave_out_far(axes)
        axis.finish(axes)
        if points:
            self.marks |= keep_in_view([axes], [points])
        if any(lag.column == name for lag in view.design.distributed.values()):
            axes.set_xlabel(f"{axis.label}, held over all its lags")
        if isinstance(view.regression.family.support, Times):  # whose ratios matter
            log_heights(axes)
        elif self.predictor.parameter in ("spread", "zero", "one"):
            axes.set_ylim(0, 1.05 * axes.get_ylim()[1])

    def _draw_bands(
        self,
        axes: Any,
        k: int,
        varied: dict[str, Any],
        bands: list[pd.DataFrame],
        looks: list[dict[str, Any]],
    ) -> None:
        """Each fit's, for the k-th cell."""
        axis, count = self.axis, len(self.cells)
        crowded = len(axis.levels) * count * len(looks) > MOST_LABELS
        for index, (band, look) in enumerate(zip(bands, looks, strict=True)):
            x = axis.place(varied[self.column.name])
            colour = self.shades[k] if self.by else look["color"]
            if axis.stepped:
                x = x + 0.7 * (dodge(k, count) + 0.7 / count * dodge(index, len(looks)))
                draw_intervals(axes, x, band, colour, look["marker"], crowded)
            else:
                thin: dict[str, Any] = {"alpha": 0, "linewidth": 0.9} if self.many else {}
                thin |= {"linewidth": 0.8} if self._states and len(x) > 150 else {}
                draw_curve(axes, x, band, colour, linestyle=look["linestyle"], **thin)
                self._mark_turns(axes, self.view.fits[index], varied, band, colour)

    def _draw_fan(self, axes: Any, k: int, varied: dict[str, Any]) -> None:
        """The fans of several cells would hide one another, so they get their outlines alone."""
        view, axis, colour = self.view, self.axis, self.shades[k]
        x, curves = axis.place(varied[self.column.name]), view.curves(view.rows(varied))
        levels = [fit.regression.family.constant for fit in view.fits]
        if axis.stepped:  # a level is a short stretch of each curve
            ends = 0.7 * dodge(k + np.array([-0.45, 0.45, np.nan]), len(self.cells))
            x, curves = np.add.outer(x, ends).ravel(), curves.repeat(3, axis=1)
        line = {"color": "black", "linewidth": 1.4}
        self.marks[view.regression.family.describe()] = line
        if self.by and not axis.stepped:
            line, outer = {"color": colour, "linewidth": 1.7}, {"linewidth": 0.8, "linestyle": "--"}
            if len(self.cells) <= _MOST_OUTLINES:
                axes.plot(x, curves[[0, -1]].T, color=colour, **outer)
                self.marks[f"{levels[0]:g} and {levels[-1]:g}"] = {"color": "black", **outer}
        else:
            draw_fan(axes, x, curves, colour, 1.5 if axis.stepped else 0.5)  # over jitter, not data
            shades = fan_shades(len(curves), colour)
            for j in range(0, len(shades), -(-len(shades) // 5)):
                look = {"color": shades[j], "linewidth": 8, "solid_capstyle": "butt"}
                self.marks.setdefault(f"{levels[j]:g} to {levels[-1 - j]:g}", look)
        axes.plot(x, curves[view.fits.index(view.central)], **line)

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

    def _draw_data(self, axes: Any, bands: pd.DataFrame | None) -> tuple[Any, Array] | None:
        """The responses, which it gives, or a rug if they have no place; and any groups' lines."""
        view, axis, points = self.view, self.axis, None
        x, member = axis.place(axis.x[view.shown]), self.member[view.shown]
        grouping = {} if axis.stepped else self._grouping_with_slopes()
        unobserved = view.central.specification.options.get("unobserved")
        drawn = view.regression.family.support.drawn and not unobserved
        if self.predictor.parameter == "eta" and drawn:
            kept = {self.column.name: axis.x} | self.by | grouping
            y = view.responses({name: values[view.shown] for name, values in kept.items()})
            shades, grey, areas = self.shades, "0.35", view.areas / (1 + view.is_fan)
            if axis.stepped:
                if bands is not None and _swamps(y, bands):
                    axes.set_title("points left out, to show the intervals", fontsize="small")
                    return None
                jitter = stream_for("jitter").uniform(-0.35, 0.35, len(y))
                x = x + 0.7 * dodge(member + jitter, len(self.cells))
                if not view.is_fan:  # which lies over them
                    shades, grey, areas = list(map(paler, shades)), "0.7", areas / 2
            colour = [shades[k] for k in member] if self.by else grey
            self.marks |= draw_points(axes, x, y, view.sides, colour, areas, view.outlying)
            points = x, y
        elif not axis.stepped:
            rug = {"transform": axes.get_xaxis_transform(), "rasterized": True}
            axes.plot(x, np.full(len(x), 0.015), "|", color="0.35", alpha=0.3, **rug)
        if grouping:
            self._draw_groups(axes, grouping)
        return points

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
    reach = np.ptp(bulk(y))
    return bool(length < _LEAST_INTERVAL * reach and 2 * span < reach)
