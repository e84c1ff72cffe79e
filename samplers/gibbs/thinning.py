"""How many sweeps make one kept draw."""

import numpy as np

from cosreg.samplers.kernels.problem import State

MOST_SWEEPS = 25


def choose_thinning(tuning: State) -> int:
    """How many sweeps make the kept draws nearly independent, judged from chains of tuning draws.

    Latents slow a chain by a factor that depends on the family, the level and the data. Thinning
    by that factor lets one default number of draws converge for all of them.
    """
    chains, count = tuning.scale.shape[:2]
    if count < 100:
        return 1
    parts = tuning.coefficients, tuning.smoothness, np.log(tuning.scale)
    values = np.concatenate([part.reshape(chains, count, -1) for part in parts], axis=-1)
    values = values[:, count // 3 :]
    variance = values.var(axis=(0, 1))
    values, variance = values[..., variance > 0], variance[variance > 0]
    for sweeps in range(1, MOST_SWEEPS):
        # Two kept draws apart, so that a slow component is not hidden by a fast one.
        jumps = values[:, 2 * sweeps :] - values[:, : -2 * sweeps]
        if np.max(1 - np.mean(jumps**2, axis=(0, 1)) / (2 * variance), initial=0) < 0.25:
            return sweeps
    return MOST_SWEEPS
