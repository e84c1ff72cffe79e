"""Panels of the probabilities of a response's levels, which are stacked if they have an order."""

from functools import partial
from typing import Any

import numpy as np

from cosreg.diagnostics.style import colours
from cosreg.models.columns.table import Column
from cosreg.models.likelihood.family import Parameters
from cosreg.models.likelihood.supports import Classes, Ranks
from cosreg.models.predictor import Predictor
from cosreg.plots.layout import Keys
from cosreg.plots.marks import dodge, draw_curve, draw_intervals
from cosreg.plots.panels import Panel
from cosreg.plots.view import View
from cosreg.results.predictions import summarise_rows
from cosreg.results.probabilities import level_bands

_MOST_BANDS = 8


def with_levels(view: View, predictor: Predictor, column: Column) -> list[Panel]:
    """Several cells, or many groups, leave no room for all levels in one panel.

    Ordered levels then show their mean rank, and classes get a panel each.
    """
    panel, support = Panel(view, predictor, column), view.regression.family.support
    if not isinstance(support, Ranks) or panel.by or panel.axis.crowded:
        return [panel]
    if predictor.parameter != "eta":
        return [panel] * (predictor.title is None)
    whole = (Curves if isinstance(support, Classes) else Stack)(view, predictor, column)
    whole.name, whole.label = column.name, "probability"
    return [whole]


class Curves(Panel):
    """Each class's chance, with its band."""

    @property
    def keys(self) -> Keys:
        first, *others = (str(own.title) for own in self.view.regression.classes)
        names = [f"{self.view.regression.response} = {first}", *others]
        return {k: {"color": shade} for k, shade in zip(names, colours(len(names)), strict=True)}

    def draw(self, axes: Any, looks: list[dict[str, Any]]) -> None:
        view, axis, count = self.view, self.axis, len(self.keys)
        rows = view.rows({self.column.name: (grid := axis.grid(80))})
        found = level_bands(view.central, rows, view.prob, view.simultaneous)
        for k, look in enumerate(self.keys.values()):
            x, band, many = axis.place(grid), found.iloc[k::count], count > _MOST_BANDS
            if axis.stepped:
                draw_intervals(axes, x + 0.7 * dodge(k, count), band, look["color"], "o", many)
            else:
                draw_curve(axes, x, band, look["color"], 0.05 if many else 0.2)
        self._draw_data(axes, None)
        axes.set_ylim(0, min(axes.get_ylim()[1], 1))
        axis.finish(axes)


class Stack(Panel):
    """Each boundary is the chance of that level or a lower one, and has its band."""

    @property
    def keys(self) -> Keys:
        from matplotlib import colormaps

        support = self.view.regression.family.support
        assert isinstance(support, Ranks)
        shades = colormaps["viridis"](np.linspace(0.25, 1, len(support.levels)))
        looks = ({"color": tuple(0.7 * shade + 0.3), "linewidth": 8} for shade in shades)
        names = [f"{self.view.regression.response} = {support.levels[0]}", *support.levels[1:]]
        return dict(zip(names, looks, strict=True))

    def draw(self, axes: Any, looks: list[dict[str, Any]]) -> None:
        view, axis, family = self.view, self.axis, self.view.regression.family
        grid = axis.grid(80)
        rows, place, below = view.rows({self.column.name: grid}), axis.place(grid), 0 * grid

        def chance(rank: int, at: Parameters) -> Any:
            return family.noise(at).cdf(rank)

        for rank, look in enumerate(self.keys.values(), 1):
            given = rows, partial(chance, rank), view.prob, view.simultaneous
            top, lower, upper = summarise_rows(view.central, *given, always_mean=True).T
            if axis.stepped:
                axes.bar(place, top - below, 0.7, below, color=look["color"])
                axes.vlines(place + 0.06 * (-1) ** rank, lower, upper, color="0.15", zorder=3)
            else:
                axes.fill_between(place, below, top, color=look["color"], linewidth=0)
                axes.fill_between(place, lower, upper, color="k", alpha=0.13, linewidth=0, zorder=2)
                axes.plot(place, top, color="0.15", linewidth=float(rank < len(self.keys)))
            below = top
        axes.set(ylim=(0, 1), xmargin=0)
        axis.finish(axes)
