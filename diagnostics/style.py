"""The look that all of cosreg's figures share."""

from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import matplotlib.figure

Figure: TypeAlias = "matplotlib.figure.Figure"
"""matplotlib is imported only where a figure is drawn."""

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LETTER = 0.088
"""The width of a digit, in inches."""


def new_figure(panels: int, *, height: float | None = None) -> tuple[Figure, list[Any]]:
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


def width_of(axes: Any) -> float:
    """In inches, roughly, before the figure is laid out."""
    return float(axes.bbox.width / axes.figure.dpi)


def space_ticks(axes: Any, *, whole: bool = False, share: float = 1.0) -> None:
    """As many numbers, written in full, as fit side by side in this share of the x axis."""
    from matplotlib.ticker import MaxNLocator, ScalarFormatter

    if axes.get_xscale() != "linear":
        return
    axes.xaxis.set_major_formatter(formatter := ScalarFormatter(useOffset=False))
    low, high = sorted(axes.get_xlim())
    for bins in range(8, 1, -1):
        axes.xaxis.set_major_locator(locator := MaxNLocator(bins, steps=[1, 2, 5], integer=whole))
        ticks = locator()
        longest = max(
            map(len, formatter.format_ticks([t for t in ticks if low <= t <= high])), default=0
        )
        if share * width_of(axes) * (ticks[1] - ticks[0]) / (high - low) > LETTER * (longest + 2):
            return


def colours(count: int) -> list[Any]:
    if count <= len(_COLOURS):
        return list(_COLOURS[:count])
    import matplotlib

    return [matplotlib.colormaps["viridis"](0.9 * index / (count - 1)) for index in range(count)]


def paler(colour: Any, strength: float = 0.45) -> tuple[float, ...]:
    from matplotlib.colors import to_rgb

    return tuple(1 - strength * (1 - part) for part in to_rgb(colour))


def literal(text: object) -> str:
    """Text that matplotlib shows as it is, and does not read as mathematics."""
    return str(text).replace("$", r"\$")
