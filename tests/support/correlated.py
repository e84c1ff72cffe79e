"""Series and maps."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def series(rows, rho=0.8, seed=0, noise=0.3):
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=rows) * np.r_[1, np.full(rows - 1, np.sqrt(1 - rho**2))]
    x, state = rng.normal(size=rows), 0.5 * lfilter([1], [1, -rho], shocks)
    eta, days = 2 + 0.3 * x + state, pd.date_range("2020", periods=rows)
    responses = {"y": rng.normal(eta, noise), "count": rng.poisson(np.exp(eta))}
    return pd.DataFrame({"t": np.arange(rows), "day": days, "x": x, "state": state, **responses})


def grid(side):
    """Each area's neighbours before it."""
    return {
        f"{i}-{j}": [f"{i - 1}-{j}"] * (i > 0) + [f"{i}-{j - 1}"] * (j > 0)
        for i, j in np.ndindex(side, side)
    }


def areas(side, seed=0):
    rng, (north, east) = np.random.default_rng(seed), np.indices((side, side)).reshape(2, -1)
    risk = 0.6 * np.sin(0.7 * north) * np.cos(0.5 * east) + rng.normal(0, 0.1, side**2)
    responses = {"y": rng.normal(risk, 0.3), "count": rng.poisson(20 * np.exp(risk))}
    return pd.DataFrame({"area": list(grid(side)), "risk": risk, **responses})


def prior_covariance(term, phi):
    """At tau2 = 1."""
    prior = term.prior
    at, root = {own.name: phi for own in prior.phis}, np.eye(prior.size)
    for children, parents, weight, _ in prior.links:
        root[children, parents] -= weight.at(at)
    inverse = np.linalg.inv(root)
    return inverse * prior.variance.at(at) @ inverse.T
