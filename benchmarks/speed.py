"""Smallest effective size a CPU second, beside nutpie: python benchmarks/speed.py [CASE ...]

Ours is the whole default call, from the table to the checked fit. The peer is the best of six:
three graphs, each under nutpie's diagonal and low-rank adaptation.

    usual    non-centred, with the line and the cosines as the model has them
    plain    the same without the line, which is almost collinear with the first cosine
    to_pymc  the graph of Model.to_pymc(), with its transforms

The plain graph alone is another model, with much the same curve. The peer is charged for tuning
and sampling only. The quantities are the curve at each predictor's deciles, tau2, gamma and the
scale. A smallest effective size is noisy, so the medians over three seeds are compared.
`--quick` takes one seed and few draws, to check that the script runs.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import nutpie
import pymc as pm
from shared import read, show
from threadpoolctl import threadpool_limits

import cosreg
from cosreg.models.basics.arrays import Draws
from cosreg.models.families import FAMILIES
from cosreg.models.regression import Regression
from cosreg.samplers.posterior import Posterior, posterior_of
from cosreg.samplers.pymc.compatibility import low_rank_options
from cosreg.samplers.runtime.mixing import convergence_table
from cosreg.samplers.runtime.monitored import monitored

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


def non_centred(regression: Regression, line: bool) -> pm.Model:
    family, covariates, prior = regression.family, regression.covariates, regression.beta_prior
    lines = [] if line else [term.line for term in regression.terms]
    kept = np.flatnonzero([label not in lines for label in regression.labels])
    with pm.Model() as graph:
        scale = 1.0
        if regression.scale_prior:
            # Started at the vague prior's mode, nutpie can be stranded, which would flatter us.
            start = 0.3 * family.scale.of_width(regression.unit)
            scale = pm.InverseGamma(family.scale.name, *regression.scale_prior, initval=start)
        sd = pm.math.sqrt(scale) if prior.scaled else 1
        standard = prior.mean[kept] + sd * pm.Normal("b", sigma=10, shape=len(kept)) / 10
        beta = pm.Deterministic("beta", prior.shift + prior.root[:, kept] @ standard)
        eta = covariates.linear @ beta
        for term in regression.terms:
            tau2 = pm.InverseGamma(term.tau2_name, *term.tau2) * (scale if term.scaled else 1)
            gamma = pm.Exponential(term.prior.gammas[0].name, term.gamma_rate)
            white = pm.Normal(f"z_{term.name}", shape=len(term.orders))
            theta = white * pm.math.sqrt(tau2) * pm.math.exp(-term.orders * gamma / 2)
            eta += term.basis(covariates.inputs) @ pm.Deterministic(term.coefficient_name, theta)
        rows = regression.likelihood_rows()
        at = {"eta": eta, "scale": scale, "row_scale": regression.row_scale}
        for y, weights in zip(
            *(part.reshape(-1, len(regression.y)) for part in rows[1:]), strict=True
        ):
            pm.Potential(f"y{len(graph.potentials)}", weights * family.log_density(y, at))
    return graph


def peer(compiled: object, names: list[str], draws: int, options: dict, seed: int) -> Draws:
    idata = nutpie.sample(
        compiled,
        draws=draws,
        tune=draws // 2,
        chains=2,
        cores=1,
        seed=seed,
        progress_bar=False,
        save_warmup=False,
        **options,
    )
    return {name: idata.posterior[name].to_numpy() for name in names}


def rates(regression: Regression, sample: Callable[[int], Draws], seeds: range) -> np.ndarray:
    """The medians of the smallest bulk and tail effective sizes a second."""
    found = []
    for seed in seeds:
        began = time.process_time()
        draws = sample(seed)
        seconds = time.process_time() - began
        table = convergence_table(monitored(regression, draws)).drop(list(regression.labels))
        found.append(table[["ess_bulk", "ess_tail"]].min().to_numpy() / seconds)
    return np.nan_to_num(np.median(found, axis=0))


def measure(case: str, draws: int, seeds: range) -> dict[str, object]:
    name, formula, options = CASES[case]
    data = read(name).dropna(subset=formula.split()[0])
    if not FAMILIES[options.get("family", "quantile")].support.discrete:  # nutpie starts near zero
        response = formula.split()[0]
        data[response] = (data[response] - data[response].mean()) / data[response].std()

    def fit(seed: int) -> Posterior:
        return posterior_of(
            cosreg.Model(formula, data, **options).fit(draws=draws, seed=seed, cores=1)
        )

    regression = fit(0).regression
    ours = rates(regression, lambda seed: fit(seed).sample.draws, seeds)
    graphs = {
        "usual": non_centred(regression, line=True),
        "plain": non_centred(regression, line=False),
        "to_pymc": cosreg.Model(formula, data, **options).to_pymc(),
    }
    peers = {}
    for label, graph in graphs.items():
        compiled = nutpie.compile_pymc_model(graph)
        nutpie.sample(
            compiled, draws=2, tune=2, chains=1, progress_bar=False
        )  # compiles its starts
        for metric, adaptation in {"diagonal": {}, "low-rank": low_rank_options(nutpie)}.items():
            sample = partial(peer, compiled, regression.variables, draws, adaptation)
            peers[f"{label}, {metric}"] = rates(regression, sample, seeds)
    print(case, {label: round(rate[0]) for label, rate in peers.items()}, flush=True)
    best = max(peers, key=lambda label: peers[label][0])
    best_tail = max(rate[1] for rate in peers.values())
    return {
        "case": case,
        "gibbs": ours[0],
        "nutpie": peers[best][0],
        "ratio": ours[0] / peers[best][0],
        "best": best,
        "gibbs_tail": ours[1],
        "nutpie_tail": best_tail,
        "tail_ratio": ours[1] / best_tail,
    }


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args()
    draws, seeds = (40, SEEDS[:1]) if given.quick else (1000, SEEDS)
    with threadpool_limits(1):
        show([measure(case, draws, seeds) for case in given.cases or CASES], 1)


if __name__ == "__main__":
    main()
