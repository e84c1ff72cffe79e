"""Draws under the sandwich likelihood: "gibbs" samples the smoothness, and "vb" does not.

The sandwich couples the groups' effects, so those that are correlated are fitted as the independent
parts of their chain of regressions, whose coefficients phi come from a fit of independent rows.
"""

import time
from dataclasses import replace
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from cosreg.models.arrays import Array
from cosreg.models.families.gaussian import Gaussian
from cosreg.models.memory import require_memory
from cosreg.models.regression import Regression
from cosreg.models.streams import stream_for
from cosreg.models.terms.group import Group
from cosreg.samplers.dependent.sandwich import Sandwich
from cosreg.samplers.dependent.scores import stored_cells
from cosreg.samplers.kernels.problem import Rows
from cosreg.samplers.mcmc.chain import Chain
from cosreg.samplers.mcmc.driver import Driver
from cosreg.samplers.mcmc.ensemble import Ensemble
from cosreg.samplers.mcmc.moves.latents import Latents
from cosreg.samplers.mcmc.starts import dispersed_start
from cosreg.samplers.mcmc.sweep import conjugate_moves
from cosreg.samplers.sample import Run, Sample
from cosreg.samplers.target.layout import Layout, lay_out
from cosreg.samplers.target.shapes.layout import lay_out_shapes
from cosreg.samplers.variational.ascent import draw, rough_fit

_COPIES = 12  # of the design, that are held at once
_Layout = TypeVar("_Layout", bound=Layout)
_Links = list[tuple[Group, Group, str, float, float]]
"""In order: a term, one that it is regressed on, and their phi's name, mean and sd."""


def sample_dependent(regression: Regression, method: str, run: Run) -> Sample:
    began, rng, count = time.process_time(), stream_for("draws", run.seed), len(regression.y)
    size = len(regression.labels) + sum(len(term.orders) for term in regression.terms)
    require_memory(
        _COPIES * (size + 5) * (len(regression.predictors) * count + size),
        f"Dependence among {count:,} rows, with {size:,} coefficients,",
        "Use fewer groups or cosines, or a sample of the clusters.",
    )
    with threadpool_limits(1, user_api="blas"):
        links = _links(regression)
        apart = regression.with_terms(
            lambda t: replace(t, previous=None) if isinstance(t, Group) else t
        )
        free = _lay_out_free(apart)
        sandwich = Sandwich(free, _design(free, links))
        q, held = sandwich.q, 1 / sandwich.q.scale_moments.precision
        if method == "gibbs":
            sample = _sample_rows(sandwich, _hold_scale(apart, held), links, run)
        else:
            state = draw(q, rng, (run.chains, run.draws), corrected=True)
            sample = Sample(free.name(state), 0.0, notes={"independent": True})

    draws, scale = dict(sample.draws), regression.family.scale
    for term, earlier, name, mean, sd in links:
        effects = draws[term.coefficient_name] + mean * draws[earlier.coefficient_name]
        draws |= {term.coefficient_name: effects, name: rng.normal(mean, sd, sample.shape)}
    if regression.scale_prior and q.scale:
        shape = regression.weights.sum() / scale.power if scale.power else q.scale.shape
        shape = regression.scale_prior[0] + max(shape / sandwich.design_effect, 3)
        drawn = shape * held / rng.gamma(shape, size=sample.shape)
        for name in (term.tau2_name for term in regression.terms if term.scaled):
            draws[name] = draws[name] * draws.get(scale.name, 1.0) / drawn
        draws[scale.name] = drawn
    notes = sample.notes | {"design_effect": sandwich.design_effect, "settled": sandwich.settled}
    draws = {name: draws[name] for name in regression.variables}
    return Sample(draws, time.process_time() - began, sample.statistics, notes)


def _lay_out_free(model: Regression) -> Layout:
    """Dependence is estimated around free smooths in place of any shapes."""
    return lay_out(model.with_terms(lambda t: t if t.conjugate else t.for_pilot(model.unit)))


def _links(regression: Regression) -> _Links:
    if not any(term.phi_names for term in regression.terms):
        return []
    q = rough_fit(_lay_out_free(regression))
    return [
        (term, *link)
        for term, fit in zip(q.layout.terms, q.terms, strict=True)
        if isinstance(term, Group)
        for link in zip(term.earlier, term.phi_names, fit.phi, fit.phi_variance**0.5, strict=True)
    ]


def _design(layout: Layout, links: _Links) -> Array:
    covariates, root = layout.regression.covariates, layout.regression.beta_prior.root
    bases = {term.name: term.basis(covariates.inputs) for term in layout.terms}
    for term, earlier, _, phi, _ in reversed(links):
        bases[earlier.name] = bases[earlier.name] + phi * bases[term.name]
    return np.column_stack([covariates.linear @ root, *bases.values()])


def _hold_scale(regression: Regression, scale: float) -> Regression:
    """With the priors that it has at this value of the scale, which no longer enters them."""
    beta, sd = regression.beta_prior, scale**0.5 if regression.beta_prior.scaled else 1.0
    beta = replace(beta, root=beta.root * sd, mean=beta.mean / sd, scaled=False)
    return replace(regression, beta_prior=beta, scale_prior=None).with_terms(
        lambda t: replace(t, tau2=(t.tau2[0], t.tau2[1] * scale), scaled=False) if t.scaled else t
    )


def _sample_rows(sandwich: Sandwich, regression: Regression, links: _Links, run: Run) -> Sample:
    """The ordinary sampler, with the sandwich's rows in place of the data's."""
    shaped = lay_out_shapes(regression) if regression.term_obstacle() else None
    linear = shaped.linear if shaped else lay_out(regression)
    rows = sandwich.rows(_design(linear, links), linear)
    linear = _with_rows(linear, rows)
    if shaped:
        shaped = replace(_with_rows(shaped, rows), linear=linear)
        ensemble = Ensemble.start(shaped, run.generators())
    else:
        starts = ((rng, dispersed_start(rng, linear)) for rng in run.generators())
        ensemble = Ensemble(
            [
                Chain(linear, *start, [Latents(Gaussian()), *conjugate_moves(linear)])
                for start in starts
            ]
        )
    driver = Driver([ensemble])
    driver.tune(run.tune)
    return driver.sample(run.draws)[0]


def _with_rows(layout: _Layout, rows: Array) -> _Layout:
    """A regression with unit noise on [X y]. The data's own rows stay, to judge convergence at."""
    model, y, each = layout.regression, rows[:, -1].copy(), np.arange(len(rows))
    only = replace(model.predictors[0], terms=model.terms, labels=model.labels)
    model = replace(model, family=Gaussian(), predictors=(only,), shifts=None)
    model = replace(model, censored=None, widths=None)
    cells = stored_cells(layout, rows[:, :-1])._replace(predictor=0 * layout.cells.predictor)
    given = Rows(y, np.ones(len(y)), 0 * y[None], each)
    return replace(layout, cells=cells, rows=given, regression=model, order=each, origin=0 * each)
