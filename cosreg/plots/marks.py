"""What is drawn in a panel: points, curves with their bands, and intervals."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.style import colours, paler
from cosreg.models.basics.arrays import Array, Flags
from cosreg.plots.layout import Keys

STYLES = (("-", "o"), ("--", "s"), (":", "^"), ("-.", "D"), ((0, (7, 2, 1, 2, 1, 2)), "v"))
NO_EFFECT = {"color": "0.4", "linewidth": 0.8, "linestyle": "--", "zorder": 0}
_CENSORING = (0, "o", ""), (-1, "v", "censored: lies below"), (1, "^", "censored: lies above")
_RING = {"color": "black", "linestyle": "none", "marker": "o", "fillstyle": "none"}


def draw_points(
    axes: Any, x: Any, y: Array, sides: Array, colour: Any, areas: Array, ringed: Flags
) -> Keys:
    """Fainter where there are many. A censored row is a triangle that points to its true value."""
    alpha, area = (np.interp(np.log10(len(y)), [2, 4], ends) for ends in ([0.7, 0.2], [14, 3]))
    look = {"alpha": alpha, "linewidths": 0, "rasterized": len(y) > 2000}
    keys: Keys = {}
    for side, marker, label in _CENSORING:
        if not (rows := sides == side).any():
            continue
        shade = list(compress(colour, rows)) if isinstance(colour, list) else colour
        if side:
            key = "black" if isinstance(colour, list) else colours(3)[2]
            shade = shade if isinstance(colour, list) else key
            keys[label] = {"color": key, "linestyle": "none", "marker": marker}
        sizes = areas[rows] * area * (1.8 if side else 1)
        axes.scatter(x[rows], y[rows], s=sizes, color=shade, marker=marker, **look)
    if ringed.any():
        keys["outlier"] = _RING
        axes.plot(x[ringed], y[ringed], **_RING, ms=1.6 * area**0.5, markeredgewidth=area / 14)
    return keys


def draw_curve(
    axes: Any, x: Any, band: pd.DataFrame, colour: Any, alpha: float = 0.2, **line: Any
) -> None:
    if alpha:
        axes.fill_between(x, band["lower"], band["upper"], color=colour, alpha=alpha, linewidth=0)
    axes.plot(x, band["estimate"], color=colour, **{"linewidth": 1.7} | line)


def draw_intervals(
    axes: Any, x: Array, band: pd.DataFrame, colour: Any, marker: str, crowded: bool
) -> None:
    """With caps that reach beyond the marker, so that a short interval still shows."""
    look = {"color": colour, "zorder": 3}
    axes.vlines(x, band["lower"], band["upper"], linewidth=0.8 if crowded else 2, **look)
    if not crowded:
        for end in band["lower"], band["upper"]:
            axes.scatter(x, end, s=110, marker="_", linewidths=1.5, **look)
    face = {"markersize": 2} if crowded else {"markersize": 4.5, "markerfacecolor": "white"}
    axes.plot(x, band["estimate"], marker, **face, **look)


def fan_shades(count: int, colour: Any) -> list[tuple[float, ...]]:
    """For each pair of these many levels, from the outermost in."""
    return [paler(colour, strength) for strength in np.linspace(0.18, 0.8, count // 2)]


def draw_fan(axes: Any, x: Any, curves: Array, colour: Any, zorder: float) -> None:
    """Nested areas between the curves, which are in rising order."""
    for shade, low, high in zip(
        fan_shades(len(curves), colour), curves, curves[::-1], strict=False
    ):
        axes.fill_between(x, low, high, color=shade, linewidth=0, zorder=zorder)


def dodge(index: Any, count: int) -> Any:
    """The middle of one of `count` equal parts of the stretch from -0.5 to 0.5."""
    return (index + 0.5) / count - 0.5
