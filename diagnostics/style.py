"""The look that all of cosreg's figures share."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_METHODS = ("gibbs", "nuts", "vb", "textbook", "meanfield", "steps", "exact")


def new_figure(panels: int, *, height: float | None = None) -> tuple["Figure", list[Any]]:
    """A figure with this many panels, at most three to a row."""
    import matplotlib.pyplot as plt

    columns = 2 if panels == 4 else min(panels, 3)
    rows = -(-panels // columns)
    size = (6.6, height or 4.2) if panels == 1 else (3.9 * columns, height or 3.4 * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    found = [figure.add_subplot(rows, columns, index + 1) for index in range(panels)]
    for axes in found:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, found


def colours(count: int) -> list[Any]:
    if count <= len(_COLOURS):
        return list(_COLOURS[:count])
    import matplotlib

    return [matplotlib.colormaps["viridis"](0.9 * index / (count - 1)) for index in range(count)]


def method_colour(method: str) -> str:
    """The same in every figure, whichever other methods are shown."""
    return dict(zip(_METHODS, _COLOURS, strict=True)).get(method, "0.5")


def literal(text: object) -> str:
    """Text that matplotlib shows as it is, and does not read as mathematics."""
    return str(text).replace("$", r"\$")
