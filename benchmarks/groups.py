"""Bands and the variance between groups, where each group has only a few rows.

python benchmarks/groups.py [data sets for each line] [method] [first seed]

The data sets take the three curves in turn. Each has 600 rows, and tau2 is 1.
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import cosreg

ROWS = 600
CURVES = [lambda x: 2 * x, lambda x: np.sin(2 * np.pi * x), lambda x: np.exp(3 * x) / 6]
NOISES = {
    "normal": lambda x: stats.norm(0 * x),
    "t": lambda x: stats.t(4, 0 * x, 0.5**0.5),
    "skewed": lambda x: stats.gamma(3, 0 * x, 3**-0.5),
    "widening": lambda x: stats.norm(0, 0.4 + 1.2 * x),
}


def measure(noise: str, size: int, level: float, seed: int, method: str) -> dict[str, float]:
    rng = np.random.default_rng([seed, size, round(100 * level), list(NOISES).index(noise)])
    x, g = rng.random(ROWS), np.arange(ROWS) // size
    effect, curve = rng.standard_normal(ROWS // size), CURVES[seed % len(CURVES)]
    y = curve(x) + effect[g] + NOISES[noise](x).rvs(random_state=rng)
    model = cosreg.Model("y ~ s(x) + (1 | g)", {"x": x, "g": g, "y": y}, quantile=level)
    chain = {} if method == "vb" else {"chains": 1, "draws": 400, "tune": 200, "cores": 1}
    with warnings.catch_warnings(action="ignore"):
        fit = model.fit(method=method, seed=seed, progressbar=False, **chain)
        rows, draws = fit.predict(), fit.idata.posterior
    effects = draws["alpha_g"].sel(level_g=g.astype(str)).to_numpy()
    lower, upper = np.quantile(fit.predict_draws().to_numpy() - effects, [0.05, 0.95], (0, 1))
    truth = curve(x) + NOISES[noise](x).ppf(level)
    own = truth + effect[g]
    return {
        "rows": np.mean((rows.lower < own) & (own < rows.upper)),
        "population": np.mean((lower < truth) & (truth < upper)),
        "bias": np.mean(rows.estimate - own),
        "tau2": float(draws["tau2_g"].mean()),
    }


def main(sets: int = 6, method: str = "gibbs", first: int = 100) -> None:
    results = pd.DataFrame(
        {"noise": noise, "size": size, "level": level} | measure(noise, size, level, seed, method)
        for noise, size, level in itertools.product(NOISES, (2, 4, 10), (0.05, 0.5, 0.95))
        for seed in range(first, first + sets)
    )
    for keys in ["noise", "size"], ["size"]:
        table = results.drop(columns=list({"noise"} - set(keys))).groupby([*keys, "level"]).mean()
        print(table.unstack().round(2).to_string(), flush=True)


if __name__ == "__main__":
    main(*(int(word) if word.isdigit() else word for word in sys.argv[1:]))
