"""The data in a plot."""

from itertools import compress
from typing import Any

import numpy as np

from cosreg.diagnostics.style import colours
from cosreg.models.basics.arrays import Array, Flags
from cosreg.plots.layout import Keys

_CENSORING = (0, "o", ""), (-1, "v", "censored: lies below"), (1, "^", "censored: lies above")


def draw_points(
    axes: Any, x: Any, y: Array, sides: Array, colour: str | list[Any], areas: Array
) -> Keys:
    """Fainter where there are many. A censored row is a triangle that points to its true value."""
    alpha, keys = np.interp(np.log10(len(y)), [2, 4], [0.7, 0.2]), {}
    look = {"alpha": alpha, "linewidths": 0, "rasterized": len(y) > 2000}
    for side, marker, label in _CENSORING:
        if not (rows := sides == side).any():
            continue
        shade: Any = list(compress(colour, rows)) if isinstance(colour, list) else colour
        if side:
            key = "black" if isinstance(colour, list) else colours(3)[2]
            shade = shade if isinstance(colour, list) else key
            keys[label] = {"color": key, "linestyle": "none", "marker": marker}
        area = areas[rows] * _area(len(y)) * (1.8 if side else 1)
        axes.scatter(x[rows], y[rows], s=area, color=shade, marker=marker, **look)
    return keys


def ring_outliers(axes: Any, x: Any, y: Array, outlying: Flags, colour: Any) -> Keys:
    if not outlying.any():
        return {}
    ring = {"color": colour, "linestyle": "none", "marker": "o", "fillstyle": "none"}
    area = _area(len(y))
    axes.plot(x[outlying], y[outlying], **ring, ms=1.6 * area**0.5, markeredgewidth=area / 14)
    return {"outlier": ring}


def _area(count: int) -> float:
    return float(np.interp(np.log10(count), [2, 4], [14, 3]))
