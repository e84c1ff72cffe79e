"""A column along the x axis of a panel: where its values go, and their ticks."""

from importlib import import_module
from typing import Any

import numpy as np

from cosreg.diagnostics.style import LETTER, literal, space_ticks, width_of
from cosreg.models.basics.arrays import Array
from cosreg.models.columns.table import Column

MOST_LABELS = 30
NO_COLUMN = Column("", "factor", ("",))


class Axis:
    """If it is `stepped`, the distinct values of x are levels, at 0, 1, 2 and so on."""

    def __init__(self, column: Column, x: Array, stepped: bool) -> None:
        self.column, self.x, self.stepped, self.levels = column, x, stepped, np.unique(x)
        self.label = literal(column.name + (f" ({column.zone})" if column.zone else ""))
        self.crowded = stepped and len(self.levels) > MOST_LABELS
        self._places = np.arange(len(self.levels))

    def sort(self, heights: Array) -> None:
        """For levels that are too many to be named."""
        self._places = heights.argsort().argsort()
        self.label += f" ({len(self.levels):,} levels, in rising order)"

    def place(self, x: Array) -> Any:
        return self._places[self.levels.searchsorted(x)] if self.stepped else self.column.restore(x)

    def grid(self, count: int, rows: Any = slice(None)) -> Array:
        """Even in x and in its ranks, so that a crowded corner is drawn in detail too."""
        x, shares = self.x[rows], np.linspace(0, 1, count // 2)
        if self.stepped:
            return np.unique(x)
        return np.union1d(np.linspace(x.min(), x.max(), count), np.quantile(x, shares))

    def finish(self, axes: Any, share: float = 1.0) -> None:
        """Once all is drawn. The ticks have this share of the width."""
        axes.set_xlabel(self.label)
        if self.stepped:
            self._tick_levels(axes)
        elif self.column.kind == "date":
            dates: Any = import_module("matplotlib.dates")
            zone = self.column.restore(self.x[:1]).tz
            locator = dates.AutoDateLocator(zone, minticks=3, maxticks=7)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
        else:
            space_ticks(axes, whole=not (self.x % 1).any(), share=share)

    def _tick_levels(self, axes: Any) -> None:
        """Turned as far as they need in order to stay apart."""
        labels = [] if self.crowded else [literal(self.column.spell(x)) for x in self.levels]
        room = width_of(axes) / len(self.levels)
        look: dict[str, Any] = {}
        if room < 0.27:
            look = {"rotation": 90, "fontsize": min(9, 66 * room)}
        elif room < LETTER * (1 + max(map(len, labels), default=0)):
            look = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
        axes.set_xticks(range(len(labels)), labels, **look)
        axes.set_xlim(-0.6, len(self.levels) - 0.4)
