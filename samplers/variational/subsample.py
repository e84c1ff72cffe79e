"""Subsamples of the cells that leave no coefficient without data.

A cell is kept with a chance in proportion to a rough leverage, so rare levels and extremes stay
whole. The choice ignores the response and the order of the rows, and is the same in every run.
"""

from collections.abc import Iterator

import numpy as np

from cosreg.models.basics.arrays import Array, Flags
from cosreg.models.basics.streams import stream_for
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.problem import Cells

_BINS = 24  # along a series
_LARGEST_SHARE = 0.4


def subsamples(layout: Layout, least: int = 15) -> Iterator[Flags]:
    """Ever more of the cells, for as long as they are much cheaper than the whole.

    The first has at `least` this many for each parameter.
    """
    count = int(layout.rows.cell[-1]) + 1
    if 5 * least > _LARGEST_SHARE * count:
        return
    lots = stream_for("subsample").random(count) / (_leverage(layout.cells, count) + 5 / count)
    each = max(least, count**0.5 / 15)
    while (kept := lots < each).mean() < _LARGEST_SHARE:
        yield kept
        each *= 4


def _leverage(cells: Cells, count: int) -> Array:
    """Among the stored columns, plus that in a histogram for each other term."""
    linear = cells.series[0]
    stored = cells.columns[:, :linear]
    steps = [stored[start : start + 64] for start in range(0, len(stored), 64)]
    gram = sum((step @ step.transpose(0, 2, 1)).sum(axis=0) for step in steps)
    size = np.sqrt(np.diag(gram))
    size[size == 0] = 1  # a shape's parameters have no columns of their own
    inverse = np.linalg.pinv(gram / size / size[:, None], hermitian=True) / size / size[:, None]
    total = np.concatenate([((inverse @ step) * step).sum(axis=1) for step in steps])
    total = np.abs(total.ravel()[:count])
    for at in linear + 3 * np.flatnonzero(cells.cosine):
        multiplier, height = (cells.columns[:, at + k].ravel()[:count] for k in (0, 1))
        bins = (np.arccos(np.clip(multiplier / 2, -1, 1)) * (_BINS / 3.1416)).astype(np.intp)
        total += height**2 / (np.bincount(bins, height**2)[bins] + 1e-300)
    for slot in range(cells.levels.shape[1]):
        levels = cells.levels[:, slot].ravel()[:count]
        total += 1 / np.bincount(levels)[levels]
    return np.asarray(total)
