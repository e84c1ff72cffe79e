"""A surface as a map, of its height or of the doubt about that."""

import re
from typing import Any

import numpy as np

from cosreg.diagnostics.style import literal
from cosreg.models.predictor import Predictor
from cosreg.models.terms.surface import Surface
from cosreg.plots.view import View

_GRID = 80
_DEGREES = "lon|long|lng|longitude", "lat|latitude"
_COORDINATES = _DEGREES, ("east|easting", "north|northing"), ("x|xcoord", "y|ycoord")
_NARROWEST = 6  # a map's length over its breadth


class Map:
    """Contours of the central fit or of its interval's `width`, blank where the data is far."""

    def __init__(
        self, view: View, predictor: Predictor, term: Surface, width: bool = False
    ) -> None:
        self.view, self.predictor, self.term, self.width = view, predictor, term, width
        self.names, by = view.names_in(*(side.input for side in term.sides)), term.by
        self.level = {view.names_in(by.input)[0]: by.level} if by and by.level is not None else {}
        self.name, self.shows = "width: " * width + term.label, [*self.names, *self.level]
        if _coordinates(self.names[::-1]):  # north is up
            self.names.reverse()

    def draw(self, axes: Any) -> None:
        view, inputs = self.view, self.view.regression.covariates.inputs
        across, up = (view.axis(view.columns[name], stepped=False) for name in self.names)
        x, y = (side.even(side.window[0], side.window[1], _GRID) for side in (across, up))
        varied = dict(zip(self.names, map(np.ravel, np.meshgrid(x, y)), strict=True))
        rows = view.rows(varied | self.level)
        heights = (view.widths if self.width else view.heights)(self.predictor, rows)
        heights[rows.complete[self.term.far(rows.covariates.inputs, inputs)]] = np.nan
        grid = across.place(x), up.place(y), heights.reshape(_GRID, _GRID)
        contours = axes.contourf(*grid, 12, cmap="magma_r" if self.width else "viridis")
        # Beside the map itself, which may be smaller than its place.
        axes.figure.colorbar(contours, cax=axes.inset_axes([1.04, 0, 0.05, 1]))
        shown = view.shown[self.term.multiplier(inputs)[view.shown] != 0]
        points = [side.place(side.x[shown]) for side in (across, up)]
        size = np.interp(np.log10(max(len(shown), 1)), [2, 4], [5, 0.3])
        look = {"color": "black", "alpha": 0.4, "linewidths": 0, "rasterized": True}
        axes.scatter(*points, s=size, **look)
        axes.set(xlim=across.place(x[[0, -1]]), ylim=up.place(y[[0, -1]]))
        which = [view.regression.family.describe()] if len(view.fits) > 1 else []
        subject = (
            f"width of the {100 * view.prob:g}% interval"
            if self.width
            else view.label(self.predictor)
        )
        title = ", ".join([subject, *which, *view.spell(self.level)])
        axes.set_title(literal(title), fontsize="medium")
        share = 0.75  # the colour bar takes the rest
        if kind := _coordinates(self.names):
            aspect = (
                1 / np.cos(np.radians(y.mean()))
                if kind is _DEGREES and np.abs(y).max() <= 90
                else 1.0
            )
            shape = np.ptp(x) / np.ptp(y) / aspect
            if kind is _DEGREES or 1 / _NARROWEST < shape < _NARROWEST:
                axes.set_aspect(aspect)
                share *= min(shape, 1)
        across.finish(axes, share)
        up.finish_upright(axes)


def _coordinates(names: list[str]) -> tuple[str, str] | None:
    """Which kind these are, by a word in each name."""
    words = [re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name) for name in names]
    for kind in _COORDINATES:
        pairs = zip(kind, words, strict=False)
        if all(any(re.fullmatch(pattern, w.lower()) for w in own) for pattern, own in pairs):
            return kind
    return None
