"""The picture of a fit: a panel for each predictor, with the others held at typical values."""

from collections.abc import Sequence
from functools import cached_property
from importlib import import_module
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.style import colours, literal, new_figure
from cosreg.models import robust
from cosreg.models.arrays import Array
from cosreg.models.data.bars import is_grouping
from cosreg.models.data.expressions import aliases_in
from cosreg.models.data.table import Column
from cosreg.models.new_rows import NewRows
from cosreg.models.terms.group import POPULATION, Group
from cosreg.models.terms.smooth import Smooth
from cosreg.models.terms.surface import Surface
from cosreg.models.terms.turning import Turning
from cosreg.results.outliers import outlier_table
from cosreg.results.predictions import bands, simultaneous_bands
from cosreg.samplers.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_GRID, _MAP = 250, 80
_MOST_LABELS = 30
_MOST_POINTS = 20_000
_CENSORING = (0, "o", ""), (-1, "v", "censored: lies below"), (1, "^", "censored: lies above")
_STYLES = (("-", "o"), ("--", "s"), (":", "^"), ("-.", "D"), ((0, (7, 2, 1, 2, 1, 2)), "v"))


def plot_fits(fits: Sequence[Posterior], prob: float, simultaneous: bool = False) -> "Figure":
    """One or several fits of the same formula to the same rows."""
    view = View(fits, prob, simultaneous)
    surfaces = [term for term in view.central.regression.terms if isinstance(term, Surface)]
    surfaces = [term for term in surfaces if len(view.columns_of(term)) == 2]
    figure, panels = new_figure(max(len(view.varied), 1) + len(surfaces))
    for axes, term in zip(panels, surfaces, strict=False):
        view.draw_map(axes, term)
    columns: Sequence[Column | None] = view.varied
    for axes, column in zip(panels[len(surfaces) :], columns or [None], strict=True):
        view.draw(axes, column)
    regression = view.central.regression
    label = regression.family.label(regression.response)
    if len(view.columns) > 1:
        label += " (others held typical)"
    figure.supylabel(literal(label), fontsize="medium")
    subject = "Posterior mean"
    if view.split and len(fits) == 1:
        subject = f"Fitted {regression.family.describe()}"
    band = "simultaneous band" if simultaneous else "band"
    add_legend(figure, view.legend_keys(), f"{subject} and {100 * prob:g}% {band}")
    return figure


def add_legend(figure: "Figure", keys: dict[str, dict[str, Any]], title: str) -> None:
    """Above the panels, in as many columns as fit; the figure grows by its further rows."""
    from matplotlib.lines import Line2D

    width, height = figure.get_size_inches()
    entry = 0.65 + 0.075 * max(map(len, keys))  # inches
    columns = int(np.clip(width // entry, 1, len(keys)))
    figure.set_size_inches(width, height + 0.18 * ((len(keys) - 1) // columns))
    figure.legend(
        [Line2D([], [], linewidth=1.7, markersize=5, **look) for look in keys.values()],
        list(map(literal, keys)),
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        title=literal(title),
        fontsize="small",
        title_fontsize="small",
        handlelength=2.6,
    )


class View:
    def __init__(self, fits: Sequence[Posterior], prob: float, simultaneous: bool) -> None:
        self.fits, self.prob = fits, prob
        self.band = simultaneous_bands if simultaneous else bands
        self.central = min(fits, key=lambda fit: abs(fit.regression.family.constant - 0.5))
        design, frame = self.central.design, self.central.specification.frame
        self.columns = {column.name: column for column in design.predictor_columns}
        formula, offsets = design.formula, self.central.regression.predictors[0].offsets
        used = [own for own in self.central.regression.covariates.inputs if own not in offsets]
        used += [term.input for term in self.central.regression.terms] + [
            str(own.linear) for own in (formula, *formula.further.values())
        ]
        used = [own for own in used if not (is_grouping(own) and ":" in own)]
        names = {design.columns[alias].name for alias in aliases_in(" ".join(used))}
        self.varied = [column for name, column in self.columns.items() if name in names]
        """A column that is only in an offset, or only an inner grouping, gets no panel."""
        self.values = {name: column.numbers(frame[name]) for name, column in self.columns.items()}
        self.typical = {name: self._typical(name) for name in self.columns}
        count = len(frame)
        self.shown = np.sort(np.random.default_rng(0).permutation(count)[:_MOST_POINTS])
        self.sides = self.central.regression.marks.get("censored", np.zeros(count))
        self.split = any(map(self._splitting_factor, self.columns))
        # Where colours stand for a factor's levels, dashes and markers stand for the fits.
        self.colours = ["black"] * len(fits) if self.split else colours(len(fits))
        self.keys: dict[str, dict[str, Any]] = {}
        self.curved = self.marked = False
        table = outlier_table(self.central)
        self.outlying = (
            np.zeros(0, dtype=bool) if table is None else table["outlier"].to_numpy()[self.shown]
        )

    def draw(self, axes: Any, column: Column | None) -> None:
        if column is None:
            self._draw_levels(
                axes, Column("", "factor", ("",)), np.zeros(len(self.central.regression.y))
            )
        elif column.kind == "factor" or len(np.unique(self.values[column.name])) <= 2:
            self._draw_levels(axes, column, self.values[column.name])
        else:
            self._draw_curves(axes, column, self.values[column.name])
        zone = f" ({column.zone})" if column and column.zone else ""
        axes.set_xlabel(literal(column.name + zone if column else ""))

    def columns_of(self, term: Surface) -> list[Column]:
        design = self.central.design
        aliases = aliases_in(" ".join(side.input for side in term.sides))
        return [
            self.columns[name] for name in dict.fromkeys(design.columns[a].name for a in aliases)
        ]

    def draw_map(self, axes: Any, term: Surface) -> None:
        """Contours of the central fit, left blank where the data is far."""
        regression, columns = self.central.regression, self.columns_of(term)
        data = [self.values[column.name] for column in columns]
        grid = np.meshgrid(*(np.linspace(x.min(), x.max(), _MAP) for x in data))
        varied = {column.name: own.ravel() for column, own in zip(columns, grid, strict=True)}
        title = regression.family.describe()
        if term.by and term.by.level is not None:
            varied[self.central.design.columns[term.by.input].name] = np.full(
                _MAP**2, term.by.level
            )
            title += f", {term.by.label}"
        rows = self._rows(varied)
        height = regression.family.estimate(self.central.mean_parameters(rows))
        height[rows.complete[term.far(rows.covariates.inputs, regression.covariates.inputs)]] = (
            np.nan
        )
        places = [
            column.restore(own)
            for column, own in zip(columns, (grid[0][0], grid[1][:, 0]), strict=True)
        ]
        filled = axes.contourf(*places, height.reshape(_MAP, _MAP), 12, cmap="viridis")
        axes.figure.colorbar(filled, ax=axes)
        shown = self.shown[term.multiplier(regression.covariates.inputs)[self.shown] != 0]
        points = [column.restore(x[shown]) for column, x in zip(columns, data, strict=True)]
        size = np.interp(np.log10(len(shown)), [2, 4], [5, 0.3])
        axes.scatter(*points, s=size, color="black", alpha=0.4, linewidths=0, rasterized=True)
        axes.set(xlabel=literal(columns[0].name), ylabel=literal(columns[1].name))
        axes.set_title(literal(title), fontsize="small")
        for axis, column in zip("xy", columns, strict=True):
            if column.kind == "number":
                axes.locator_params(axis, nbins=5)

    def _draw_levels(self, axes: Any, column: Column, x: Array) -> None:
        levels, self.marked = np.unique(x), True
        bands = self._bands({column.name: levels})
        many = len(levels) > _MOST_LABELS
        place = (
            np.argsort(np.argsort(bands[0]["estimate"].to_numpy()))
            if many
            else np.arange(len(levels))
        )
        jitter = np.random.default_rng(1).uniform(-0.2, 0.2, len(self.shown))
        self._scatter(axes, place[np.searchsorted(levels, x[self.shown])] + jitter, [column.name])
        for index, (band, colour) in enumerate(zip(bands, self.colours, strict=True)):
            axes.vlines(place, band["lower"], band["upper"], color=colour, alpha=0.4 if many else 1)
            marker, size = self._style(index)[1], 2 if many else 4
            axes.plot(place, band["estimate"], marker, markersize=size, color=colour)
        labels = [] if many else [literal(column.spell(level)) for level in levels]
        slant = {"rotation": 35, "ha": "right"} if sum(map(len, labels)) > 36 else {}
        axes.set_xticks(range(len(labels)), labels, **slant)
        axes.set_xlim(-0.6, len(levels) - 0.4)

    def _draw_curves(self, axes: Any, column: Column, x: Array) -> None:
        by, self.curved = self._splitting_factor(column.name), True
        names = [column.name, *([by.name] if by else [])]
        levels = np.unique(self.values[by.name]) if by else np.zeros(1)
        member = (
            np.searchsorted(levels, self.values[by.name]) if by else np.zeros(len(x), dtype=int)
        )
        shades = colours(len(levels)) if by else self.colours
        self._scatter(
            axes,
            column.restore(x[self.shown]),
            names,
            [shades[k] for k in member[self.shown]] if by else "0.35",
        )
        for k, level in enumerate(levels):
            grid = self._grid(x[member == k])
            varied = dict(zip(names, [grid, np.full(len(grid), level)], strict=False))
            for index, band in enumerate(self._bands(varied)):
                colour, place = shades[k if by else index], column.restore(grid)
                axes.fill_between(
                    place, band["lower"], band["upper"], color=colour, alpha=0.2, linewidth=0
                )
                axes.plot(
                    place,
                    band["estimate"],
                    linestyle=self._style(index)[0],
                    linewidth=1.7,
                    color=colour,
                )
                self._mark_turns(axes, self.fits[index], column, varied, band, colour)
            if by:
                self.keys[f"{by.name} = {by.spell(level)}"] = {"color": shades[k]}
        self._mark_dates(axes, column, x)

    @staticmethod
    def _mark_dates(axes: Any, column: Column, x: Array) -> None:
        if column.kind == "date":
            dates: Any = import_module("matplotlib.dates")
            zone = column.restore(x[:1]).tz
            locator = dates.AutoDateLocator(zone, minticks=3, maxticks=7)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))

    def _mark_turns(
        self,
        axes: Any,
        fit: Posterior,
        column: Column,
        varied: dict[str, Array],
        band: pd.DataFrame,
        colour: Any,
    ) -> None:
        """Each omega on the curve, with its interval as a level bar."""
        look = {"marker": "D", "markerfacecolor": "white"}
        for term in fit.regression.terms:
            if not isinstance(term, Turning):
                continue
            inputs, grid = self._rows(varied).covariates.inputs, varied[column.name]
            x = inputs[term.input]  # perhaps a function of the column, which must be undone
            way = 1 if x[-1] > x[0] else -1
            if x[-1] == x[0] or (way * np.diff(x) < 0).any() or not term.multiplier(inputs).any():
                continue
            omega, tail = fit.draws[term.omega_name], (1 - self.prob) / 2
            marks = np.append(omega.mean(), np.quantile(omega, [tail, 1 - tail]))
            at = np.interp(marks, x[::way], grid[::way])
            height = np.full(3, np.interp(at[0], grid, band["estimate"]))
            axes.plot(column.restore(at[1:]), height[1:], "|-", color="black", linewidth=1)
            axes.plot(column.restore(at[:1]), height[:1], color=colour, markersize=5, **look)
            self.keys[term.landmark] = {"color": "black" if self.split else colour, **look}

    def _style(self, index: int) -> tuple[Any, str]:
        """A fit's dashes and marker."""
        return _STYLES[index % len(_STYLES) if self.split else 0]

    def legend_keys(self) -> dict[str, dict[str, Any]]:
        """The look of each entry: the fits, then whatever the panels have added."""
        keys = {}
        if len(self.fits) > 1 or not self.split:
            for index, fit in enumerate(self.fits):
                dashes, marker = self._style(index)
                keys[fit.regression.family.describe()] = {
                    "color": self.colours[index],
                    "linestyle": dashes if self.curved else "none",
                    "marker": marker if self.marked else "none",
                }
        return keys | self.keys

    def _splitting_factor(self, name: str) -> Column | None:
        """The factor by whose levels a smooth of this column differs."""
        design = self.central.design
        for term in self.central.regression.terms:
            own = [design.columns[alias].name for alias in aliases_in(term.input)]
            if isinstance(term, Smooth) and term.by and term.by.level is not None and name in own:
                return self.columns[design.columns[term.by.input].name]
        return None

    def _typical(self, name: str) -> float:
        """A factor's most common level; otherwise a median that occurs in the data."""
        x, weights = self.values[name], self.central.regression.weights
        if self.columns[name].kind == "factor":
            return float(np.bincount(x.astype(int), weights).argmax())
        return float(x[np.abs(x - robust.median(x, weights)).argmin()])

    @staticmethod
    def _grid(x: Array, count: int = _GRID) -> Array:
        """Even in x and in its ranks, so that a crowded corner is drawn in detail too."""
        shares = np.linspace(0, 1, count // 2)
        return np.union1d(np.linspace(x.min(), x.max(), count), np.quantile(x, shares))

    def _rows(self, varied: dict[str, Array]) -> NewRows:
        """These values, with the other predictors typical and other group effects left out."""
        count = len(next(iter(varied.values())))
        columns = {
            name: column.restore(varied.get(name, np.full(count, self.typical[name])))
            for name, column in self.columns.items()
        }
        rows = self.central.rows(pd.DataFrame(columns, index=range(count)))
        for term in self.central.regression.terms:
            if (
                isinstance(term, Group)
                and self.central.design.formula.spell(term.input) not in varied
            ):
                rows.covariates.inputs[term.input] = np.full(count, float(POPULATION))
        return rows

    def _bands(self, varied: dict[str, Array]) -> list[pd.DataFrame]:
        """Each fit's band, with the estimates sorted so that quantiles do not cross."""
        rows = self._rows(varied)
        found = [self.band(fit, rows, self.prob) for fit in self.fits]
        estimates = np.sort([band["estimate"] for band in found], axis=0)
        return [band.assign(estimate=own) for band, own in zip(found, estimates, strict=True)]

    def _curves(self, rows: NewRows) -> Array:
        """The fitted values, fits by rows, in rising order."""
        return np.sort([fit.mean_eta(rows) for fit in self.fits], axis=0)

    @cached_property
    def _curves_at_points(self) -> Array:
        return self._curves(NewRows.of(self.central.regression.covariates.take(self.shown)))

    def _scatter(self, axes: Any, x: Any, names: list[str], colour: Any = "0.35") -> None:
        """The response, less what the predictors not named add beyond their typical values."""
        regression = self.central.regression
        y = regression.family.shown(regression.y, regression.row_scale)[self.shown]
        if len(self.columns) > len(names):
            held = self._rows({name: self.values[name][self.shown] for name in names})
            y = regression.family.carry(y, self._curves_at_points, self._curves(held))
        size = self._draw_points(axes, x, y, self.sides[self.shown], colour)
        if self.outlying.any():
            marked = x[self.outlying], y[self.outlying]
            shade = "black" if self.split else colours(2)[1]
            ring = {"color": shade, "linestyle": "none", "marker": "o", "fillstyle": "none"}
            axes.plot(*marked, **ring, markersize=1.6 * size**0.5, markeredgewidth=size / 14)
            self.keys["outlier"] = ring

    def _draw_points(
        self, axes: Any, x: Any, y: Array, sides: Array, colour: Any, shrink: float = 1.0
    ) -> float:
        """The data, fainter where there is much of it. Returns the points' area.

        A censored row is a triangle that points towards its true value.
        """
        size, alpha = (np.interp(np.log10(len(y)), [2, 4], ends) for ends in ([14, 3], [0.7, 0.2]))
        look = {"alpha": alpha, "linewidths": 0, "rasterized": len(y) > 2000}
        for side, marker, label in _CENSORING:
            if not (own := sides == side).any():
                continue
            shade = colour if isinstance(colour, str) else list(compress(colour, own))
            if side:
                key = "black" if self.split else colours(3)[2]
                shade = shade if self.split and not isinstance(colour, str) else key
                self.keys[label] = {"color": key, "linestyle": "none", "marker": marker}
            area = shrink * size * (1.8 if side else 1)
            axes.scatter(x[own], y[own], s=area, color=shade, marker=marker, **look)
        return float(shrink * size)
