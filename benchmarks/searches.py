"""interactions=True on simulated truths: python benchmarks/searches.py [sets] [first seed]

It gives the share of the data sets in which a false pair is added, the share in which the true one
is found, and how much of the truth the default fit's 90% bands hold after the search.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats
from shared import show

import cosreg

CASES = {
    "median": ({}, 0),
    "level 0.9, skewed and uneven noise": ({"quantile": 0.9}, 0),
    "gaussian": ({"family": "gaussian"}, 0),
    "logit": ({"family": "logit"}, 0),
    "poisson": ({"family": "poisson"}, 0),
    "median, a faint surface": ({}, 1.2),
    "median, a clear surface": ({}, 4),
}


def trial(seed: int, case: str) -> dict[str, float]:
    """The sets have 300 or 1,000 rows, two or five correlated numbers, and perhaps a factor."""
    warnings.simplefilter("ignore")
    rng, (options, strength) = np.random.default_rng([seed, list(CASES).index(case)]), CASES[case]
    rows, columns = rng.choice([300, 1000]), rng.choice([2, 5])
    x = special.ndtr(0.85 * rng.normal(size=(columns, rows)) + 0.5 * rng.normal(size=rows))
    table = pd.DataFrame(dict(zip("abcde", x, strict=False)))
    truth = np.sin(rng.uniform(3, 8) * x[0]) + 3 * (x[1] - 0.4) ** 2
    truth += strength * (x[0] - 0.5) * (x[1] - 0.5)
    if rng.random() < 0.5:
        table["g"] = rng.choice(list("pqr"), rows)
        truth += 0.5 * (table["g"] == "q").to_numpy()
    if options.get("family") == "logit":
        y = rng.binomial(1, truth := special.expit(truth - 0.5))
    elif options.get("family") == "poisson":
        y = rng.poisson(truth := np.exp(truth))
    elif "quantile" in options:
        noise = stats.gamma(2, truth, 0.2 + 0.5 * x[0])
        y, truth = noise.rvs(random_state=rng), noise.ppf(0.9)
    else:
        y = rng.normal(truth, 0.5)
    model = cosreg.Model("y ~ s(.)", table.assign(y=y), interactions=True, **options)
    fit = model.fit(seed=seed, chains=2, draws=500, cores=1, progressbar=False)
    pairs, band = {term for term in fit.terms().index if "," in term}, fit.predict()
    return {
        "false": bool(pairs - ({"s(a, b)"} if strength else set())),
        "found": "s(a, b)" in pairs if strength else np.nan,
        "coverage": np.mean((band["lower"] < truth) & (truth < band["upper"])),
    }


def main(sets: str = "100", first: str = "0") -> None:
    seeds = range(int(first), int(first) + int(sets))
    with ProcessPoolExecutor() as pool:
        found = {case: pd.DataFrame(pool.map(partial(trial, case=case), seeds)) for case in CASES}
    show([{"truth": case, **trials.mean()} for case, trials in found.items()])


if __name__ == "__main__":
    main(*sys.argv[1:])
