"""A surface as a map."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.diagnostics.style import literal
from cosreg.models.basics.arrays import Array
from cosreg.models.predictor import Predictor
from cosreg.models.terms.surface import Surface
from cosreg.plots.layout import axis_label, tick_values
from cosreg.plots.view import View

_GRID = 80


@dataclass(frozen=True, eq=False)
class Map:
    """Contours of the central fit, left blank where the data is far."""

    view: View
    predictor: Predictor
    term: Surface

    @property
    def name(self) -> str:
        return self.term.label

    @property
    def names(self) -> list[str]:
        return self.view.names_in(*(side.input for side in self.term.sides))

    @property
    def level(self) -> dict[str, float]:
        """Of the factor whose levels have a surface each."""
        by = self.term.by
        return {self.view.names_in(by.input)[0]: by.level} if by and by.level is not None else {}

    @property
    def shows(self) -> list[str]:
        return [*self.names, *self.level]

    def draw(self, axes: Any) -> None:
        view, inputs = self.view, self.view.regression.covariates.inputs
        columns = [view.columns[name] for name in self.names]
        data = [view.values[name] for name in self.names]
        sides = [np.linspace(x.min(), x.max(), _GRID) for x in data]
        places = [column.restore(side) for column, side in zip(columns, sides, strict=True)]
        filled = axes.contourf(*places, self._heights(sides), 12, cmap="viridis")
        axes.figure.colorbar(filled, ax=axes)
        shown = view.shown[self.term.multiplier(inputs)[view.shown] != 0]
        points = [column.restore(x[shown]) for column, x in zip(columns, data, strict=True)]
        size = np.interp(np.log10(max(len(shown), 1)), [2, 4], [5, 0.3])
        axes.scatter(*points, s=size, color="black", alpha=0.4, linewidths=0, rasterized=True)
        axes.set(xlabel=axis_label(columns[0]), ylabel=axis_label(columns[1]))
        title = [view.label(self.predictor)]
        title += [view.regression.family.describe()] if len(view.fits) > 1 else []
        title += [f"{k} = {view.columns[k].spell(level)}" for k, level in self.level.items()]
        axes.set_title(literal(", ".join(title)), fontsize="medium")
        tick_values(axes, columns[0], data[0], 0.75)  # the colour bar takes the rest
        if columns[1].kind == "number":
            axes.ticklabel_format(axis="y", useOffset=False)

    def _heights(self, sides: list[Array]) -> Array:
        varied = dict(zip(self.names, (side.ravel() for side in np.meshgrid(*sides)), strict=True))
        rows = self.view.rows(varied | self.level)
        heights = self.view.heights(self.predictor, rows)
        far = self.term.far(rows.covariates.inputs, self.view.regression.covariates.inputs)
        heights[rows.complete[far]] = np.nan
        return heights.reshape(_GRID, _GRID)
