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
from cosreg.models.likelihood.supports import Ranks
from cosreg.models.regression import Regression
from cosreg.samplers.mcmc.driver import Driver
from cosreg.samplers.mcmc.ensemble import Ensemble
from cosreg.samplers.planning.plan import Plan, plan
from cosreg.samplers.specification import specification_of
from cosreg.samplers.target.layout import lay_out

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
    "gamma": {},
    "tweedie": {},
    "weibull": {},
    "beta": {},
    "beta_binomial": {"trials": 2 + np.arange(ROWS) % 9},
    "ordinal": {},
    "ordinal, spread": {"spread": "x"},
    "multinomial": {},
    "cox": {},
    "cox, entry": {"entry": np.zeros(ROWS)},
    "poisson, hurdle": {"hurdle": True},
    "negative_binomial, hurdle": {"hurdle": True},
    "beta, zeros and ones": {"zero": "1", "one": "1"},
    "poisson, zeros": {"zero": "1"},
    "negative_binomial, zeros": {"zero": "1"},
    "gamma, zeros": {"zero": "1"},
    "beta, zeros": {"zero": "1"},
    "weibull, intervals": {"censored": np.full(ROWS, "interval"), "upper": np.ones(ROWS)},
}


def _template(case: str, rng: np.random.Generator) -> Regression:
    """With a response that the family takes. Its other predictors have standard normal priors."""
    name, options = case.partition(",")[0], FAMILIES[case]
    support, y = KINDS[name]().support, np.arange(ROWS) % 4
    if not isinstance(support, Ranks):
        y = (
            y % (2 + ("hurdle" in options))
            if support.discrete
            else (y + ("zero" not in options)) / (3 if "one" in options else 5)
        )
    priors = PRIORS if KINDS[name].scale.prior else replace(PRIORS, sigma=None)
    if name.startswith("beta"):  # with phi near 0, shares would round to 0 and 1
        priors = replace(priors, sigma=(4, 60))
    data = {"x": rng.random(ROWS), "y": y}
    model = cosreg.Model("y ~ s(x, basis=20)", data, family=name, priors=priors, **options)
    regression = specification_of(model).regression
    if name == "cox":  # with a warp that owes nothing to the data, and no tied times
        regression = replace(regression, family=KINDS[name]())
    count = len(regression.labels)
    root = np.diag([0.3 if label.startswith("baseline") else 1 for label in regression.labels])
    unit = {"shift": np.zeros(count), "root": root, "mean": np.zeros(count)}
    return replace(regression, beta_prior=replace(regression.beta_prior, **unit))


def ranks(case: str, replicates: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    regression = _template(case, rng)
    kind, (shape, rate) = regression.family.scale, regression.scale_prior or (1, 1)
    found, theta = [], regression.terms[0].coefficient_name
    for _ in range(replicates):
        scale = rate / rng.gamma(shape) if kind.prior else 1.0
        tau2, gamma = 1 / rng.gamma(3), rng.exponential(0.5)
        variances = tau2 * np.exp(-gamma * np.arange(1, 21)) * (scale if kind.of_theta else 1)
        truth = {
            "beta": rng.normal(
                0, np.sqrt(scale) if kind.of_beta else 1, (1, len(regression.labels))
            )
            @ regression.beta_prior.root,
        } | {
            t.coefficient_name: rng.normal(0, np.sqrt(variances), (1, 20)) for t in regression.terms
        }
        at = regression.parameters(regression.covariates, truth, regression.row_scale)
        eta, seen = at["eta"][:, 0], {}
        y = 1.0 * regression.family.simulate(rng, at | {"scale": scale}, (ROWS, 1))[:, 0]
        if "one" in at and np.sum(y % 1 > 0) < 2:  # Model refuses it; y alone biases no rank
            continue
        if regression.widths is not None:  # known only to within a factor of two
            y = seen["widths"] = 2 ** np.floor(np.log2(y))
        if regression.entry is not None:  # each row is drawn again, given that it lasted so long
            seen["entry"], noise = rng.uniform(0, 0.5, ROWS), regression.family.noise(at)
            late = noise.logsf(seen["entry"][:, None]) - rng.exponential(size=(ROWS, 1))
            y = noise.ppf(-np.expm1(late.clip(-35)))[:, 0].clip(seen["entry"])
        layout = lay_out(replace(regression, y=y, **seen))
        ensemble = Ensemble.start(layout, plan(layout.regression, Plan(blocks=())), [rng])
        Driver([ensemble]).tune(250)
        draws = layout.name(ensemble.chains[0].advance(49, 12).states)
        curve = regression.linear_predictor(regression.covariates.take([0]), draws)[0]
        pairs = {
            "curve": (curve, eta[0]),
            "slope": (draws["beta"][:, 1], truth["beta"][0, 1]),
            "theta_5": (draws[theta][:, 4], truth[theta][0, 4]),
            "tau2": (draws["tau2_x"], tau2),
            "gamma": (draws["gamma_x"], gamma),
        } | ({"scale": (draws[kind.name], scale)} if kind.prior else {})
        if len(regression.labels) > 2:
            pairs["other"] = draws["beta"][:, -1], truth["beta"][0, -1]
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
