"""Whole distributions: python benchmarks/distributions.py [real time simulated ranks]

real: five-fold losses beside gamlss's recorded ones, and held-out z-scores by fifth of age.
time: one default fit to dbbmi, beside gamlss where R has it.
simulated: coverage of the outer centiles' bands, and a 0.9 quantile with half the rows censored.
ranks: simulation-based calibration of linear models for the location, the spread and the skew.
"""

import sys
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from peers import seconds_in_r
from scipy import stats
from shared import read, show
from threadpoolctl import threadpool_limits

import cosreg
from cosreg.samplers.methods import run_all
from cosreg.samplers.posterior import posterior_of
from cosreg.samplers.runtime.sample import Run
from cosreg.samplers.specification import specification_of

LEVELS = np.array([0.03, 0.1, 0.5, 0.9, 0.97])
CASES = {"dbbmi": ("bmi", "age", 2.00308, 0.34633), "gagurine": ("GAG", "Age", 2.54338, 0.68921)}
RUN = {"chains": 1, "draws": 400, "tune": 200, "progressbar": False}


def model(name: str, data: pd.DataFrame) -> cosreg.Model:
    y, x = CASES[name][:2]
    return cosreg.Model(
        f"log({y}) ~ s({x})", data, family="shash", spread=f"s({x})", skew=f"s({x})"
    )


def real() -> None:
    for name, (y, x, log_loss, pinball) in CASES.items():
        data, parts = read(name), []
        for k in range(5):
            held = data[data.index % 5 == k]
            fit = model(name, data[data.index % 5 != k]).fit(seed=k, **RUN)
            posterior, logs = posterior_of(fit), np.log(held[y].to_numpy())
            density = (
                posterior.log_predictive(posterior.rows(held), logs, np.ones(len(held)), {}) - logs
            )
            gaps = np.array([held[y] - fit.predict(held, quantile=p)["estimate"] for p in LEVELS]).T
            losses = np.mean(gaps * (LEVELS - (gaps < 0)), axis=1)
            parts.append(
                pd.DataFrame(
                    {"log": -density, "pinball": losses, "z": fit.z_scores(held), "x": held[x]}
                )
            )
        rows = pd.concat(parts)
        show(
            [
                {
                    "data": name,
                    "log_loss_less_gamlss": rows["log"].mean() - log_loss,
                    "pinball_ratio": rows["pinball"].mean() / pinball,
                }
            ],
            4,
        )
        show(
            rows.groupby(pd.qcut(rows["x"], 5), observed=True)["z"]
            .agg(["mean", "std"])
            .reset_index(),
            2,
        )


def timed() -> None:
    data = read("dbbmi")
    model("dbbmi", data[::20]).fit(**RUN)
    began = time.process_time()
    fit = model("dbbmi", data).fit(seed=1, progressbar=False)
    ours = time.process_time() - began
    call = "gamlss(bmi ~ pb(x), ~ pb(x), ~ pb(x), family = BCTo, data = data, trace = FALSE)"
    theirs = seconds_in_r("library(gamlss)", call, data.assign(x=data["age"] ** (1 / 3)))
    r_hat = fit.summary()["r_hat"].max()
    show([{"ours": ours, "gamlss": theirs, "ratio": ours / theirs, "r_hat": r_hat}])


def simulated(count: int = 20, first: int = 1900) -> None:
    grid, found = np.linspace(0.03, 0.97, 15), []

    def curve(x: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.sin(4 * x) + 0.8 * np.exp(x - 1.5) * np.sinh((np.arcsinh(z) + 0.5 * x) / 0.8)

    for seed in range(first, first + count):
        rng = np.random.default_rng(seed)
        x, z = rng.random(500), rng.normal(size=500)
        fit = cosreg.Model(
            "y ~ s(x)", {"x": x, "y": curve(x, z)}, family="shash", spread="s(x)", skew="s(x)"
        ).fit(seed=seed, **RUN)
        bands = [
            fit.predict({"x": grid}, quantile=p).sub(curve(grid, stats.norm.ppf(p)), axis=0)
            for p in (0.03, 0.97)
        ]
        y = np.sin(4 * x) + z
        data = {
            "x": x,
            "y": np.minimum(y, np.median(y)),
            "side": np.where(y > np.median(y), "right", "none"),
        }
        fit = cosreg.Model("y ~ s(x)", data, family="gaussian", censored="side").fit(
            seed=seed, **RUN
        )
        bias = np.mean(
            fit.predict({"x": grid}, quantile=0.9)["estimate"] - np.sin(4 * grid)
        ) - stats.norm.ppf(0.9)
        found.append(
            [*(np.mean((band["lower"] < 0) & (band["upper"] > 0)) for band in bands), bias]
        )
    show(
        pd.DataFrame(
            [np.mean(found, axis=0)], columns=["covers_3rd", "covers_97th", "censored_bias"]
        )
    )


def ranks(count: int = 100) -> None:
    rng, results = np.random.default_rng(19), []
    data = {"x": rng.random(60), "y": rng.normal(size=60)}
    for family in "gaussian", "student", "shash":
        base = specification_of(
            cosreg.Model("y ~ x", data, family=family, spread="x", censored=["none"] * 60)
        ).regression
        prior = replace(base.beta_prior, root=0.1 * base.beta_prior.root)
        base, found = replace(base, beta_prior=prior), []
        for seed in range(count):
            truth = {"beta": prior.to_beta(rng.normal(size=(1, len(prior.mean))))}
            if base.scale_prior:
                truth[base.family.scale.name] = base.scale_prior[1] / rng.gamma(
                    base.scale_prior[0], size=1
                )
            y = base.family.simulate(rng, base.parameters(base.covariates, truth), (60, 1))[:, 0]
            seen = replace(base, y=np.minimum(y, 1.5), censored=1.0 * (y > 1.5))
            draws = run_all([seen], "gibbs", Run(draws=95, tune=130, chains=1, seed=seed))[0].draws
            found.append(
                np.concatenate(
                    [np.ravel((draws[k][0, ::5] < v).sum(axis=0)) for k, v in truth.items()]
                )
            )
        p = [
            stats.chisquare(np.bincount(own // 4, minlength=5)).pvalue for own in np.array(found).T
        ]
        results.append({"family": family, "p_values": len(p), "smallest": min(p)})
    show(results)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cosreg.CosregWarning)
    parts = {"real": real, "time": timed, "simulated": simulated, "ranks": ranks}
    with threadpool_limits(1):
        for part in sys.argv[1:] or parts:
            parts[part]()
