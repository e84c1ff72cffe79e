"""Variational Bayes beside Gibbs and ADVI: python benchmarks/variational.py [accuracy] [speed]"""

import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import pymc as pm
from shared import read, show

import cosreg

CASES = [
    ("mcycle", "accel ~ s(times{0})"),
    ("gagurine", "GAG ~ s(Age{0})"),
    ("engel", "foodexp ~ s(income{0})"),
    ("cadmium", "b2_GM ~ s(Ucd_GM{0}) + ethnicity"),
    ("plasma", "betaplasma ~ s(age{0}) + s(bmi{0}) + fiber"),
    ("airquality", "Ozone ~ s(Temp{0}) + s(Wind{0})"),
    ("prestige", "prestige ~ s(income{0}) + s(education{0})"),
    ("wage", "wage ~ s(age{0}) + year"),
    ("london_mortality", "death ~ s(tmean{0})"),
]
BINARY = [
    ("pima_tr", "type ~ s(glu{0}) + s(bmi{0}) + s(age{0})"),
    ("wage_union", "union ~ s(wage{0}) + education + south"),
]
OPTIONS = [
    {"quantile": 0.1},
    {"quantile": 0.5},
    {"quantile": 0.9, "scale": "estimated"},
    {"family": "gaussian"},
    {"family": "student"},
]


def accuracy() -> None:
    """The curve's gap from Gibbs's, in posterior sds, and the bands' width over Gibbs's."""
    rows = []
    cases = [(*case, options) for case in CASES for options in OPTIONS]
    for name, formula, options in cases + [(*case, {"family": "probit"}) for case in BINARY]:
        row = {"data": name, "model": " ".join(map(str, options.values()))}
        for size in (60, 20):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", cosreg.ConvergenceWarning)
                model = cosreg.Model(
                    formula.format(f", basis={size}"), read(name), missing="drop", **options
                )
                fit = model.fit("vb", seed=1, draws=500)
            row[f"sweeps_{size}"] = len(fit.elbo)
        ours, exact = fit.predict(), model.fit(seed=1, draws=500, progressbar=False)
        theirs, sd = exact.predict(), exact.predict_draws().std(["chain", "draw"]).to_numpy()
        row["gap"] = np.sqrt(np.mean(((ours["estimate"] - theirs["estimate"]) / sd) ** 2))
        row["width"] = np.mean(
            (ours["upper"] - ours["lower"]) / (theirs["upper"] - theirs["lower"])
        )
        row["warned"] = any(issubclass(w.category, cosreg.ConvergenceWarning) for w in caught)
        rows.append(row)
    show(rows, 2)


def seconds(run: Callable[[], object]) -> float:
    began = time.perf_counter()
    run()
    return time.perf_counter() - began


def speed() -> None:
    """Wall time on the defaults, without compilation or the calibration that all three share."""
    model = cosreg.Model("wage ~ s(experience) + education", read("cps1988"))
    model.fit("vb"), model.fit(draws=200, progressbar=False)
    advi = pm.ADVI(model=model.to_pymc(), random_seed=1)
    advi.fit(1, progressbar=False)
    times = {
        "vb": seconds(lambda: model.fit("vb", seed=1)),
        "gibbs": seconds(lambda: model.fit(seed=1, progressbar=False)),
        "advi": seconds(lambda: advi.refine(10_000, progressbar=False)),
    }
    show([{"method": name, "seconds": t, "over_vb": t / times["vb"]} for name, t in times.items()])


if __name__ == "__main__":
    for part in sys.argv[1:] or ["accuracy", "speed"]:
        {"accuracy": accuracy, "speed": speed}[part]()
