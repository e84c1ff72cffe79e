"""Whether chains have converged. ArviZ computes the statistics."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from cosreg.models.arrays import Array, Draws
from cosreg.models.regression import Regression
from cosreg.samplers.monitored import monitored
from cosreg.samplers.posterior import Posterior

MOST_R_HAT = 1.01
LEAST_ESS_PER_CHAIN = 100


def array_statistics() -> Any:
    """ArviZ's functions on plain arrays, which are the same on both stacks and quick to import."""
    from arviz_stats.base import array_stats

    return array_stats


def unidentified(regression: Regression) -> list[str]:
    """The variables behind a shape, which differ between series that give one curve."""
    return [name for term in regression.terms if not term.conjugate for name in term.variables]


def _normal_scores(values: Array) -> Array:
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
        scores = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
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


_TABLES: WeakKeyDictionary[Posterior, pd.DataFrame] = WeakKeyDictionary()


def convergence_of(posterior: Posterior) -> pd.DataFrame:
    """The table for what is monitored, computed once."""
    if posterior not in _TABLES:
        _TABLES[posterior] = convergence_table(
            monitored(posterior.regression, posterior.sample.draws)
        )
    return _TABLES[posterior]


def convergence_problem(table: pd.DataFrame, chains: int, divergent: float = 0) -> str | None:
    """What is wrong with the chains, if anything is."""
    if table["r_hat"].isna().any():
        return "there are too few distinct draws to judge convergence"
    problems = []
    if table["r_hat"].max() > MOST_R_HAT:
        problems.append(f"R-hat is {table['r_hat'].max():.3f} for {table['r_hat'].idxmax()}")
    sizes = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if sizes.min() < LEAST_ESS_PER_CHAIN * min(chains, 4):
        problems.append(f"the effective sample size is {sizes.min():.0f} for {sizes.idxmin()}")
    if divergent > 0.005:
        problems.append(f"{divergent:.1%} of the transitions diverged")
    return " and ".join(problems) or None
