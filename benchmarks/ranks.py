"""Simulation-based calibration of the tuned sweep (Talts et al. 2018): python benchmarks/ranks.py

Parameters come from the prior and data from them. If the sampler is right, each true value's rank
among the posterior draws is uniform. The table gives chi-square p-values over ten bins.
"""

from dataclasses import replace

import numpy as np
from scipy import stats
from shared import show

import cosreg
from cosreg.samplers.gibbs.chain import Chain
from cosreg.samplers.gibbs.driver import Driver, Ensemble
from cosreg.samplers.layout import lay_out

REPLICATES, ROWS = 2000, 100
PRIORS = cosreg.Priors(beta_mean=0, beta_cov=1, tau2=(3, 1), gamma_rate=2, sigma=(4, 2))
FAMILIES = {
    "quantile": {"quantile": 0.9, "scale": "estimated"},
    "gaussian": {},
    "student": {},
    "probit": {},
}


def ranks(family: str, rng: np.random.Generator) -> dict[str, np.ndarray]:
    data = {"x": rng.random(ROWS), "y": np.arange(ROWS) % (2 if family == "probit" else ROWS)}
    regression = cosreg.Model(
        "y ~ s(x, basis=20)", data, family=family, priors=PRIORS, **FAMILIES[family]
    )._specification.regression
    scale_name, found = regression.family.scale.name, []
    for _ in range(REPLICATES):
        scale, tau2, gamma = 2 / rng.gamma(4), 1 / rng.gamma(3), rng.exponential(0.5)
        variances = (
            tau2 * np.exp(-gamma * np.arange(1, 21)) * (1 if family == "quantile" else scale)
        )
        truth = {
            "beta": rng.normal(0, np.sqrt(scale) if family == "probit" else 1, (1, 2)),
            "theta_x": rng.normal(0, np.sqrt(variances), (1, 20)),
        }
        eta = regression.linear_predictor(regression.covariates, truth)[:, 0]
        y = regression.family.simulate(rng, {"eta": eta, "scale": scale}, eta.shape)
        layout = lay_out(replace(regression, y=y))
        chain = Chain(layout, rng)
        Driver([Ensemble([chain])]).tune(250)
        draws = layout.name(chain.advance(49, 12).states)
        curve = regression.linear_predictor(regression.covariates.take([0]), draws)[0]
        pairs = {
            "curve": (curve, eta[0]),
            "slope": (draws["beta"][:, 1], truth["beta"][0, 1]),
            "theta_5": (draws["theta_x"][:, 4], truth["theta_x"][0, 4]),
            "tau2": (draws["tau2_x"], tau2),
            "gamma": (draws["gamma_x"], gamma),
            "scale": (draws[scale_name], scale),
        }
        found.append([np.sum(values < true) for values, true in pairs.values()])
    return dict(zip(pairs, np.transpose(found), strict=True))


if __name__ == "__main__":
    rows = []
    for family in FAMILIES:
        found = ranks(family, np.random.default_rng(1))
        counts = {name: np.bincount(rank // 5, minlength=10) for name, rank in found.items()}
        rows.append({"family": family} | {k: stats.chisquare(v).pvalue for k, v in counts.items()})
    show(rows)
