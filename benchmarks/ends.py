"""Coverage of 90% bands for a curve and its slope at the ends of the data.

The ends are the least and the greatest x. The error is the curve's, over that of the same fit with
`bounds` at the data's range, which has no margin; it is a geometric mean. That fit has no warp
either, so the skewed design has no ratio.
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats
from shared import show

import cosreg

CURVES = {
    "saturating": lambda x: 3 * x / (0.4 + x),
    "wave": lambda x: np.cos(7 * x + 1),
    "growing": lambda x: np.exp(2.5 * x) / 4,
    "peak": lambda x: 8 * x * np.exp(-3 * x) + x**2,
}
NOISES = {"normal": stats.norm(0, 0.25), "t": stats.t(4, 0, 0.2), "gamma": stats.gamma(3, 0, 0.15)}
# The quantile's level, or None for the gaussian family; and the power that skews x.
DESIGNS = {"gaussian": (None, 1), "0.5": (0.5, 1), "0.9": (0.9, 1), "0.5, skewed x": (0.5, 3)}
RUN = {"chains": 1, "draws": 400, "tune": 150, "progressbar": False}
ROWS = 400


def simulate(design: str, curve: str, noise: str, seed: int) -> tuple:
    """The data, the model's options, a grid over the data's range and the truth there."""
    (level, power), f, rng = DESIGNS[design], CURVES[curve], np.random.default_rng(seed)
    x = rng.random(ROWS) ** power
    data = {"x": x, "y": f(x) + NOISES[noise].rvs(ROWS, random_state=rng)}
    options = {"quantile": level} if level else {"family": "gaussian"}
    grid = np.linspace(x.min(), x.max(), 41)
    truth = f(grid) + (NOISES[noise].ppf(level) if level else NOISES[noise].mean())
    return data, options, grid, truth


def measure(design: str, curve: str, noise: str, seed: int) -> dict[str, object]:
    (data, options, grid, truth), f = simulate(design, curve, noise, seed), CURVES[curve]
    fit = cosreg.Model("y ~ s(x)", data, **options).fit(seed=seed, **RUN)
    band, slope = fit.predict({"x": grid}), fit.effect("s(x)", grid, derivative=True)
    held, slope_held = holds(band, truth), holds(slope, (f(grid + 1e-6) - f(grid - 1e-6)) / 2e-6)
    ratio = np.nan
    if DESIGNS[design][1] == 1:
        formula = f"y ~ s(x, bounds=({grid[0]}, {grid[-1]}))"
        plain = cosreg.Model(formula, data, **options).fit(seed=seed, **RUN).predict({"x": grid})
        ratio = np.linalg.norm(band["estimate"] - truth) / np.linalg.norm(plain["estimate"] - truth)
    return {
        "design": design,
        "curve": curve,
        "noise": noise,
        "ends": held[[0, -1]].mean(),
        "slope": slope_held.mean(),
        "slope_at_ends": slope_held[[0, -1]].mean(),
        "error": np.log(ratio),
    }


def holds(band: pd.DataFrame, truth: np.ndarray) -> np.ndarray:
    return ((band["lower"] <= truth) & (truth <= band["upper"])).to_numpy()


def main(count: int = 8, first: int = 31_000) -> None:
    """`count` data sets for each design, curve and noise."""
    warnings.simplefilter("ignore", cosreg.CosregWarning)
    cases = product(DESIGNS, CURVES, NOISES, range(count))
    table = pd.DataFrame([measure(*case[:3], first + k) for k, case in enumerate(cases)])
    for column in "design", "curve", "noise", "all":
        means = table.assign(all="").groupby(column, sort=False).mean(numeric_only=True)
        show(means.assign(error=np.exp(means["error"])).reset_index(), 2)
