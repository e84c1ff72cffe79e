"""The methods that run on the PyMC graph: "steps", "textbook" and "nuts"."""

import importlib.util
import time
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from threadpoolctl import threadpool_limits

from cosreg.models.arrays import Draws
from cosreg.models.graphs.graph import build_graph
from cosreg.models.regression import Regression
from cosreg.models.terms.shaped import Shaped
from cosreg.samplers.pymc import compatibility
from cosreg.samplers.pymc.steps.sweep import gibbs_steps
from cosreg.samplers.runtime.interrupts import interruptible
from cosreg.samplers.runtime.progress import paused
from cosreg.samplers.runtime.sample import Run, Sample

_TARGET_ACCEPT = 0.95
_SHAPED_THINNING = 2  # unthinned, the default draws leave R-hat close to its limit


def sample_textbook(regression: Regression, run: Run) -> Sample:
    return sample_steps(regression, run, textbook=True)


def sample_steps(regression: Regression, run: Run, *, textbook: bool = False) -> Sample:
    graph = build_graph(regression, latent=textbook)
    steps = gibbs_steps(graph, textbook)
    steps[0].step(graph.initial_point())  # compiled once here, and not in each process
    return _pymc_sample(regression, graph, run, step=steps)


def sample_nuts(regression: Regression, run: Run) -> Sample:
    # nutpie splits names at commas, so it sees none of the user's.
    names, order = regression.variables, [term.name for term in regression.terms]
    regression = replace(
        regression.with_terms(lambda term: term.renamed(lambda name: str(order.index(name)))),
        response="y",
    )
    shapes = [term for term in regression.terms if isinstance(term, Shaped)]
    starts = {name: value for term in shapes for name, value in term.start().items()}
    step = _SHAPED_THINNING if shapes else 1
    graph, target = build_graph(regression), run.target_accept or _TARGET_ACCEPT
    longer = replace(run, draws=step * run.draws, target_accept=target)
    if importlib.util.find_spec("nutpie"):
        sample = _nutpie_sample(regression, graph, longer, starts)
    else:
        options = {"initvals": starts, "init": "adapt_diag"} if starts else {}
        sample = _pymc_sample(
            regression, graph, longer, nuts_sampler="pymc", target_accept=target, **options
        )
    draws, statistics = (
        {name: values[:, ::step].copy() for name, values in part.items()}
        for part in (sample.draws, sample.statistics)
    )
    named = {name: draws[plain] for name, plain in zip(names, regression.variables, strict=True)}
    return Sample(named, sample.seconds, statistics)


def _nutpie_sample(regression: Regression, graph: pm.Model, run: Run, starts: Draws) -> Sample:
    import nutpie

    jittered = {variable for variable in graph.free_RVs if variable.name not in starts}
    compiled = nutpie.compile_pymc_model(graph, initial_points=starts, jitter_rvs=jittered)
    began = time.process_time()
    with threadpool_limits(1, user_api="blas"), interruptible(), paused():
        idata = nutpie.sample(
            compiled,
            draws=run.draws,
            tune=max(run.tune, 1),
            chains=run.chains,
            cores=run.workers,
            seed=run.pymc_seed(),
            progress_bar=run.progressbar,
            save_warmup=False,
            target_accept=run.target_accept,
            # A shape's geometry bends, so a low-rank metric gains little.
            **({} if starts else compatibility.low_rank_options(nutpie)),
        )
    return _collect(regression, run, idata, time.process_time() - began)


def _pymc_sample(regression: Regression, graph: pm.Model, run: Run, **options: Any) -> Sample:
    with interruptible(), paused():
        idata = pm.sample(
            run.draws,
            tune=run.tune,
            chains=run.chains,
            cores=run.workers,
            random_seed=run.pymc_seed(),
            progressbar=run.progressbar,
            quiet=not run.progressbar,
            var_names=[name for name in regression.variables if name in graph.named_vars],
            compute_convergence_checks=False,
            model=graph,
            **options,
        )
    return _collect(regression, run, idata, idata.posterior.attrs["sampling_time"] * run.workers)


def _collect(regression: Regression, run: Run, idata: Any, seconds: float) -> Sample:
    posterior = compatibility.dataset(idata, "posterior")
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    if shape != (run.chains, run.draws):  # stopped in some way that did not reach this thread
        raise KeyboardInterrupt
    draws = {"beta": np.zeros((*shape, 0))}
    draws |= {
        name: posterior[name].to_numpy() for name in regression.variables if name in posterior
    }
    found = compatibility.dataset(idata, "sample_stats") if hasattr(idata, "sample_stats") else {}
    statistics = {
        name: values.to_numpy()
        for name, values in found.items()
        if values.shape == shape and values.dtype.kind in "bif" and not name.endswith("sweeps")
    }
    return Sample(draws, seconds, statistics)
