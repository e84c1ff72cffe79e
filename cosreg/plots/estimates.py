"""A table of estimates: one key along the axis, and a colour for each combination of the others."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.style import Figure, colours, literal
from cosreg.models.columns.table import Column
from cosreg.plots.axis import Axis
from cosreg.plots.layout import Keys, add_heading, add_panel_legend, axes_for
from cosreg.plots.marks import NO_EFFECT, STYLES, dodge, draw_curve, draw_intervals

_LEAST_FOR_A_BAND = 5
_MOST_IN_LEGEND = 12


def plot_estimates(
    keys: pd.DataFrame, table: pd.DataFrame, title: str, null: float | None, ax: Any
) -> Figure:
    figure, (axes,) = axes_for(["the estimates"], ax)
    keys = keys if len(keys.columns) else pd.DataFrame({"": ["all rows"]})
    columns = {name: Column.learn(keys[name]) for name in keys}
    values = {name: column.numbers(keys[name]) for name, column in columns.items()}
    counts = keys.nunique()

    def is_line(name: Any) -> bool:
        return columns[name].kind in ("number", "date") and counts[name] >= _LEAST_FOR_A_BAND

    def spelt(names: list[Any], row: int) -> str:
        return ", ".join(f"{name} = {columns[name].spell(values[name][row])}" for name in names)

    along = max(keys, key=lambda k: (is_line(k), counts[k] > 1, k != "quantile", counts[k]))
    axis = Axis(columns[along], values[along], not is_line(along))
    others = [name for name in keys if name != along and counts[name] > 1]
    cells = keys.groupby(others, observed=True, sort=False).indices if others else {(): keys.index}
    # Of several other keys, the last is told by dashes or markers, which saves colours.
    dashed = others[-1:] if len(others) > 1 and counts[others[-1]] <= len(STYLES) else []
    coloured = [name for name in others if name not in dashed]
    firsts = [rows[0] for rows in cells.values()]
    hues, marks = ([spelt(names, row) for row in firsts] for names in (coloured, dashed))
    shades = dict(zip(dict.fromkeys(hues), colours(len(set(hues))), strict=True))
    styles = dict(zip(dict.fromkeys(marks), STYLES, strict=False))
    legend: Keys = {hue: {"color": shade} for hue, shade in shades.items() if hue}
    if len(legend) > _MOST_IN_LEGEND:
        legend = {f"each {' and '.join(coloured)}": list(legend.values())[len(legend) // 2]}
    for mark, (dashes, marker) in styles.items() if dashed else ():
        look = {"marker": marker, "markerfacecolor": "white", "linestyle": "none"}
        legend[mark] = {"color": "black"} | ({"linestyle": dashes} if is_line(along) else look)
    if axis.crowded:
        axis.sort(table["estimate"].groupby(axis.x).mean().to_numpy())
    for index, rows in enumerate(cells.values()):
        colour, (dashes, marker) = shades[hues[index]], styles[marks[index]]
        rows = np.asarray(rows)[np.argsort(axis.x[rows])]
        x, band = axis.place(axis.x[rows]), table.iloc[rows]
        if axis.stepped:
            x = x + 0.5 * dodge(index, len(cells))
            draw_intervals(axes, x, band, colour, marker, len(table) > 40)
        else:
            draw_curve(axes, x, band, colour, linestyle=dashes)
    if null is not None:
        axes.axhline(null, **NO_EFFECT)
    axis.finish(axes)
    subject, _, bands = title.rpartition(", with ")
    axes.set_ylabel(literal(textwrap.fill(subject, 38)))
    fixed = [name for name in keys if name != along and name not in others]
    held = f"{spelt(fixed, 0)}; " if fixed else ""
    if ax is None:
        bands = bands if axis.stepped else bands.replace("intervals", "bands")
        add_heading(figure, held + bands, legend)
    else:
        add_panel_legend(axes, legend)
    return figure
