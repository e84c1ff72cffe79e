"""Bridge sampling against known answers: python benchmarks/evidence.py [known] [people] [group]"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from shared import read, show

from cosreg import CosregWarning
from cosreg.diagnostics import log_evidence
from cosreg.models import expectancy_valence

Cases = Iterator[tuple[str, pm.Model, float]]


def known() -> Cases:
    """The answers come from closed forms or quadrature."""
    with pm.Model() as model:
        pm.Binomial("k", 10, pm.Uniform("p"), observed=2)
    yield "beta-binomial", model, -np.log(11)
    with pm.Model() as model:
        pm.Potential("kernel", -pt.sum(pm.Flat("x", shape=2) ** 2) / 2)
    yield "Gaussian kernel", model, np.log(2 * np.pi)

    y = read("hier_normal")["y"].to_numpy()
    for name, exact in ("H0", -37.534131), ("H1", -37.798306):
        with pm.Model() as model:
            mean = pm.Normal("mu") if name == "H1" else 0
            sd = pt.sqrt(pm.InverseGamma("tau2", 1, 1))
            pm.Normal("y", pm.Normal("theta", mean, sd, shape=len(y)), observed=y)
        yield f"hierarchical normal {name}", model, exact

    for name, exact in ("H0", -20.809266), ("H1", -17.960939), ("H+", -17.270717):
        with pm.Model() as model:
            sd, delta = pt.exp(pm.Flat("log_variance") / 2), 0
            if name != "H0":
                delta = (
                    pm.Cauchy("d", 0, 0.5**0.5) if name == "H1" else pm.HalfCauchy("d", 0.5**0.5)
                )
            pm.Normal("y", delta * sd, sd, observed=read("sleep")["diff"])
        yield f"sleep {name}", model, exact

    turtles = read("turtles")
    clutch = turtles["clutch"].to_numpy() - 1
    for name, exact in ("H0", -156.47859), ("H1", -156.71973):
        with pm.Model() as model:
            a = pm.Normal("a", 0, 10**0.5, shape=2)
            eta = a[0] + a[1] * turtles["x"].to_numpy()
            if name == "H1":
                sd = pt.exp(pm.Logistic("log_variance") / 2)  # the variance has density (1 + v)^-2
                eta += sd * pm.Normal("b", shape=int(clutch.max()) + 1)[clutch]
            pm.Potential("y", pm.logcdf(pm.Normal.dist(), (2 * turtles["y"].to_numpy() - 1) * eta))
        yield f"turtles {name}", model, exact

    pines = read("radiata")
    for column, exact in ("x", -310.128286), ("z", -301.704602):
        with pm.Model() as model:
            tau = pm.Gamma("tau", 3, 180000)
            alpha = pm.Normal("alpha", 3000, tau=0.06 * tau)
            beta = pm.Normal("beta", 185, tau=6 * tau)
            centred = (pines[column] - pines[column].mean()).to_numpy()
            pm.Normal("y", alpha + beta * centred, tau=tau, observed=pines["y"])
        yield f"radiata {column}", model, exact


def people() -> Cases:
    exact = read("igt_logml", "reference").set_index("subject")["logml"]
    for subject, trials in read("igt").groupby("subject"):
        yield f"gambler {subject}", expectancy_valence(trials), exact[subject]


def group() -> Cases:
    yield "all gamblers", expectancy_valence(read("igt"), hierarchical=True), -3487.27


def measure(name: str, model: pm.Model, exact: float) -> dict[str, object]:
    compiled = nutpie.compile_pymc_model(model)
    idata = nutpie.sample(
        compiled,
        draws=4000,
        tune=1000,
        chains=4,
        cores=1,
        seed=1,
        target_accept=0.9,
        progress_bar=False,
    )
    evidence = log_evidence(
        model, idata, "warp3" if "mu" in model and "z" in model else "bridge", seed=1
    )
    gap = evidence.log_evidence - exact
    print(f"{name}: off by {gap:.4f}", file=sys.stderr)
    return {
        "case": name,
        "exact": exact,
        "gap": gap,
        "mcse": evidence.mcse,
        "z": gap / evidence.mcse,
        "converged": evidence.converged,
    }


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*improper", CosregWarning)
    for part in sys.argv[1:] or ["known", "people", "group"]:
        show(
            [measure(*case) for case in {"known": known, "people": people, "group": group}[part]()],
            4,
        )
