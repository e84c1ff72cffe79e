"""gibbs_steps on models of one's own: python benchmarks/own_models.py [agreement speed] [model ...]

agreement: the largest gap from NUTS in any variable's mean, in Monte Carlo standard errors.
speed: the smallest effective size a CPU second, over all elements of all variables, of a whole
pm.sample call with two chains: with the steps, and without, when nutpie runs. The time includes
gibbs_steps() itself. Both have compiled the model once before.
"""

import sys
import time

import numpy as np
import pandas as pd
import pymc as pm
from shared import show
from threadpoolctl import threadpool_limits

from cosreg.models import additive_predictor
from cosreg.samplers import gibbs_steps
from cosreg.samplers.runtime.mixing import convergence_table

GROUPED = "gamma", "gamma by rate", "negative binomial", "student"
TIMED = *GROUPED, "poisson", "hierarchical"
KINDS = *TIMED, "log sd", "two outcomes", "nonlinear"


def grouped(kind: str, rows: int, basis: int, seed: int) -> pm.Model:
    """A likelihood with parameters of its own, on s(x) + z + (1 | g)."""
    rng = np.random.default_rng(seed)
    (x, z), g = rng.random((2, rows)), rng.integers(20, size=rows)
    truth = 1 + np.sin(6 * x) + 0.5 * z + 0.4 * rng.normal(size=20)[g]
    data = pd.DataFrame({"x": x, "z": z, "g": g})
    with pm.Model() as model:
        eta = additive_predictor("eta", f"s(x, basis={basis}) + z + (1 | g)", data)
        shape = pm.Gamma("shape", 2, 0.1)
        if kind == "student":
            y = truth + 0.3 * rng.standard_t(3, rows)
            pm.StudentT("y", nu=shape, mu=eta, sigma=pm.HalfNormal("sd"), observed=y)
        elif kind == "negative binomial":
            y = rng.poisson(rng.gamma(3, np.exp(truth) / 3))
            pm.NegativeBinomial("y", mu=pm.math.exp(eta), alpha=shape, observed=y)
        else:  # by its rate, the shape is tied to the intercept
            rate = pm.math.exp(-eta) * (shape if kind == "gamma" else 1)
            pm.Gamma("y", shape, rate, observed=rng.gamma(3, np.exp(truth) / 3))
    return model


def build(kind: str, rows: int, basis: int, seed: int = 58) -> pm.Model:
    if kind in GROUPED:
        return grouped(kind, rows, basis, seed)
    rng = np.random.default_rng(seed)
    (x, z), g, noise = rng.random((2, rows)), rng.integers(20, size=rows), rng.normal(size=rows)
    data, f = pd.DataFrame({"x": x, "z": z}), np.sin(6 * x)
    with pm.Model() as model:
        eta = additive_predictor("eta", f"s(x, basis={basis})", data)
        if kind == "poisson":
            pm.Poisson("y", pm.math.exp(eta), observed=rng.poisson(np.exp(1 + f)))
            return model
        if kind == "log sd":
            sd = pm.math.exp(additive_predictor("spread", f"s(z, basis={basis})", data))
            pm.Normal("y", eta, sd, observed=f + np.exp(z * z - 1.5) * noise)
            return model
        sd, y = pm.HalfNormal("sd"), f + 0.3 * noise
        if kind == "two outcomes":
            pm.Bernoulli(
                "w", logit_p=2 * eta + pm.Normal("c"), observed=2 * f > rng.logistic(size=rows)
            )
        if kind == "nonlinear":
            eta = eta + 2 * pm.math.exp(-pm.LogNormal("rate", 1, 0.5) * z)
            y = y + 2 * np.exp(-4 * z)
        if kind == "hierarchical":
            eta += pm.Normal("site", 0, pm.HalfNormal("between"), shape=20)[g]
            y += 0.7 * rng.normal(size=20)[g]
        pm.Normal("y", eta, sd, observed=y)
    return model


def sample(model: pm.Model, steps: bool, draws: int = 1000, tune: int = 1000) -> pd.DataFrame:
    began, names = time.process_time(), [variable.name for variable in model.free_RVs]
    posterior = pm.sample(
        draws,
        tune=tune,
        chains=2,
        cores=1,
        model=model,
        step=gibbs_steps(model) if steps else None,
        var_names=names,
        random_seed=15,
        quiet=True,
        progressbar=False,
        compute_convergence_checks=False,
    ).posterior
    seconds, values = time.process_time() - began, {}
    for name in names:
        own = posterior[name].to_numpy().reshape(2, draws, -1)
        own = np.log(own) if "tau2" in name else own
        values |= {f"{name}[{k}]": own[..., k] for k in range(own.shape[-1])}
    table = convergence_table(values)
    table["mean"] = [value.mean() for value in values.values()]
    table["error"] = [value.std() for value in values.values()] / np.sqrt(table["ess_bulk"])
    return table.assign(rate=table["ess_bulk"] / seconds, seconds=seconds)


def agreement(kinds: list[str]) -> None:
    results = []
    for kind in kinds or KINDS:
        ours, nuts = (sample(build(kind, 150, 6), steps, tune=500) for steps in (True, False))
        gaps = (ours["mean"] - nuts["mean"]) / np.hypot(ours["error"], nuts["error"])
        results.append({"model": kind, "means": len(gaps), "largest_gap": gaps.abs().max()})
    show(results, 1)


def speed(kinds: list[str]) -> None:
    results = []
    for kind in kinds or TIMED:
        for rows in 300, 5000:
            model = build(kind, rows, 30)
            for steps in True, False:
                sample(model, steps, 10, 10)
            ours, plain = (sample(model, steps)["rate"].min() for steps in (True, False))
            results.append(
                {"model": kind, "rows": rows, "steps": ours, "plain": plain, "ratio": ours / plain}
            )
    show(results, 1)


if __name__ == "__main__":
    chosen = [name for name in sys.argv[1:] if name in KINDS]
    with threadpool_limits(1):
        for name in [name for name in sys.argv[1:] if name not in KINDS] or ["agreement", "speed"]:
            {"agreement": agreement, "speed": speed}[name](chosen)
