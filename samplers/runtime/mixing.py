"""R-hat and effective sample sizes. ArviZ computes them."""

from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array, Draws

MOST_R_HAT = 1.01
LEAST_ESS_PER_CHAIN = 100


def array_statistics() -> Any:
    """ArviZ's functions on plain arrays, which are the same on both stacks and quick to import."""
    from arviz_stats.base import array_stats

    return array_stats


def normal_scores(values: Array) -> Array:
    """Each quantity's ranks as normal quantiles (Blom 1958). Ties share their mean rank."""
    from scipy.special import ndtri

    count = values[0].size
    by_half_rank = ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty((len(values), count))
    for own, score in zip(values.reshape(scores.shape), scores, strict=True):
        order = np.argsort(own)
        edges = np.flatnonzero(np.diff(own[order], prepend=-np.inf, append=np.inf))
        score[order] = np.repeat(by_half_rank[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores.reshape(values.shape)


def convergence_table(quantities: Draws) -> pd.DataFrame:
    """The rank-normalised statistics of Vehtari et al. (2021), on split chains."""
    values: Array = np.stack(list(quantities.values()))
    table = pd.DataFrame(np.nan, list(quantities), ["ess_bulk", "ess_tail", "r_hat"])
    draws = values.shape[-1]
    if draws >= 8:
        statistics = array_statistics()
        # ArviZ takes a range below 1e-15 for a constant, whatever the units.
        finite = np.isfinite(values).all(axis=(1, 2))
        values = np.where(finite[:, None, None], values, 0.0)
        values -= values[:, :1, :1].copy()
        values /= np.maximum(np.abs(values).max(axis=(1, 2), keepdims=True), 1e-300)
        # ArviZ would rank each quantity three times, and that is most of its work.
        half = draws // 2
        halves = np.concatenate([values[..., :half], values[..., -half:]], axis=1)
        scores = normal_scores(halves)
        folded = normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
        cuts = np.quantile(np.sort(values.reshape(len(values), -1)), [0.05, 0.95], axis=1)
        tails = halves <= cuts[..., None, None]
        with np.errstate(all="ignore"):
            table["ess_bulk"] = statistics.ess(scores, method="identity")
            table["ess_tail"] = statistics.ess(tails, method="identity").min(axis=0)
            table["r_hat"] = np.fmax(
                *statistics.rhat(np.stack([scores, folded]), method="identity")
            )
        table.loc[~finite] = np.nan
    return table
