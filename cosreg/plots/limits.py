"""Limits that a few far points do not decide. Those points are marked at the edge instead."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.plots.layout import Keys

_FEW, _LEAST = 0.01, 12  # a share of the points; in a small table, one in so many, up to three
_FAR = 1.0  # times the range of the rest
_MARK = {"color": "black", "marker": "x"}


def bulk(values: Array, held: Any = (), far: float = _FAR) -> tuple[float, float]:
    """The range of the values, but for an end where a few lie far out. It includes what is held."""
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
    """For axes that share their heights, once their curves are drawn and their widths are set."""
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
