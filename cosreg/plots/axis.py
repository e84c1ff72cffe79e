"""A panel's axes: where a column's values go, their ticks, and the limits."""

from collections.abc import Sequence
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from cosreg.diagnostics.style import LETTER, literal, space_ticks, width_of
from cosreg.models.basics.arrays import Array
from cosreg.models.columns.table import Column
from cosreg.plots.layout import Keys
from cosreg.plots.marks import NO_EFFECT

MOST_LABELS = 30
_FAR = 2.0  # times the range of the rest; more than for heights, as a curve is cut off too
_FEW, _LEAST = 0.01, 12  # a share of the points; in a small table, one in so many, up to three
_MARK = {"color": "black", "marker": "x"}
NO_COLUMN = Column("", "factor", ("",))


class Axis:
    """If it is `stepped`, the distinct values of x are levels, at 0, 1, 2 and so on.

    With an `origin`, it is even in log(x + origin).
    """

    def __init__(
        self, column: Column, x: Array, stepped: bool, origin: float | None = None
    ) -> None:
        self.column, self.x, self.stepped, self.levels = column, x, stepped, np.unique(x)
        self.label = literal(column.name + (f" ({column.zone})" if column.zone else ""))
        self.crowded = stepped and len(self.levels) > MOST_LABELS
        self._places, self.origin = np.arange(len(self.levels)), None if stepped else origin

    def _along(self, x: Array) -> Array:
        return x if self.origin is None else np.log(x + self.origin)

    @cached_property
    def window(self) -> Array:
        """The range of x, without a few far values."""
        ends = bulk(self._along(self.x), far=_FAR)
        return self.levels[self._along(self.levels).searchsorted(ends)]

    def even(self, low: float, high: float, count: int) -> Array:
        if self.origin is None:
            return np.linspace(low, high, count)
        return (np.geomspace(low + self.origin, high + self.origin, count) - self.origin).clip(
            low, high
        )

    def leave_out_far(self, axes: Any) -> None:
        if not self.stepped and np.ptp(self.window) < np.ptp(self.x):
            ends = self._along(self.window)
            ends = ends + np.ptp(ends) * np.array([-0.04, 0.04])
            axes.set_xlim(self.place(ends if self.origin is None else np.exp(ends) - self.origin))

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
        return np.union1d(self.even(x.min(), x.max(), count), np.quantile(x, shares))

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
        elif self.origin is not None:
            self._tick_logs(axes.xaxis, axes.set_xscale, share * width_of(axes))
        else:
            space_ticks(axes, whole=not (self.x % 1).any(), share=share)

    def finish_upright(self, axes: Any) -> None:
        """The same, where it is the y axis."""
        axes.set_ylabel(self.label)
        if self.origin is not None:
            self._tick_logs(axes.yaxis, axes.set_yscale, 5.0)
        elif self.column.kind == "number":
            axes.ticklabel_format(axis="y", useOffset=False)

    def _tick_logs(self, axis: Any, set_scale: Any, inches: float) -> None:
        """Round numbers, written in full, as many as fit."""
        from matplotlib import ticker

        if self.origin:
            set_scale("function", functions=(np.log1p, np.expm1))
        else:
            set_scale("log")
        low, high = self.window
        powers = 10.0 ** np.arange(
            np.floor(np.log10(max(low, self.origin or 0))), np.log10(high) + 1
        )
        room = np.ptp(self._along(self.window)) / inches * LETTER * (len(f"{high:,.0f}") + 3)
        ticks: Any = ticker.MaxNLocator(4).tick_values(low, high)
        if high > 8 * low:
            steps = [1, 2, 5] if room < 0.69 else [1, 3] if room < 1.1 else [1]
            ticks = np.append(
                np.outer(
                    powers[:: max(min(1 + int(room / 2.3), (len(powers) - 2) // 2), 1)], steps
                ),
                [0] * int(low == 0),
            )
        axis.set_major_locator(ticker.FixedLocator(sorted(ticks)))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
        axis.set_minor_formatter(ticker.NullFormatter())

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


def bulk(values: Array, held: Any = (), far: float = 1.0) -> tuple[float, float]:
    """The range of the values, but for an end where a few lie far out. It includes what is held.

    `far` counts ranges of the rest.
    """
    ordered = np.sort(np.append(values, [np.min(held), np.max(held)] if len(held) else []))
    few = max(int(_FEW * len(values)), min(len(values) // _LEAST, 3))
    inner = np.append(np.sort(values)[[few, -1 - few]], held)
    low, high, span = inner.min(), inner.max(), np.ptp(inner)
    if not span:
        return ordered[0], ordered[-1]
    near = ordered[(low - span / 4 <= ordered) & (ordered <= high + span / 4)]
    return (
        near[0] if ordered[0] < low - far * span else ordered[0],
        near[-1] if ordered[-1] > high + far * span else ordered[-1],
    )


def keep_in_view(panels: Sequence[Any], points: Sequence[tuple[Any, Array]]) -> Keys:
    """Set limits that a few far points do not decide, and mark those points at the edge.

    It is for axes that share their heights, once their curves are drawn and their widths are set.
    """
    held, shown = [np.zeros(0)], []
    for axes, (x, y) in zip(panels, points, strict=True):
        x, ends = np.asarray(axes.convert_xunits(x), float), np.array(axes.get_xlim())
        ends += 1e-9 * np.ptp(ends) * np.array([-1, 1])
        shown.append((x, y, (ends[0] <= x) & (x <= ends[1])))
        curves = [line.get_xydata() for line in axes.lines if line.get_linestyle() != "None"]
        areas = (own for own in axes.collections if not own.get_offsets().any())
        bands = [path.vertices for own in areas for path in own.get_paths()]
        for at, heights in (np.transpose(own) for own in (*curves, *bands)):
            held.append(heights[(ends[0] <= at) & (at <= ends[1]) & np.isfinite(heights)])
    y, drawn = np.concatenate([y[inside] for _, y, inside in shown]), np.concatenate(held)
    if not len(y):
        return {}
    low, high = bulk(y, drawn)
    if low <= y.min() and y.max() <= high and all(inside.all() for *_, inside in shown):
        return {}
    low, high = low - 0.05 * (high - low), high + 0.05 * (high - low)
    for axes, (x, y, inside) in zip(panels, shown, strict=True):
        axes.set_ylim(low, high)
        out = ~inside | (y < low) | (high < y)
        at = x[out].clip(*axes.get_xlim()), y[out].clip(low, high)
        axes.scatter(*at, s=12, linewidths=0.7, alpha=0.6, clip_on=False, zorder=4, **_MARK)
    return {"beyond the axes": _MARK | {"linestyle": "none", "markeredgewidth": 0.7}}


def log_heights(axes: Any) -> None:
    """For ratios, with plain numbers and a line at 1."""
    from matplotlib.ticker import LogLocator, NullLocator

    axes.axhline(1, **NO_EFFECT)
    axes.set_yscale("log")
    decades = np.ptp(np.log10(axes.get_ylim()))
    steps = (1, 1.2, 1.5, 2, 3, 5, 7) if decades < 1 else (1, 2, 5) if decades < 3 else (1,)
    axes.yaxis.set(major_locator=LogLocator(subs=steps), minor_locator=NullLocator())
    axes.yaxis.set_major_formatter("{x:g}")
