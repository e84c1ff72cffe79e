"""Shapes: python benchmarks/shapes.py [london] [coverage] [lopsided] [speed] [loss] [--repeats N]

london    the temperature of least mortality
coverage  how often the 90% interval holds a simulated turning point or inflection
lopsided  the same, where the curve bends more on one side of it
speed     the compiled sampler beside NUTS: effective draws of the curve a second, and agreement
loss      a decreasing smooth beside a free one, on gagurine
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from shared import read, show

import cosreg
from cosreg.diagnostics import cross_validate
from cosreg.diagnostics.problems.convergence import convergence_of
from cosreg.samplers.posterior import posterior_of
from cosreg.samplers.runtime.mixing import array_statistics
from cosreg.samplers.runtime.monitored import monitored

QUIET = {"progressbar": False, "cores": 1}
# Each is a function of x less its turning point. None is in the model's own form.
TRUTHS = [
    ("valley", lambda d: 8 * d**2),
    ("valley", lambda d: np.exp(3 * d) - 3 * d),
    ("peak", lambda d: 1.5 * np.exp(-((d / 0.25) ** 2))),
    ("increasing-s", lambda d: np.tanh(6 * d)),
    ("decreasing-s", lambda d: -2 * np.exp(-np.exp(-8 * d))),
]


def split(curve: Callable, before: float, after: float, power: int = 0) -> Callable:
    """The curve with a width for each side. With a power of 1 its slope stays continuous."""
    return lambda d: curve(d / (width := np.where(d < 0, before, after))) * width**power


# The priors were chosen on other curves than these, though one of those was like the fourth.
LOPSIDED = [
    ("peak", lambda d: 2 * (t := np.maximum(1 + 5 * d, 0)) * np.exp(1 - t)),
    ("peak", split(lambda t: 2 / (1 + t**2), 0.3, 0.12)),
    ("valley", split(lambda t: np.abs(t) ** 1.5, 0.2, 0.5)),
    ("valley", lambda d: np.where(d < 0, 10 * d**2, 3 * d)),
    ("increasing-s", lambda d: 2 - 2 / (1 + np.maximum(0.5 ** (1 / 3) + 5 * d, 0) ** 3)),
    ("decreasing-s", split(lambda t: -6 * np.arctan(t), 0.2, 0.08, power=1)),
]


def london(_: int) -> None:
    model = cosreg.Model(
        "death ~ s(tmean, shape='valley')", read("london_mortality"), family="negative_binomial"
    )
    show(model.fit(seed=1, **QUIET).summary().loc[["omega_tmean"]].reset_index(names="name"))


def coverage(repeats: int, truths: list = TRUTHS) -> None:
    rng, rows = np.random.default_rng(2024), []
    for index, (shape, truth) in enumerate(truths * repeats):
        x, omega = rng.random(200), rng.uniform(0.3, 0.7)
        data = {"x": x, "y": truth(x - omega) + 0.2 * rng.standard_normal(200)}
        model = cosreg.Model(f"y ~ s(x, shape='{shape}')", data, family="gaussian")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cosreg.ConvergenceWarning)  # the chains are short
            fit = model.fit(seed=index, chains=2, draws=250, tune=250, **QUIET)
        low, high = np.quantile(posterior_of(fit).draws["omega_x"], [0.05, 0.95])
        truth_name = f"{index % len(truths) + 1}: {shape}"
        rows.append({"truth": truth_name, "covered": low < omega < high, "width": high - low})
    table = pd.DataFrame(rows)
    show(table.groupby("truth").mean().reset_index())
    print(f"All {len(table)} intervals: {table['covered'].mean():.3f}")


def lopsided(repeats: int) -> None:
    coverage(repeats, LOPSIDED)


def speed(_: int) -> None:
    """Seconds are those of tuning and sampling, without compilation."""
    days = read("london_mortality").iloc[::10]
    cases = [
        ("GAG ~ s(Age, shape='decreasing')", cosreg.datasets.load("gagurine"), "quantile"),
        ("log(death) ~ s(tmean, shape='valley')", days, "gaussian"),
    ]
    for formula, data, family in cases:
        model, row, means = cosreg.Model(formula, data, family=family), {"model": formula}, []
        for method, draws in ("gibbs", 1000), ("nuts", 500):
            posterior = posterior_of(model.fit(method, seed=1, chains=2, draws=draws, **QUIET))
            curve = convergence_of(posterior).filter(like=" at ", axis=0)
            row[method] = curve["ess_bulk"].min() / posterior.sample.seconds
            values = np.stack([*monitored(posterior.regression, posterior.sample.draws).values()])
            sizes = array_statistics().ess(values, method="mean")
            means.append((values.mean(axis=(1, 2)), values.var(axis=(1, 2)) / sizes))
        (one, first), (other, second) = means
        gap = np.max(np.abs(one - other) / np.sqrt(first + second))
        show([row | {"ratio": row["gibbs"] / row["nuts"], "largest gap in mcse": gap}], 1)


def loss(_: int) -> None:
    rows = []
    for term in ("s(Age)", "s(Age, shape='decreasing')"):
        model = cosreg.Model(f"GAG ~ {term}", cosreg.datasets.load("gagurine"))
        fit = model.fit(seed=1, **QUIET)
        steps = fit.predict_draws({"Age": np.linspace(0, 17.6, 400)}).diff("row")
        falling = float((steps <= 0).all("row").mean())
        held_out = cross_validate(model, seed=1, chains=2, **QUIET).loss
        rows.append({"term": term, "draws_falling": falling, "loss": held_out})
    show(rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (london, coverage, lopsided, speed, loss)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--repeats", type=int, default=4, help="of each simulated curve")
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.repeats)
