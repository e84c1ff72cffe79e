"""Coverage of 90% bands with cluster= and serial=, on three curves and three noises.

Each design has a smooth of x, which varies from row to row, and one of z, which is constant in a
cluster or is the time. Dependent normal noise is given each marginal distribution in turn.
Run as a script, it measures those options beside spread, shash, censoring, shapes and slopes.
"""

import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy import signal, stats
from shared import show

import cosreg

CURVES = [lambda x: np.sin(5 * x), lambda x: 2 * np.exp(-3 * x), lambda x: np.tanh(6 * x - 3)]
NOISES = [stats.norm(), stats.t(4), stats.gamma(3, scale=0.6)]
FAMILIES = {"0.5": {"quantile": 0.5}, "0.9": {"quantile": 0.9}, "gaussian": {"family": "gaussian"}}
DESIGNS = {
    "30 clusters": ({"cluster": "g"}, 30, 0.0),
    "100 clusters": ({"cluster": "g"}, 100, 0.0),
    "AR 0.5": ({"serial": "t"}, 0, 0.5),
    "AR 0.8": ({"serial": "t"}, 0, 0.8),
    "panel": ({"cluster": "g", "serial": "t"}, 30, 0.6),
}
GRID, ROWS = np.linspace(0.1, 0.9, 9), 600
RUN = {"chains": 1, "draws": 400, "tune": 150, "progressbar": False}


OPTIONS = "spread", "shash", "censored", "shapes", "shapes, less noise", "slopes"
SHAPES = {1: "decreasing", 2: "increasing"}


def simulate(clusters: int, phi: float, curve: int, noise: int, seed: int) -> pd.DataFrame:
    rng, rows = np.random.default_rng(seed), np.arange(ROWS)
    size = ROWS // (clusters or 1)
    e = signal.lfilter(
        [np.sqrt(1 - phi**2)], [1, -phi], rng.normal(size=(clusters or 1, size + 50))
    )
    e, g, z = e[:, 50:].ravel(), rows // size, rows / ROWS
    own = e
    if clusters:
        e, z = (e + rng.normal(size=clusters)[g]) / np.sqrt(2), (g + 0.5) / clusters
    x = rng.random(ROWS)
    y = CURVES[curve](x) + CURVES[curve - 1](z) + NOISES[noise].ppf(stats.norm.cdf(e))
    return pd.DataFrame({"x": x, "z": z, "g": g, "t": rows % size, "y": y, "e": e, "own": own})


def coverage(design: str, family: str, curve: int, noise: int, seed: int) -> list[float]:
    (marks, clusters, phi), options = DESIGNS[design], FAMILIES[family]
    data, found = simulate(clusters, phi, curve, noise, seed), []
    fit = cosreg.Model("y ~ s(x) + s(z)", data, **options, **marks).fit(seed=seed, **RUN)
    for name, f in ("x", CURVES[curve]), ("z", CURVES[curve - 1]):
        band, truth = fit.effect(f"s({name})", GRID), f(GRID) - f(data[name]).mean()
        found.append(held(band, truth))
    level = (
        NOISES[noise].ppf(options["quantile"]) if "quantile" in options else NOISES[noise].mean()
    )
    band = fit.predict({"x": GRID[::-1], "z": GRID})
    truth = CURVES[curve](GRID[::-1]) + CURVES[curve - 1](GRID) + level
    return [*found, held(band, truth)]


def combined(design: str, option: str, seed: int) -> list[float]:
    """Coverage of s(x), s(z), the whole curve's median, and its 0.9 quantile."""
    (marks, clusters, phi), rng = DESIGNS[design], np.random.default_rng([seed, 1])
    curves = (1 + seed % 2, 2 - seed % 2) if "shapes" in option else (seed % 3, seed % 3 - 1)
    data = simulate(clusters, phi, 0, 0, seed)
    data["group"] = data["g"] if clusters else data["t"] % 30
    levels, slopes = rng.multivariate_normal([0, 0], [[0.5, 0.3], [0.3, 1]], 100).T

    def response(at: pd.DataFrame, e: np.ndarray) -> pd.Series:
        """At the quantile of the standard normal e."""
        if option == "shash":
            e = np.sinh((np.arcsinh(e) + 0.4) / 0.9)
        if option in ("spread", "shash"):
            e = e * np.exp(at["x"] + at["z"] / 2 - 1)
        if "less noise" in option:
            e = e / 4
        if option == "slopes":
            e = e + levels[at["group"]] + slopes[at["group"]] * (at["x"] - 0.5)
        return CURVES[curves[0]](at["x"]) + CURVES[curves[1]](at["z"]) + e

    data["y"] = response(data, data["own" if option == "slopes" else "e"])
    formula, options = "y ~ s(x) + s(z)", {"family": "shash" if option == "shash" else "gaussian"}
    if option in ("spread", "shash"):
        options["spread"] = "x + z"
    elif option == "censored":
        limit = data["y"].quantile(0.65)
        options["censored"] = np.where(data["y"] > limit, "right", "none")
        data["y"] = data["y"].clip(upper=limit)
    elif "shapes" in option:
        formula = 'y ~ s(x, shape="{}") + s(z, shape="{}")'.format(*map(SHAPES.get, curves))
    else:
        formula += " + (x | group)"
    fit, found = cosreg.Model(formula, data, **options, **marks).fit(seed=seed, **RUN), []
    for name, curve in zip("xz", curves, strict=True):
        truth = CURVES[curve](GRID) - CURVES[curve](data[name]).mean()
        found.append(held(fit.effect(f"s({name})", GRID), truth))
    at = data[::13] if option == "slopes" else pd.DataFrame({"x": GRID[::-1], "z": GRID})
    for level in 0.5, 0.9:
        found.append(held(fit.predict(at, quantile=level), response(at, stats.norm.ppf(level))))
    return found


def held(band: pd.DataFrame, truth: np.ndarray) -> float:
    return np.mean((band["lower"].to_numpy() < truth) & (truth < band["upper"].to_numpy()))


def independent(family: str, curve: int, noise: int, seed: int) -> list[float]:
    """The bands' width with each option over that with none, and whether the plain fit warns."""
    data, widths = simulate(0, 0.0, curve, noise, seed).assign(g=np.arange(ROWS) // 10), []
    for marks in {"cluster": "g"}, {"serial": "t"}, {}:
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always")
            fit = cosreg.Model("y ~ s(x) + s(z)", data, **FAMILIES[family], **marks).fit(
                seed=seed, **RUN
            )
        band = fit.predict()
        widths.append((band["upper"] - band["lower"]).mean())
    return [
        widths[0] / widths[2],
        widths[1] / widths[2],
        any("streaks" in str(w.message) for w in told),
    ]


def main(count: int = 3, first: int = 26_000) -> None:
    """`count` data sets for each curve and noise."""
    warnings.simplefilter("ignore", cosreg.CosregWarning)
    sets = [
        (c, n, first + k) for k, (c, n, _) in enumerate(product(range(3), range(3), range(count)))
    ]
    results = []
    for design, family in product(DESIGNS, FAMILIES):
        shares = np.mean([coverage(design, family, *own) for own in sets], axis=0)
        results.append([design, family, *shares])
    show(pd.DataFrame(results, columns=["design", "fit", "s(x)", "s(z)", "whole curve"]), 2)
    results = [
        [name, *np.mean([independent(name, *own) for own in sets], axis=0)] for name in FAMILIES
    ]
    show(pd.DataFrame(results, columns=["independent rows", "cluster", "serial", "warned"]), 2)


def combinations(count: int = 24, first: int = 71_000) -> None:
    """`count` data sets for each design and option. `error` is the largest standard error."""
    warnings.simplefilter("ignore", cosreg.CosregWarning)
    results = []
    for option, design in product(OPTIONS, ["30 clusters", "AR 0.8", "panel"]):
        shares = np.array([combined(design, option, first + k) for k in range(count)])
        results.append([option, design, *shares.mean(axis=0), stats.sem(shares).max()])
    columns = ["option", "design", "s(x)", "s(z)", "median", "0.9 quantile", "error"]
    show(pd.DataFrame(results, columns=columns), 2)


if __name__ == "__main__":
    combinations(*map(int, sys.argv[1:]))
