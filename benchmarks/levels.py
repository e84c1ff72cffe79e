"""Nineteen levels as one distribution, on simulated truths.

    python benchmarks/levels.py [sets] [first seed] [method]

It gives the held-out CRPS over that of the true distribution, and how often the 90% intervals of
`marginal` and `above` hold the truth: that of the fitted rows, and that of their population.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, stats
from shared import show

import cosreg

LEVELS, ASKED = np.arange(1, 20) / 20, [0.1, 0.25, 0.5, 0.75, 0.9]
NOISES = {"normal": stats.norm(), "skewed": stats.gamma(3, -1.7, 0.6), "t(4)": stats.t(4)}
ROWS, LIMIT = 1500, 1.5


def rows(rng: np.random.Generator, count: int) -> pd.DataFrame:
    """Those with a high x are treated more often."""
    x, z = rng.random((2, count))
    return pd.DataFrame({"x": x, "z": z, "treated": 1 * (rng.random(count) < 0.3 + 0.4 * x)})


def truth(table: pd.DataFrame, noise: str) -> object:
    centre = np.sin(5 * table.x) + 2 * (table.z - 0.5) ** 2 + 0.5 * table.treated
    width, own = (0.4 + 0.4 * table.x + 0.3 * table.treated).to_numpy(), NOISES[noise]
    shapes, (shift, scale) = own.args[:1], own.args[1:] or (0, 1)
    return own.dist(*shapes, loc=centre.to_numpy() + shift * width, scale=scale * width)


def effects(table: pd.DataFrame, noise: str) -> np.ndarray:
    """Of the treatment: on each marginal quantile, and on the chance of exceeding the limit."""

    def of(arm: object) -> np.ndarray:
        found = [optimize.brentq(lambda y, p=p: arm.cdf(y).mean() - p, -9, 9) for p in ASKED]
        return np.array([*found, arm.sf(LIMIT).mean()])

    return of(truth(table.assign(treated=1), noise)) - of(truth(table.assign(treated=0), noise))


def trial(seed: int, noise: str, method: str, population: np.ndarray) -> dict[str, object]:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([seed, list(NOISES).index(noise)])
    fitted, held = (
        t.assign(y=truth(t, noise).rvs(random_state=rng))
        for t in (rows(rng, ROWS), rows(rng, 3000))
    )
    options = {"method": method, "seed": seed, "cores": 1, "progressbar": False}
    fits = cosreg.fit_quantiles("y ~ s(x) + s(z) + treated", fitted, LEVELS, **options)
    nodes = (np.arange(200)[:, None] + 0.5) / 200
    residuals = held.y.to_numpy() - truth(held, noise).ppf(nodes)
    best = 2 * np.mean(residuals * (nodes - (residuals < 0)))
    asked = fits.contrast("treated", marginal=ASKED), fits.contrast("treated", above=LIMIT)
    found = pd.concat([each.table for each in asked])
    own, whole = (
        (found.lower < t) & (t < found.upper) for t in (effects(fitted, noise), population)
    )
    names = [*map(str, ASKED), "above"]
    return {
        "CRPS": fits.score(held)["crps"] / best,
        **dict(zip(names, own, strict=True)),
        "marginal": own.iloc[:-1].mean(),
        "in the population": whole.iloc[:-1].mean(),
    }


def main(sets: str = "200", first: str = "0", method: str = "vb") -> None:
    found = []
    with ProcessPoolExecutor() as pool:
        for noise in NOISES:
            population = effects(rows(np.random.default_rng(0), 200_000), noise)
            run = partial(trial, noise=noise, method=method, population=population)
            trials = pool.map(run, range(int(first), int(first) + int(sets)))
            found.append({"noise": noise, **pd.DataFrame(trials).mean()})
    show(found)


if __name__ == "__main__":
    main(*sys.argv[1:])
