"""A surface as a map."""

from typing import Any

import numpy as np

from cosreg.diagnostics.style import literal
from cosreg.models.predictor import Predictor
from cosreg.models.terms.surface import Surface
from cosreg.plots.axis import Axis
from cosreg.plots.view import View, inputs_of

_GRID = 80


class Map:
    """Contours of the central fit, left blank where the data is far."""

    def __init__(self, view: View, predictor: Predictor, term: Surface) -> None:
        self.view, self.predictor, self.term, self.name = view, predictor, term, term.label
        self.names, by = view.names_in(*inputs_of(term)), term.by
        self.level = {view.names_in(by.input)[0]: by.level} if by and by.level is not None else {}
        self.shows = [*self.names, *self.level]

    def draw(self, axes: Any) -> None:
        view, inputs = self.view, self.view.regression.covariates.inputs
        across, up = (Axis(view.columns[name], view.values[name], False) for name in self.names)
        x, y = (np.linspace(side.x.min(), side.x.max(), _GRID) for side in (across, up))
        varied = dict(zip(self.names, map(np.ravel, np.meshgrid(x, y)), strict=True))
        rows = view.rows(varied | self.level)
        heights = view.heights(self.predictor, rows)
        heights[rows.complete[self.term.far(rows.covariates.inputs, inputs)]] = np.nan
        grid = across.place(x), up.place(y), heights.reshape(_GRID, _GRID)
        axes.figure.colorbar(axes.contourf(*grid, 12, cmap="viridis"), ax=axes)
        shown = view.shown[self.term.multiplier(inputs)[view.shown] != 0]
        points = [side.place(side.x[shown]) for side in (across, up)]
        size = np.interp(np.log10(max(len(shown), 1)), [2, 4], [5, 0.3])
        axes.scatter(*points, s=size, color="black", alpha=0.4, linewidths=0, rasterized=True)
        which = [view.regression.family.describe()] if len(view.fits) > 1 else []
        title = ", ".join([view.label(self.predictor), *which, *view.spell(self.level)])
        axes.set_title(literal(title), fontsize="medium")
        across.finish(axes, 0.75)  # the colour bar takes the rest
        axes.set_ylabel(up.label)
        if up.column.kind == "number":
            axes.ticklabel_format(axis="y", useOffset=False)
