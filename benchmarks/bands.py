"""Do 90% bands hold the truth? python benchmarks/bands.py [PART ...] [DATA_SETS]

A part is `levels`, which is below, or one of the files `approximate`, `ends`, `simultaneous`,
`groups` and `dependence`. By default all are run.

In `levels`, coverage and root mean squared error are over 25 points from 0.03 to 0.97, and the
thirds are of x. The fits use the defaults, but one chain. Its last table is for coefficients.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats
from shared import show

import cosreg

LEVELS = [0.01, 0.05, 0.5, 0.95, 0.99]
GRID = pd.DataFrame({"x": np.linspace(0.03, 0.97, 25), "z": (np.arange(25) * 0.618) % 0.94 + 0.03})
RUN = {"chains": 1, "draws": 500, "tune": 250, "progressbar": False}


def bump(d: pd.DataFrame) -> pd.Series:
    return np.sin(2 * np.pi * d["x"]) + 2 * d["x"] + 2 * np.exp(-80 * (d["x"] - 0.6) ** 2)


# Rows, formula, location, spread, noise; and qgam's error at 0.5 and 0.95, where it is known.
DESIGNS = {
    "normal": (500, "s(x)", bump, lambda d: 0.5, stats.norm(), (0.076, 0.124)),
    "skewed": (500, "s(x)", bump, lambda d: 0.4, stats.gamma(3), (0.100, 0.260)),
    "widening": (500, "s(x)", bump, lambda d: 0.15 + 1.2 * d["x"], stats.norm(), (0.123, 0.239)),
    "heavy tails": (500, "s(x)", bump, lambda d: 0.4, stats.t(3), None),
    "few rows": (80, "s(x)", lambda d: np.sin(5 * d["x"]), lambda d: 0.4, stats.norm(), None),
    "two smooths": (
        500,
        "s(x) + s(z)",
        lambda d: bump(d) + np.exp(2 * d["z"]) / 2,
        lambda d: 0.3 + 0.4 * d["z"],
        stats.norm(),
        None,
    ),
}


def fit_levels(formula: str, data: pd.DataFrame, seed: int) -> cosreg.QuantileFits:
    warnings.simplefilter("ignore", cosreg.CosregWarning)
    return cosreg.fit_quantiles(formula, data, LEVELS, seed=seed, **RUN)


def curve(name: str, seed: int) -> np.ndarray:
    """By level: whether each point is covered, and its error."""
    rows, terms, location, spread, noise, _ = DESIGNS[name]
    rng = np.random.default_rng(seed)
    x, e = rng.random(rows), noise.rvs(rows, random_state=rng)
    data = pd.DataFrame({"x": x, "z": rng.random(rows)})
    data["y"] = location(data) + spread(data) * e
    results = []
    for level, fit in fit_levels(f"y ~ {terms}", data, seed).items():
        band = fit.predict(GRID, extrapolate="allow")
        truth = location(GRID) + spread(GRID) * noise.ppf(level)
        results.append([truth.between(band["lower"], band["upper"]), band["estimate"] - truth])
    return np.array(results, dtype=float)


def coefficients(terms: str, seed: int) -> np.ndarray:
    """The noise grows with both z and the factor, so their coefficients differ by level."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"x": rng.random(500), "z": rng.random(500), "g": rng.choice(["a", "b"], 500)}
    )
    b = data["g"] == "b"
    data["y"] = data["z"] + b + (0.2 + data["z"] + 0.8 * b) * rng.standard_normal(500)
    data["y"] += bump(data) if "s(x)" in terms else 0
    covered = []
    for level, fit in fit_levels(f"y ~ {terms}", data, seed).items():
        table = fit.summary().loc[["z", "g[T.b]"]]
        truth = 1 + np.array([1, 0.8]) * stats.norm.ppf(level)
        covered.append((table["lower"] < truth) & (truth < table["upper"]))
    return np.array(covered)


def main(count: int = 20, workers: int | None = None) -> None:
    rows, linear = [], []
    with ProcessPoolExecutor(workers) as pool:
        for name, design in DESIGNS.items():
            results = np.array(list(pool.map(curve, [name] * count, range(count))))
            qgam = dict(zip((0.5, 0.95), design[-1] or (), strict=False))
            for index, level in enumerate(LEVELS):
                covered, error = results[:, index, 0], results[:, index, 1]
                rmse = np.sqrt(np.mean(error**2, axis=1)).mean()
                thirds = [part.mean() for part in np.array_split(covered, 3, axis=1)]
                rows.append(
                    {
                        "design": name,
                        "level": level,
                        "coverage": covered.mean(),
                        "worst_third": min(thirds),
                        "bias": error.mean(),
                        "rmse": rmse,
                        "over_qgam": rmse / qgam.get(level, np.nan),
                    }
                )
        for terms in ("z + g", "s(x) + z + g"):
            shares = np.mean(list(pool.map(coefficients, [terms] * count, range(count))), axis=0)
            row = {
                f"{name} at {level}": shares[i, j]
                for (i, level), (j, name) in product(enumerate(LEVELS), enumerate("zg"))
            }
            linear.append({"terms": terms, **row})
    show(rows)
    show(linear)


if __name__ == "__main__":
    parts = ["levels", "approximate", "ends", "simultaneous", "groups", "dependence"]
    counts = [int(word) for word in sys.argv[1:] if word.isdigit()]
    chosen = [word for word in sys.argv[1:] if not word.isdigit()] or parts
    if unknown := set(chosen) - set(parts):
        sys.exit(f"There is no part {unknown.pop()!r}. The parts are {', '.join(parts)}.")
    for part in chosen:
        print(f"\n{part}", flush=True)
        (main if part == "levels" else import_module(part).main)(*counts[:1])
