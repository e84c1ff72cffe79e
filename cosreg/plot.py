"""The picture of a fit: a panel for each predictor, with the others held at typical values."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.style import colours, literal, new_figure
from cosreg.models import robust
from cosreg.models.arrays import Array
from cosreg.models.families.student import Student
from cosreg.models.table import Column
from cosreg.outliers import outlier_table
from cosreg.prediction import NewRows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cosreg.fit import Fit

_GRID = 250
_MOST_POINTS = 20_000


def plot_fits(fits: Sequence["Fit"], prob: float) -> "Figure":
    """One or several fits of the same formula to the same rows."""
    view = _View(fits, prob)
    figure, panels = new_figure(max(len(view.columns), 1))
    for axes, column in zip(panels, view.columns.values() or [None], strict=True):
        view.draw(axes, column)
    regression = view.central._regression
    label = regression.response if regression.family.scale_power else "probability"
    if len(panels) > 1:
        label += " (others held typical)"
    figure.supylabel(literal(label), fontsize="medium")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(
        handles,
        labels,
        loc="outside upper center",
        ncols=min(len(labels), 5),
        frameon=False,
        title=f"Posterior mean and {100 * prob:g}% band",
        fontsize="small",
        title_fontsize="small",
    )
    return figure


class _View:
    def __init__(self, fits: Sequence["Fit"], prob: float) -> None:
        self.fits, self.prob = fits, prob
        self.central = min(fits, key=lambda fit: abs(fit._regression.family.parameter - 0.5))
        design, frame = self.central.model._design, self.central.model._frame
        self.columns = {column.name: column for column in design.predictor_columns}
        self.values = {name: column.numbers(frame[name]) for name, column in self.columns.items()}
        self.typical = {name: self._typical(name) for name in self.columns}
        count = len(frame)
        self.shown = np.sort(np.random.default_rng(0).permutation(count)[:_MOST_POINTS])
        self.outlying = np.zeros(len(self.shown), dtype=bool)
        if isinstance(self.central._regression.family, Student):
            fit = self.central
            table = outlier_table(fit._regression, fit._draws, fit._rows(None, "allow"))
            self.outlying = table["outlier"].to_numpy()[self.shown]

    def draw(self, axes: Any, column: Column | None) -> None:
        name = column.name if column else ""
        x = self.values[name] if column else np.zeros(len(self.central._regression.y))
        distinct = np.unique(x)
        discrete = column is None or column.kind == "factor" or len(distinct) <= 2
        grid = distinct if discrete else self._grid(x)
        place = column.restore if column and column.kind == "date" else np.asarray
        spots = x[self.shown]
        if discrete:
            spots = np.searchsorted(distinct, spots) + np.random.default_rng(1).uniform(
                -0.2, 0.2, len(spots)
            )
            ticks = column.restore(distinct) if column else [""]
            labels = [literal(f"{tick:g}" if isinstance(tick, float) else tick) for tick in ticks]
            crowded = sum(map(len, labels)) > 36
            axes.set_xticks(
                range(len(grid)), labels, **({"rotation": 35, "ha": "right"} if crowded else {})
            )
            axes.set_xlim(-0.6, len(grid) - 0.4)
            place = np.asarray
        partial = self._partial_response(name)
        self._scatter(axes, place(spots), partial)
        if self.outlying.any():
            marked = place(spots[self.outlying]), partial[self.outlying]
            axes.scatter(
                *marked, s=36, facecolors="none", edgecolors=colours(2)[1], label="outlier"
            )

        bands = [self._predict(fit, {name: grid}) for fit in self.fits]
        estimates = np.sort([band["estimate"] for band in bands], axis=0)
        shades = colours(len(bands))
        for fit, band, estimate, colour in zip(self.fits, bands, estimates, shades, strict=True):
            style = {"color": colour, "label": literal(fit._regression.family.describe())}
            if discrete:
                axes.vlines(range(len(grid)), band["lower"], band["upper"], color=colour)
                axes.plot(estimate, "o", markersize=5, **style)
            else:
                axes.fill_between(
                    place(grid), band["lower"], band["upper"], color=colour, alpha=0.2, linewidth=0
                )
                axes.plot(place(grid), estimate, linewidth=1.7, **style)
        if column and column.kind == "date":
            axes.tick_params(axis="x", labelrotation=30)
        axes.set_xlabel(literal(name))

    def _typical(self, name: str) -> float:
        """A factor's most common level; otherwise a median that occurs in the data."""
        x, weights = self.values[name], self.central._regression.weights
        if self.columns[name].kind == "factor":
            return float(np.bincount(x.astype(int), weights).argmax())
        return float(x[np.abs(x - robust.median(x, weights)).argmin()])

    @staticmethod
    def _grid(x: Array) -> Array:
        """Even in x and in its ranks, so that a crowded corner is drawn in detail too."""
        shares = np.linspace(0, 1, _GRID // 2)
        return np.union1d(np.linspace(x.min(), x.max(), _GRID), np.quantile(x, shares))

    def _table(self, varied: dict[str, Array]) -> pd.DataFrame:
        count = len(next(iter(varied.values())))
        columns = {
            name: column.restore(varied.get(name, np.full(count, self.typical[name])))
            for name, column in self.columns.items()
        }
        return pd.DataFrame(columns, index=range(count))

    def _predict(self, fit: "Fit", varied: dict[str, Array]) -> pd.DataFrame:
        return fit.predict(self._table(varied), prob=self.prob, extrapolate="allow")

    def _partial_response(self, name: str) -> Array:
        """The response, moved by what the other predictors add beyond their typical values."""
        regression = self.central._regression
        y = regression.y[self.shown]
        if len(self.columns) <= 1 or not regression.family.scale_power:
            return y
        held = self.central._rows(self._table({name: self.values[name][self.shown]}), "allow")
        actual = NewRows.of(regression.predictors.take(self.shown))
        return y + self.central._fitted(held) - self.central._fitted(actual)

    @staticmethod
    def _scatter(axes: Any, x: Any, y: Array) -> None:
        size, alpha = (
            np.interp(np.log10(len(y)), [2, 4], [14, 3]),
            np.interp(np.log10(len(y)), [2, 4], [0.7, 0.2]),
        )
        axes.scatter(
            x, y, s=size, color="0.35", alpha=alpha, linewidths=0, rasterized=len(y) > 2000
        )
