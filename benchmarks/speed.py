"""Smallest effective size a CPU second, beside nutpie: python benchmarks/speed.py [CASE ...]

Ours is the whole default call, from the table to the checked fit. The peer samples the same
posterior, as the usual non-centred graph under nutpie's low-rank adaptation; it is charged for
tuning and sampling only. The quantities are the curve at each predictor's deciles, tau2, gamma and
the scale. A smallest effective size is noisy, so the medians over three seeds are compared.
"""

import sys
import time
from collections.abc import Callable

import numpy as np
import nutpie
import pymc as pm
from shared import read, show
from threadpoolctl import threadpool_limits

import cosreg
from cosreg.models.arrays import Draws
from cosreg.models.families import FAMILIES
from cosreg.models.regression import Regression
from cosreg.samplers.compatibility import low_rank_options
from cosreg.samplers.mixing import convergence_table
from cosreg.samplers.monitored import monitored
from cosreg.samplers.posterior import Posterior

SEEDS = range(101, 104)
UPPER = {"quantile": 0.9}
CASES = {
    "mcycle": ("mcycle", "accel ~ s(times)", UPPER),
    "london": ("london_mortality", "death ~ s(tmean)", UPPER),
    "ukload": ("ukload", "NetDemand ~ s(wM) + s(Posan) + s(`NetDemand.48`)", UPPER),
    "gaussian": ("mcycle", "accel ~ s(times)", {"family": "gaussian"}),
    "student": ("mcycle", "accel ~ s(times)", {"family": "student"}),
    "probit": ("pima_tr", "type ~ s(glu)", {"family": "probit"}),
    "logit": ("pima_tr", "type ~ s(glu)", {"family": "logit"}),
    "poisson": ("airquality", "Ozone ~ s(Temp)", {"family": "poisson"}),
    "negative_binomial": ("airquality", "Ozone ~ s(Temp)", {"family": "negative_binomial"}),
}


def peer(regression: Regression) -> Callable[[int], Draws]:
    family, covariates, prior = regression.family, regression.covariates, regression.beta_prior
    with pm.Model() as graph:
        scale = 1.0
        if regression.scale_prior:
            # Started at the vague prior's mode, nutpie can be stranded, which would flatter us.
            start = 0.3 * family.scale.of_width(regression.unit)
            scale = pm.InverseGamma(family.scale.name, *regression.scale_prior, initval=start)
        sd = pm.math.sqrt(scale) if prior.scaled else 1
        standard = prior.mean + sd * pm.Normal("b", sigma=10, shape=len(prior.mean)) / 10
        eta = covariates.linear @ pm.Deterministic("beta", prior.shift + prior.root @ standard)
        for term in regression.terms:
            tau2 = pm.InverseGamma(term.tau2_name, *term.tau2) * (scale if term.scaled else 1)
            gamma = pm.Exponential(term.gamma_names[0], term.gamma_rate)
            white = pm.Normal(f"z_{term.name}", shape=len(term.orders))
            theta = white * pm.math.sqrt(tau2) * pm.math.exp(-term.orders * gamma / 2)
            eta += term.basis(covariates.inputs) @ pm.Deterministic(term.coefficient_name, theta)
        rows = regression.likelihood_rows()
        at = {"eta": eta, "scale": scale * regression.row_scale}
        for y, weights in zip(
            *(part.reshape(-1, len(regression.y)) for part in rows[1:]), strict=True
        ):
            pm.Potential(
                f"y{len(graph.potentials)}", weights * family.distribution(at).log_density(y)
            )
    compiled = nutpie.compile_pymc_model(graph)

    def sample(seed: int) -> Draws:
        idata = nutpie.sample(
            compiled,
            draws=1000,
            tune=500,
            chains=2,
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
    name, formula, options = CASES[case]
    data = read(name).dropna(subset=formula.split()[0])
    if FAMILIES[options.get("family", "quantile")].has_units:  # nutpie starts near zero
        response = formula.split()[0]
        data[response] = (data[response] - data[response].mean()) / data[response].std()

    def fit(seed: int) -> Posterior:
        return cosreg.Model(formula, data, **options).fit(seed=seed, cores=1)._posterior

    regression = fit(0).regression
    samplers = [lambda seed: fit(seed).sample.draws, peer(regression)]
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


def main(cases: list[str]) -> None:
    with threadpool_limits(1):
        show([measure(case) for case in cases or CASES], 1)


if __name__ == "__main__":
    main(sys.argv[1:])
