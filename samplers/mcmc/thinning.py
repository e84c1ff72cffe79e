"""How many sweeps make one kept draw. It is judged by ranks, on what the user sees."""

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array
from cosreg.samplers.runtime.mixing import LEAST_ESS_PER_CHAIN, MOST_R_HAT, normal_scores
from cosreg.samplers.runtime.monitored import monitored
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.problem import State

MOST_SWEEPS = 25
_FEWEST_DRAWS = 100  # in a chain, to judge by
TIME = 3.0  # the autocorrelation time, in kept draws, with which 4 x 1,000 of them pass R-hat
_FIRST_GUESS = 0.8  # of what the tuning draws suggest, since the largest of noisy times is too long
_STRIDES = 1.4, 3.0
_DEFAULT_DRAWS = 1000


def choose_thinning(layout: Layout, tuning: State) -> float:
    """Thinning by the autocorrelation time lets one default number of draws converge."""
    if tuning.scale.shape[1] < _FEWEST_DRAWS:
        return 1.0
    values = np.stack(list(monitored(layout.regression, layout.name(tuning)).values()))
    time = autocorrelation_times(values).max(initial=1)
    return rounded(_FIRST_GUESS * time / TIME)


def shortfall(table: pd.DataFrame, chains: int, draws: int) -> float:
    """How many times longer chains must run to mend this table of convergence; 1 if it is sound.

    Fewer draws than the default are only asked to do as well for their number.
    """
    share = min(draws / _DEFAULT_DRAWS, 1)
    bulk, tail = (table[size].min() / (chains * share) for size in ("ess_bulk", "ess_tail"))
    slow = min(bulk / 2, tail) < LEAST_ESS_PER_CHAIN
    if draws < _FEWEST_DRAWS or not (slow or (table["r_hat"].max() - 1) * share > MOST_R_HAT - 1):
        return 1.0
    return float(np.clip(_DEFAULT_DRAWS / TIME / min(bulk, 1.5 * tail), *_STRIDES))


def rounded(thinning: float) -> float:
    return float(np.clip(round(thinning, 1), 1, MOST_SWEEPS))


def autocorrelation_times(values: Array) -> Array:
    """1 + 2 sum of the autocorrelations, up to the first pair of them that is negligible."""
    ranks, (chains, draws) = normal_scores(values), values.shape[1:]
    times, going = np.full(len(ranks), -1.0), np.arange(len(ranks))
    for lag in range(0, draws // 4, 2):
        own = ranks[going]
        pair = sum(
            np.einsum("qcd,qcd->q", own[..., k:], own[..., : draws - k]) / (draws - k)
            for k in (lag, lag + 1)
        )
        pair = np.asarray(pair) / chains
        times[going] += 2 * np.maximum(pair, 0)
        going = going[pair > 3 / np.sqrt(chains * draws)]
        if not len(going):
            break
    return times
