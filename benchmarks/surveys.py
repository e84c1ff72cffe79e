"""sampling_weights=: python benchmarks/surveys.py [data sets for each line]

First the coverage of a population's coefficients, where the chance of being sampled depends on the
response. Then the sds over those of R's survey package, on its own examples.
"""

import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from peers import in_r
from scipy.special import expit
from shared import show

import cosreg

RUN = {"chains": 1, "draws": 500, "tune": 150, "progressbar": False}
FITS = {
    "gaussian": ("y", {"family": "gaussian"}, lambda f, d: smf.ols(f, d).fit()),
    "logit": ("high", {"family": "logit"}, lambda f, d: smf.logit(f, d).fit(disp=0)),
    "0.5": ("y", {"quantile": 0.5}, lambda f, d: smf.quantreg(f, d).fit(0.5)),
    "0.9": ("y", {"quantile": 0.9}, lambda f, d: smf.quantreg(f, d).fit(0.9)),
}
API = "api00 ~ ell + meals + mobility"
REAL = [  # the table, its formula and family, its weights and its sampling unit
    ("apistrat", API, "gaussian", "pw", None),
    ("nhanes", "HI_CHOL ~ race + agecat + RIAGENDR", "logit", "WTMEC2YR", None),
    ("nhanes", "HI_CHOL ~ race + agecat + RIAGENDR", "logit", "WTMEC2YR", "psu"),
    ("apiclus1", API, "gaussian", "pw", "dnum"),
    ("apiclus2", API, "gaussian", "pw", "dnum"),
]


def people(rng: np.random.Generator, units: int, size: int) -> pd.DataFrame:
    """The line omits an interaction, and the noise is skewed and widens."""
    unit = np.repeat(np.arange(units), size)
    x, z = rng.normal(size=len(unit)), rng.normal(size=units)[unit]
    noise = (rng.gamma(4, size=len(unit)) - 4) / 2 * np.exp(0.3 * x)
    y = x + 0.5 * z + 0.3 * x * z + 0.4 * rng.normal(size=units)[unit] + noise
    chance = 0.08 + 0.6 * expit(-1.5 * noise)
    columns = {"x": x, "z": z, "y": y, "high": 1 * (y > 0), "unit": unit, "w": 1 / chance}
    return pd.DataFrame(columns)


def coverage(count: int) -> None:
    rows, population = [], people(np.random.default_rng(0), 400_000, 1)
    for name, (units, size) in product(FITS, [(2000, 1), (40, 50)]):
        response, options, classical = FITS[name]
        formula, held = f"{response} ~ x + z", []
        truth = classical(formula, population).params.to_numpy()
        for seed in range(count):
            rng = np.random.default_rng([seed, units])
            data = people(rng, units, size)
            data = data[rng.random(len(data)) < 1 / data["w"]]
            design = {"sampling_weights": "w", "cluster": "unit" if size > 1 else None}
            found = cosreg.Model(formula, data, **options, **design).fit(seed=seed, **RUN).summary()
            held.append((found["lower"][:3] < truth) & (truth < found["upper"][:3]))
        rows.append(
            {"fit": name, "clusters": units if size > 1 else 0, **pd.DataFrame(held).mean()}
        )
    show(rows, 2)


def beside_r() -> None:
    rows, setup = [], "library(survey); data(api); data(nhanes)"
    setup += "; nhanes <- transform(na.omit(nhanes), psu = 10 * SDMVSTRA + SDMVPSU)"
    for table, formula, family, weights, unit in REAL:
        names = [*formula.replace("~", "+").split(" + "), weights, *filter(None, [unit])]
        numbers = in_r(setup, f"data.matrix({table}[c{tuple(names)}])", pd.DataFrame({"a": [0]}))
        data = pd.DataFrame(numbers.reshape(len(names), -1).T, columns=names)
        data = data.assign(
            **{k: "l" + data[k].astype(str) for k in ("race", "agecat") if k in data}
        )
        design = f"svydesign(~{unit or 1}, weights = ~{weights}, data = data)"
        theirs = "quasibinomial" if family == "logit" else family
        call = f"coef(summary(svyglm({formula}, {design}, family = {theirs})))[, 1:2]"
        estimate, error = in_r(setup, call, data).reshape(2, -1)
        model = cosreg.Model(formula, data, family=family, sampling_weights=weights, cluster=unit)
        found = model.fit(seed=1, progressbar=False).summary()[: len(error)]
        ratio, gap = found["sd"] / error, np.abs((found["mean"] - estimate) / error).max()
        units = data[unit].nunique() if unit else 0
        rows.append([table, len(data), units, gap, ratio.min(), ratio.max()])
    show(pd.DataFrame(rows, columns=["table", "rows", "clusters", "gap", "least", "most"]), 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    coverage(*map(int, sys.argv[1:] or [100]))
    beside_r()
