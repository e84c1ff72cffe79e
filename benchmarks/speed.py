"""Smallest effective size a CPU second, beside nutpie: python benchmarks/speed.py [CASE ...]

Two chains of 500 + 2,000 draws on one thread, tuning included and compilation left out. The
quantities are the curve at each predictor's deciles, tau2, gamma and the scale. The peer is the
usual non-centred graph of the same posterior, under nutpie's low-rank adaptation. A smallest
effective size is noisy, so the two take turns over five seeds and the medians are compared.
"""

import sys
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import nutpie
import pymc as pm
from shared import read, show
from threadpoolctl import threadpool_limits

import cosreg
from cosreg.models.arrays import Draws
from cosreg.models.regression import Regression
from cosreg.samplers.compatibility import low_rank_options
from cosreg.samplers.methods import run_method
from cosreg.samplers.mixing import convergence_table
from cosreg.samplers.monitored import monitored
from cosreg.samplers.sample import Run

RUN = Run(draws=2000, tune=500, chains=2, cores=1)
SEEDS = range(1, 6)
UPPER = {"quantile": 0.9, "scale": "estimated"}
CASES = {
    "mcycle": ("mcycle", "accel", ["times"], UPPER),
    "london": ("london_mortality", "death", ["tmean"], UPPER),
    "ukload": ("ukload", "NetDemand", ["wM", "Posan", "NetDemand.48"], UPPER),
    "gaussian": ("mcycle", "accel", ["times"], {"family": "gaussian"}),
    "student": ("mcycle", "accel", ["times"], {"family": "student"}),
    "probit": ("pima_tr", "type", ["glu"], {"family": "probit"}),
}


def peer(regression: Regression) -> Callable[[int], Draws]:
    family, covariates, prior = regression.family, regression.covariates, regression.beta_prior
    with pm.Model() as graph:
        # Started at the vague prior's mode, nutpie can be stranded, which would flatter us.
        scale = pm.InverseGamma(family.scale.name, *regression.scale_prior, initval=0.3)
        sd = np.abs(prior.root[0, 0]) * (pm.math.sqrt(scale) if prior.scaled else 1)
        eta = pm.Normal("beta", prior.shift, sd, shape=1)[0]
        for term in regression.terms:
            tau2 = pm.InverseGamma(term.tau2_name, *term.tau2) * (scale if term.scaled else 1)
            gamma = pm.Exponential(term.gamma_name, term.gamma_rate)
            white = pm.Normal(f"z_{term.name}", shape=len(term.orders))
            theta = white * pm.math.sqrt(tau2) * pm.math.exp(-term.orders * gamma / 2)
            eta += term.basis(covariates.inputs) @ pm.Deterministic(term.coefficient_name, theta)
        pm.Potential(
            "y", family.distribution({"eta": eta, "scale": scale}).log_density(regression.y)
        )
    compiled = nutpie.compile_pymc_model(graph)

    def sample(seed: int) -> Draws:
        idata = nutpie.sample(
            compiled,
            draws=RUN.draws,
            tune=RUN.tune,
            chains=RUN.chains,
            cores=1,
            seed=seed,
            progress_bar=False,
            save_warmup=False,
            **low_rank_options(nutpie),
        )
        return {name: idata.posterior[name].to_numpy() for name in regression.variables}

    return sample


def rates(regression: Regression, sample: Callable[[int], Draws], seed: int) -> np.ndarray:
    began = time.process_time()
    draws = sample(seed)
    seconds = time.process_time() - began
    table = convergence_table(monitored(regression, draws)).drop(list(regression.labels))
    return table[["ess_bulk", "ess_tail"]].min().to_numpy() / seconds


def measure(case: str) -> dict[str, object]:
    name, response, covariates, options = CASES[case]
    data = read(name)
    if options.get("family") != "probit":
        data[response] = (data[response] - data[response].mean()) / data[response].std()
    smooths = " + ".join(f"s({x}, basis=30, linear=False)" for x in covariates)
    regression = cosreg.Model(f"{response} ~ {smooths}", data, **options)._specification.regression
    run_method(regression, "gibbs", Run(draws=1, tune=0))
    samplers = [
        lambda seed: run_method(regression, "gibbs", replace(RUN, seed=seed)).draws,
        peer(regression),
    ]
    runs = [[rates(regression, sample, seed) for sample in samplers] for seed in SEEDS]
    ours, theirs = np.median(runs, axis=0)
    return {
        "case": case,
        "gibbs": ours[0],
        "nutpie": theirs[0],
        "ratio": ours[0] / theirs[0],
        "gibbs_tail": ours[1],
        "nutpie_tail": theirs[1],
        "tail_ratio": ours[1] / theirs[1],
    }


if __name__ == "__main__":
    with threadpool_limits(1):
        show([measure(case) for case in sys.argv[1:] or CASES], 1)
