"""An ordinal response's panel: the levels' probabilities, stacked."""

from functools import partial
from typing import Any

import numpy as np

from cosreg.models.likelihood.family import Parameters
from cosreg.models.likelihood.supports import Ranks
from cosreg.plots.layout import Keys
from cosreg.plots.panels import Panel
from cosreg.results.predictions import summarise_rows


def stacked_if_ordinal(panel: Panel) -> Panel:
    """Several cells, or many groups, have no room for stacks, and show the mean rank instead."""
    ordinal = isinstance(panel.view.regression.family.support, Ranks)
    if not ordinal or panel.by or panel.axis.crowded or panel.predictor.parameter != "eta":
        return panel
    stack = Stack(panel.view, panel.predictor, panel.column)
    stack.label = "probability"
    return stack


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
