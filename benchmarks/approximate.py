"""Coverage of the check loss's own minimiser, where a quantile's formula is an approximation.

The minimiser is that of 300,000 rows. The error is over that of the minimiser in the same data.
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from shared import show

import cosreg

FORMULA, RUN = "y ~ x + g", {"chains": 1, "draws": 400, "tune": 150, "progressbar": False}
CENTRES = {
    "right": lambda x, g: x + g,
    "a slight bend": lambda x, g: x + g + 0.1 * x**2,
    "a line through a curve": lambda x, g: x**2 + g,
    "an omitted interaction": lambda x, g: x + g * x,
}


def simulate(design: str, rows: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng([seed, rows])
    x, g = rng.uniform(0.25, 3, rows), rng.integers(0, 2, rows)
    noise = 0.4 * x * (rng.gamma(6, size=rows) - 6) / 6**0.5
    return pd.DataFrame({"x": x, "g": g, "y": CENTRES[design](x, g) + noise})


def main(count: int = 40, first: int = 52_000) -> None:
    warnings.simplefilter("ignore")
    results = []
    for design, level in product(CENTRES, (0.5, 0.9)):
        truth = smf.quantreg(FORMULA, simulate(design, 300_000, 0)).fit(level).params
        for rows in 500, 5000:
            held, ours, plain = [], [], []
            for seed in range(first, first + count):
                data = simulate(design, rows, seed)
                found = cosreg.Model(FORMULA, data, quantile=level).fit(seed=seed, **RUN).summary()
                held.append((found["lower"] < truth) & (truth < found["upper"]))
                ours.append(found["mean"] - truth)
                plain.append(smf.quantreg(FORMULA, data).fit(level).params - truth)
            error = np.mean(np.linalg.norm(ours, axis=0) / np.linalg.norm(plain, axis=0))
            results.append([design, level, rows, np.mean(held), error])
    show(pd.DataFrame(results, columns=["formula", "level", "rows", "coverage", "error"]), 2)
