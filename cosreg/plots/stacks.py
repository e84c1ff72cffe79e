"""An ordinal response's panel: the levels' probabilities, stacked."""

from typing import Any

import numpy as np

from cosreg.models.likelihood.supports import Ranks
from cosreg.plots.layout import MOST_LABELS, Keys, axis_label, tick_levels, tick_values
from cosreg.plots.panels import Panel
from cosreg.plots.view import grid_over
from cosreg.results.predictions import summarise_rows


def stacked_if_ordinal(panel: Panel) -> Panel:
    """Several cells, or many groups, have no room for stacks, and show the mean rank instead."""
    ordinal = isinstance(panel.view.regression.family.support, Ranks)
    crowded = panel.by or (panel.stepped and len(np.unique(panel.x)) > MOST_LABELS)
    if not ordinal or crowded:
        return panel
    return Stack(panel.view, panel.predictor, panel.column if panel.column.name else None)


class Stack(Panel):
    """Each boundary is the chance of that level or a lower one, and has its band."""

    @property
    def label(self) -> str:
        return "probability"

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
        view, column, family = self.view, self.column, self.view.regression.family
        grid = np.unique(self.x) if self.stepped else grid_over(self.x, 80)
        place = np.arange(len(grid)) if self.stepped else column.restore(grid)
        rows, below = view.rows({column.name: grid}), np.zeros(len(grid))
        for rank, look in enumerate(self.keys.values(), 1):
            top, lower, upper = summarise_rows(
                view.central,
                rows,
                lambda at, rank=rank: family.noise(at).cdf(rank),  # type: ignore[misc]
                view.prob,
                view.simultaneous,
                always_mean=True,
            ).T
            if self.stepped:
                axes.bar(place, top - below, 0.7, below, color=look["color"])
                axes.vlines(place + 0.06 * (-1) ** rank, lower, upper, color="0.15", zorder=3)
            else:
                axes.fill_between(place, below, top, color=look["color"], linewidth=0)
                axes.fill_between(place, lower, upper, color="k", alpha=0.13, linewidth=0, zorder=2)
                axes.plot(place, top, color="0.15", linewidth=float(rank < len(self.keys)))
            below = top
        axes.set(xlabel=axis_label(column), ylim=(0, 1))
        if self.stepped:
            tick_levels(axes, column, grid)
        else:
            axes.margins(x=0)
            tick_values(axes, column, self.x)
