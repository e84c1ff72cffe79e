"""Timed runs of a user's own PyMC model on one core, by our step methods or by NUTS."""

import importlib.util
import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import pymc as pm

from cosreg.models.basics.arrays import Draws
from cosreg.models.basics.blas import one_blas_thread
from cosreg.models.basics.errors import InputError, listing
from cosreg.samplers import gibbs_steps
from cosreg.samplers.pymc.methods import run_nutpie, run_pymc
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
    run = replace(run, cores=1, progressbar=False)
    rehearsal = replace(run, draws=2, tune=min(run.tune, _REHEARSAL), chains=1)
    with one_blas_thread(), interruptible():
        if method == "nuts" and importlib.util.find_spec("nutpie"):
            import nutpie

            compiled = nutpie.compile_pymc_model(model, var_names=list(names))
            run_nutpie(compiled, replace(rehearsal, tune=2))  # its starts compile lazily
            sample = run_nutpie(compiled, run)
        else:
            if method != "nuts":
                _timed(model, method, rehearsal, names)
            sample = _timed(model, method, run, names)
    draws: Draws = {}
    for name in names:
        values, dims = sample.draws[name], model.named_vars_to_dims.get(name, ())
        sizes = zip_longest(dims, values.shape[2:])
        draws |= elements(name, values, (model.coords.get(dim) or range(n) for dim, n in sizes))
    return replace(sample, draws=draws)


def _timed(model: pm.Model, method: str, run: Run, names: Sequence[str]) -> Sample:
    """PyTensor compiles during the first draw, so it is given the time of later chains' first."""
    times: list[float] = []
    step = None if method == "nuts" else gibbs_steps(model, method == "textbook")
    sample = run_pymc(
        model, run, names, step=step, callback=lambda **_: times.append(time.process_time())
    )
    gaps, length = np.diff(times), run.tune + run.draws
    like_first = gaps[length - 1 :: length] if len(times) > length else gaps
    return replace(sample, seconds=float(gaps.sum() + like_first.mean()) if gaps.size else np.nan)
