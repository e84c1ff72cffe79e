"""How many sweeps make one kept draw. It is judged by ranks, on what the user sees."""

import numpy as np

from cosreg.models.arrays import Array
from cosreg.samplers.kernels.problem import State
from cosreg.samplers.layout import Layout
from cosreg.samplers.monitored import monitored

MOST_SWEEPS = 25
_FEWEST_DRAWS = 100  # in a chain, to judge by
_TIME = 3.0  # the autocorrelation time, in kept draws, with which 4 x 1,000 of them pass R-hat
_FIRST_GUESS = 0.7  # of what the tuning draws suggest, since the largest of noisy times is too long
_LONGEST_STRIDE = 3.0


def choose_thinning(layout: Layout, tuning: State) -> float:
    """Thinning by the autocorrelation time lets one default number of draws converge."""
    if tuning.scale.shape[1] < _FEWEST_DRAWS:
        return 1.0
    time = _autocorrelation_times(_ranks(layout, tuning)).max(initial=1)
    return rounded(_FIRST_GUESS * time / _TIME)


def shortfall(layout: Layout, kept: State) -> float:
    """How many times longer the chains must run for these draws to converge; 1 if they have."""
    draws = kept.scale.shape[1]
    if draws < _FEWEST_DRAWS:
        return 1.0
    ranks, allowed = _ranks(layout, kept), _TIME * max(draws / 1000, 1)
    time = _autocorrelation_times(ranks).max(initial=1)
    if time < 1.3 * allowed and _split_r_hat(ranks).max(initial=1) < 1 + 8.5 / min(draws, 1000):
        return 1.0
    return float(np.clip(time / allowed, 1.3, _LONGEST_STRIDE))


def rounded(thinning: float) -> float:
    return float(np.clip(round(thinning, 1), 1, MOST_SWEEPS))


def _ranks(layout: Layout, states: State) -> Array:
    """Normal scores of each quantity and of its distance from its median; by chain and draw."""
    from scipy.special import ndtri

    values = np.stack(list(monitored(layout.regression, layout.name(states)).values()))
    flat = values.reshape(len(values), -1)
    flat = flat[np.ptp(flat, axis=1) > 0]
    flat = np.concatenate([flat, np.abs(flat - np.median(flat, axis=1, keepdims=True))])
    scores, count = np.empty_like(flat), flat.shape[1]
    np.put_along_axis(
        scores, np.argsort(flat), ndtri((np.arange(count) + 0.625) / (count + 0.25)), 1
    )
    return scores.reshape(-1, *values.shape[1:])


def _autocorrelation_times(ranks: Array) -> Array:
    """1 + 2 sum of the autocorrelations, up to the first pair of them that is negligible."""
    chains, draws = ranks.shape[1:]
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


def _split_r_hat(ranks: Array) -> Array:
    half = ranks.shape[2] // 2
    halves = ranks[..., : 2 * half].reshape(len(ranks), 2 * ranks.shape[1], half)
    between, within = (
        halves.mean(axis=2).var(axis=1, ddof=1),
        halves.var(axis=2, ddof=1).mean(axis=1),
    )
    return np.asarray(np.sqrt(1 - 1 / half + between / within))
