"""Timed runs of a user's own PyMC model on one core, by our step methods or by NUTS."""

import importlib.util
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from threadpoolctl import threadpool_limits

from cosreg.models.arrays import Draws
from cosreg.models.errors import InputError, listing
from cosreg.samplers import gibbs_steps
from cosreg.samplers.pymc import compatibility
from cosreg.samplers.runtime.interrupts import interruptible
from cosreg.samplers.runtime.sample import Run, Sample, elements

_REHEARSAL = 100  # tuning draws, enough to reach every kernel that is compiled on first use


def check_method(model: pm.Model, method: str) -> None:
    """Refuse a method that cannot serve this model."""
    if not model.free_RVs:
        raise InputError("This PyMC model has no free variables to sample.")
    if method == "nuts":
        if discrete := [value.name for value in model.discrete_value_vars]:
            raise InputError(f'"nuts" cannot sample the discrete variables {listing(discrete)}.')
    elif method in ("steps", "textbook"):
        try:
            steps = gibbs_steps(model, method == "textbook")
        except InputError as error:
            raise InputError(f'"{method}" cannot sample this model. {error}') from error
        if not steps:
            raise InputError(f'"{method}" takes no variable of this model; it would be "nuts".')
    else:
        raise InputError(
            f'The methods for a PyMC model are "steps", "textbook" and "nuts"; got {method!r}.'
        )


def sample_own(model: pm.Model, method: str, run: Run, names: Sequence[str]) -> Sample:
    """The draws are those of each element of the named variables."""
    seed = run.pymc_seed()
    with threadpool_limits(1, user_api="blas"), interruptible():
        if method == "nuts" and importlib.util.find_spec("nutpie"):
            idata, seconds = _nutpie(model, run, seed, names)
        else:
            if method != "nuts":
                short = replace(run, draws=2, tune=min(run.tune, _REHEARSAL), chains=1)
                _pymc(model, method, short, seed, names)
            idata, seconds = _pymc(model, method, run, seed, names)
    posterior = compatibility.dataset(idata, "posterior")
    if (posterior.sizes["chain"], posterior.sizes["draw"]) != (run.chains, run.draws):
        raise KeyboardInterrupt
    draws: Draws = {}
    for name in names:
        labels = (posterior[dim].to_numpy() for dim in posterior[name].dims[2:])
        draws |= elements(name, posterior[name].to_numpy(), labels)
    found = compatibility.dataset(idata, "sample_stats")
    return Sample(draws, seconds, {"diverging": np.asarray(found.get("diverging", 0))})


def _nutpie(model: pm.Model, run: Run, seed: int, names: Sequence[str]) -> tuple[Any, float]:
    import nutpie

    compiled = nutpie.compile_pymc_model(model, var_names=list(names))
    options = {"cores": 1, "seed": seed, "progress_bar": False, "save_warmup": False}
    nutpie.sample(compiled, draws=2, tune=2, chains=1, **options)  # its starts compile lazily
    began = time.process_time()
    idata = nutpie.sample(
        compiled, draws=run.draws, tune=max(run.tune, 1), chains=run.chains, **options
    )
    return idata, time.process_time() - began


def _pymc(
    model: pm.Model, method: str, run: Run, seed: int, names: Sequence[str]
) -> tuple[Any, float]:
    """PyTensor compiles during the first draw, so it is given the time of later chains' first."""
    times: list[float] = []
    idata = pm.sample(
        run.draws,
        tune=run.tune,
        chains=run.chains,
        cores=1,
        step=None if method == "nuts" else gibbs_steps(model, method == "textbook"),
        nuts_sampler="pymc",
        random_seed=seed,
        progressbar=False,
        quiet=True,
        var_names=list(names),
        compute_convergence_checks=False,
        callback=lambda **_: times.append(time.process_time()),
        model=model,
    )
    gaps, length = np.diff(times), run.tune + run.draws
    like_first = gaps[length - 1 :: length] if len(times) > length else gaps
    return idata, float(gaps.sum() + like_first.mean()) if gaps.size else np.nan
