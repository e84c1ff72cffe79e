"""The methods that run on the PyMC graph: "steps", "textbook" and "nuts"."""

import importlib.util
import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from cosreg.models.basics.arrays import Draws
from cosreg.models.basics.blas import one_blas_thread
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
    sample = run_pymc(graph, run, regression.variables, step=steps)
    return replace(sample, draws=_draws_of(regression, sample, run))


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
    longer = replace(run, draws=step * run.draws)
    if importlib.util.find_spec("nutpie"):
        import nutpie

        jittered = {variable for variable in graph.free_RVs if variable.name not in starts}
        compiled = nutpie.compile_pymc_model(graph, initial_points=starts, jitter_rvs=jittered)
        # A shape's geometry bends, so a low-rank metric gains little.
        options = {} if starts else compatibility.low_rank_options(nutpie)
        sample = run_nutpie(compiled, longer, target_accept=target, **options)
    else:
        options = {"initvals": starts, "init": "adapt_diag"} if starts else {}
        sample = run_pymc(graph, longer, regression.variables, target_accept=target, **options)
    draws, statistics = (
        {name: values[:, ::step].copy() for name, values in part.items()}
        for part in (_draws_of(regression, sample, longer), sample.statistics)
    )
    return Sample(dict(zip(names, draws.values(), strict=True)), sample.seconds, statistics)


def _draws_of(regression: Regression, sample: Sample, run: Run) -> Draws:
    """In the regression's order. A graph without linear columns has no beta."""
    draws = {"beta": np.zeros((run.chains, run.draws, 0))} | sample.draws
    return {name: draws[name] for name in regression.variables}


def run_nutpie(compiled: Any, run: Run, **options: Any) -> Sample:
    import nutpie

    began = time.process_time()
    with one_blas_thread(), interruptible(), paused():
        idata = nutpie.sample(
            compiled,
            draws=run.draws,
            tune=max(run.tune, 1),
            chains=run.chains,
            cores=run.workers,
            seed=run.pymc_seed(),
            progress_bar=run.progressbar,
            save_warmup=False,
            **options,
        )
    return _collect(idata, run, time.process_time() - began)


def run_pymc(graph: pm.Model, run: Run, names: Iterable[str], **options: Any) -> Sample:
    with interruptible(), paused():
        idata = pm.sample(
            run.draws,
            tune=run.tune,
            chains=run.chains,
            cores=run.workers,
            nuts_sampler="pymc",
            random_seed=run.pymc_seed(),
            progressbar=run.progressbar,
            quiet=not run.progressbar,
            var_names=[name for name in names if name in graph.named_vars],
            compute_convergence_checks=False,
            model=graph,
            **options,
        )
    return _collect(idata, run, idata.posterior.attrs["sampling_time"] * run.workers)


def _collect(idata: Any, run: Run, seconds: float) -> Sample:
    groups = compatibility.datasets(idata)
    shape = groups["posterior"].sizes["chain"], groups["posterior"].sizes["draw"]
    if shape != (run.chains, run.draws):  # stopped in some way that did not reach this thread
        raise KeyboardInterrupt
    draws = {name: values.to_numpy() for name, values in groups["posterior"].items()}
    statistics = {
        name: values.to_numpy()
        for name, values in groups.get("sample_stats", {}).items()
        if values.shape == shape and values.dtype.kind in "bif" and not name.endswith("sweeps")
    }
    return Sample(draws, seconds, statistics)
