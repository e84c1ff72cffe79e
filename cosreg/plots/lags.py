"""A distributed lag's effect by lag. Its column's own panel has the cumulative curve."""

from typing import Any

import numpy as np

from cosreg.diagnostics.style import colours, literal, space_ticks
from cosreg.models.basics import robust
from cosreg.models.predictor import Predictor
from cosreg.models.terms.distributed_lag import DistributedLag
from cosreg.plots.layout import add_panel_legend
from cosreg.plots.marks import NO_EFFECT, draw_curve
from cosreg.plots.view import View
from cosreg.results.effects import bands_by_lag

_ENDS = 0.025, 0.975


class ByLag:
    """What a low and a high value do at each lag, beside the median, in the central fit."""

    def __init__(self, view: View, predictor: Predictor, term: DistributedLag) -> None:
        self.view, self.predictor, self.term = view, predictor, term
        self.name, self.shows = f"{term.label} by lag", list(view.columns)

    def draw(self, axes: Any) -> None:
        view, term, keys = self.view, self.term, {}
        column, x = view.design.column_of(term.input), view.regression.covariates.inputs[term.input]
        marks = robust.quantiles(x, view.weights, [0.5, *_ENDS])
        middle, *ends = marks.round(1 - int(np.floor(np.log10(np.ptp(marks) or np.ptp(x)))))
        lags, ends = np.arange(len(term.earlier) + 1), [end for end in ends if end != middle]
        for value, colour in zip(ends, colours(2), strict=False):
            given = np.array([value]), lags, view.prob, view.simultaneous, middle
            draw_curve(axes, lags, bands_by_lag(view.central, term, *given), colour)
            keys[f"{column.name} = {column.spell(value)}"] = {"color": colour}
        axes.axhline(0, **NO_EFFECT)
        add_panel_legend(axes, keys)
        family, (first, *_) = view.regression.family, view.design.lags_in(term.earlier[0])
        scale = self.predictor.prefix.strip(": ") or family.predictor or view.label(self.predictor)
        step = view.design.history and view.design.history.clock_of(first).describe()
        title = f"by lag, against {column.name} = {column.spell(middle)}"
        axes.set_title(
            literal(title + f" ({family.describe()})" * (len(view.fits) > 1)), fontsize="medium"
        )
        axes.set(xlabel=f"lag, in steps of {step}", ylabel=literal(f"change in {scale}"))
        space_ticks(axes, whole=True)
