"""Simulation-based calibration of the tuned sweep (Talts et al. 2018): python benchmarks/ranks.py

Parameters come from the prior and data from them. If the sampler is right, each true value's rank
among the posterior draws is uniform. The table gives chi-square p-values over ten bins.
Arguments, if any, are the number of replicates and then the families.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats
from shared import show

import cosreg
from cosreg.models.families import FAMILIES as KINDS
from cosreg.samplers.gibbs.driver import Driver
from cosreg.samplers.gibbs.ensemble import Ensemble
from cosreg.samplers.layout import lay_out

REPLICATES, ROWS = 2000, 100
PRIORS = cosreg.Priors(beta_mean=0, beta_cov=1, tau2=(3, 1), gamma_rate=2, sigma=(4, 2))
FAMILIES = {
    "quantile": {"quantile": 0.9, "scale": "estimated"},
    "gaussian": {},
    "student": {},
    "probit": {},
    "logit": {"trials": 1 + np.arange(ROWS) % 5},
    "poisson": {},
    "negative_binomial": {},
}


def ranks(name: str, replicates: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    data, kind = {"x": rng.random(ROWS), "y": np.arange(ROWS) % 2}, KINDS[name].scale
    priors = PRIORS if kind.prior else replace(PRIORS, sigma=None)
    regression = cosreg.Model(
        "y ~ s(x, basis=20)", data, family=name, priors=priors, **FAMILIES[name]
    )._specification.regression
    found = []
    for _ in range(replicates):
        scale = 2 / rng.gamma(4) if kind.prior else 1.0
        tau2, gamma = 1 / rng.gamma(3), rng.exponential(0.5)
        variances = tau2 * np.exp(-gamma * np.arange(1, 21)) * (scale if kind.of_theta else 1)
        truth = {
            "beta": rng.normal(0, np.sqrt(scale) if kind.of_beta else 1, (1, 2)),
            "theta_x": rng.normal(0, np.sqrt(variances), (1, 20)),
        }
        eta = regression.linear_predictor(regression.covariates, truth)[:, 0]
        y = regression.family.simulate(
            rng, {"eta": eta, "scale": scale * regression.row_scale}, eta.shape
        )
        layout = lay_out(replace(regression, y=y))
        ensemble = Ensemble.start(layout, [rng])
        Driver([ensemble]).tune(250)
        draws = layout.name(ensemble.chains[0].advance(49, 12).states)
        curve = regression.linear_predictor(regression.covariates.take([0]), draws)[0]
        pairs = {
            "curve": (curve, eta[0]),
            "slope": (draws["beta"][:, 1], truth["beta"][0, 1]),
            "theta_5": (draws["theta_x"][:, 4], truth["theta_x"][0, 4]),
            "tau2": (draws["tau2_x"], tau2),
            "gamma": (draws["gamma_x"], gamma),
        } | ({"scale": (draws[kind.name], scale)} if kind.prior else {})
        found.append([np.sum(values < true) for values, true in pairs.values()])
    return dict(zip(pairs, np.transpose(found), strict=True))


def p_values(family: str, replicates: int) -> dict[str, object]:
    found = ranks(family, replicates, np.random.default_rng(1))
    counts = {name: np.bincount(rank // 5, minlength=10) for name, rank in found.items()}
    return {"family": family} | {name: stats.chisquare(own).pvalue for name, own in counts.items()}


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if sys.argv[1:] else REPLICATES
    with ProcessPoolExecutor() as pool:
        show(list(pool.map(partial(p_values, replicates=replicates), sys.argv[2:] or FAMILIES)))
