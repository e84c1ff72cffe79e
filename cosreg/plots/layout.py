"""What surrounds the panels of a plot: the axes, the heading and the legend."""

import textwrap
from typing import Any, TypeAlias

import numpy as np

from cosreg.diagnostics.style import LETTER, Figure, literal, new_figure, width_of
from cosreg.models.basics.errors import InputError, listing, warn

Keys: TypeAlias = dict[str, dict[str, Any]]
"""A legend's entries, each with the look of its line."""

_MOST_PANELS = 18


def axes_for(names: list[str], ax: Any, *, chosen: bool = True) -> tuple[Figure, list[Any]]:
    """The user's axes for these panels, or new ones. Unless `chosen`, the last may get none."""
    from matplotlib.axes import Axes

    if ax is None:
        if not chosen and len(names) > _MOST_PANELS:
            warn(
                f"The plot shows the first {_MOST_PANELS} of {len(names)} panels, and leaves out "
                f"{listing(names[_MOST_PANELS:])}. Choose panels with terms=."
            )
            return new_figure(_MOST_PANELS)
        return new_figure(len(names))
    given = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(axes, Axes) for axes in given):
        raise InputError(f"ax must be matplotlib Axes, or a list of them; got {ax!r}.")
    if len(given) != len(names):
        raise InputError(
            f"ax holds {len(given)} Axes, but the plot needs {len(names)}, for "
            f"{listing(names, 20)}. Give one for each panel, or choose panels with terms=."
        )
    return given[0].figure.figure, given


def add_heading(figure: Figure, title: str, keys: Keys) -> None:
    """Above the panels, with any entries in as many columns as fit. The figure grows by it."""
    width, height = figure.get_size_inches()
    letters = int(width / LETTER)
    lines = [piece for line in title.split("\n") for piece in textwrap.wrap(line, letters)]
    title, rows = literal("\n".join(lines)), len(lines) - 1
    if keys:
        entry = 0.65 + 0.075 * max(map(len, keys))  # inches
        columns = int(np.clip(width // entry, 1, len(keys)))
        rows += (len(keys) - 1) // columns
        legend = _legend(figure, keys, loc="outside upper center", ncols=columns, frameon=False)
        legend.set_title(title, {"size": "medium"})
        legend.get_title().set_multialignment("center")
    else:
        figure.suptitle(title, fontsize="medium")
    figure.set_size_inches(width, height + 0.18 * rows)


def add_legends_above(figure: Figure, panels: dict[Any, Keys]) -> None:
    """Where they hide no curve. The figure grows by them, and by any turned labels."""
    taken: dict[tuple[int, str], float] = {}
    for axes, keys in panels.items():
        if keys:
            columns = max(int(width_of(axes) / (0.45 + 0.07 * max(map(len, keys)))), 1)
            at = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.08 if axes.get_title() else 1)}
            tight = {"handlelength": 1.2, "handletextpad": 0.5, "columnspacing": 1}
            _legend(axes, keys, ncols=columns, frameon=False, borderaxespad=0, **at, **tight)
        turned = [label for label in axes.get_xticklabels() if label.get_rotation()]
        for side, parts in ("below", turned), ("above", [axes.get_legend()]):
            place = axes.get_subplotspec().rowspan.start, side
            heights = [part.get_window_extent().height for part in parts if part]
            taken[place] = max([taken.get(place, 0.0), *heights])
    figure.set_figheight(figure.get_figheight() + sum(taken.values()) / figure.dpi)


def add_panel_legend(axes: Any, keys: Keys) -> None:
    if keys:
        _legend(axes, keys, loc="best", ncols=1 + len(keys) // 7, framealpha=0.7, edgecolor="none")


def _legend(owner: Any, keys: Keys, **options: Any) -> Any:
    from matplotlib.lines import Line2D

    usual: dict[str, Any] = {"linewidth": 1.7, "markersize": 5}
    lines = [Line2D([], [], **usual | look) for look in keys.values()]
    labels = list(map(literal, keys))
    return owner.legend(lines, labels, fontsize="small", **{"handlelength": 2.6} | options)
