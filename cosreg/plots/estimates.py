"""A table of estimates: one key along the axis, and a colour for each combination of the others."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.style import Figure, colours, literal
from cosreg.models.columns.table import Column
from cosreg.plots.layout import (
    MOST_LABELS,
    Keys,
    add_heading,
    add_panel_legend,
    axes_for,
    axis_label,
    tick_levels,
    tick_values,
)
from cosreg.plots.panels import STYLES, draw_intervals

_LEAST_FOR_A_BAND = 5
_MOST_IN_LEGEND = 12


def plot_estimates(
    keys: pd.DataFrame, table: pd.DataFrame, title: str, null: float | None, ax: Any
) -> Figure:
    figure, (axes,) = axes_for(["the estimates"], ax)
    keys = keys if len(keys.columns) else pd.DataFrame({"": ["all rows"]})
    columns = {name: Column.learn(keys[name]) for name in keys}
    counts = keys.nunique()

    def is_line(name: Any) -> bool:
        return columns[name].kind in ("number", "date") and counts[name] >= _LEAST_FOR_A_BAND

    def spelt(names: list[Any], row: int) -> str:
        values = (columns[k].spell(columns[k].numbers(keys[k].iloc[[row]])[0]) for k in names)
        return ", ".join(map("{} = {}".format, names, values))

    along = max(
        keys, key=lambda name: (is_line(name), counts[name] > 1, name != "quantile", counts[name])
    )
    column, others = columns[along], [name for name in keys if name != along and counts[name] > 1]
    x = column.numbers(keys[along])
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
    levels, label = np.unique(x), axis_label(column)
    places = np.arange(len(levels))
    if len(levels) > MOST_LABELS and not is_line(along):
        places = table["estimate"].groupby(x).mean().to_numpy().argsort().argsort()
        label += f" ({len(levels):,} levels, in rising order)"
    for index, rows in enumerate(cells.values()):
        colour, (dashes, marker) = shades[hues[index]], styles[marks[index]]
        rows = np.asarray(rows)[np.argsort(x[rows])]
        band = table.iloc[rows]
        if is_line(along):
            place = column.restore(x[rows])
            axes.fill_between(place, band["lower"], band["upper"], color=colour, alpha=0.2, lw=0)
            axes.plot(place, band["estimate"], color=colour, linewidth=1.7, linestyle=dashes)
        else:
            place = places[levels.searchsorted(x[rows])] + 0.5 * ((index + 0.5) / len(cells) - 0.5)
            draw_intervals(axes, place, band, colour, marker, len(table) > 40)
    if null is not None:
        axes.axhline(null, color="0.4", linewidth=0.8, linestyle="--", zorder=0)
    axes.set_xlabel(label)
    if is_line(along):
        tick_values(axes, column, x)
    else:
        tick_levels(axes, column, levels)
        axes.set_xlim(-0.6, len(levels) - 0.4)
    subject, _, bands = title.rpartition(", with ")
    axes.set_ylabel(literal(textwrap.fill(subject, 38)))
    fixed = [name for name in keys if name != along and name not in others]
    held = f"{spelt(fixed, 0)}; " if fixed else ""
    if ax is None:
        add_heading(
            figure,
            held + bands.replace("intervals", "bands" if is_line(along) else "intervals"),
            legend,
        )
    else:
        add_panel_legend(axes, legend)
    return figure
