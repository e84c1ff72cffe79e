"""The share of data sets in which a 90% band holds the whole curve, ends included."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from ends import CURVES, DESIGNS, NOISES, RUN, holds, simulate
from shared import show

import cosreg


def measure(design: str, curve: str, noise: str, seed: int) -> dict[str, object]:
    data, options, grid, truth = simulate(design, curve, noise, seed)
    fit = cosreg.Model("y ~ s(x)", data, **options).fit(seed=seed, **RUN | {"draws": 2000})
    joint, pointwise = (fit.predict({"x": grid}, simultaneous=own) for own in (True, False))
    return {
        "design": design,
        "curve": curve,
        "noise": noise,
        "simultaneous": holds(joint, truth).all(),
        "pointwise": holds(pointwise, truth).all(),
        "width": np.mean((joint.upper - joint.lower) / (pointwise.upper - pointwise.lower)),
    }


def main(count: int = 5, first: int = 32_000) -> None:
    """`count` data sets for each design, curve and noise."""
    warnings.simplefilter("ignore", cosreg.CosregWarning)
    cases = product(DESIGNS, CURVES, NOISES, range(count))
    table = pd.DataFrame([measure(*case[:3], first + k) for k, case in enumerate(cases)])
    for column in "design", "curve", "noise", "all":
        means = table.assign(all="").groupby(column, sort=False).mean(numeric_only=True)
        show(means.reset_index(), 2)
