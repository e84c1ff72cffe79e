"""Step methods for pm.sample: the compiled sweep, and the choice of steps for a model."""

import logging

import pymc as pm

from cosreg.models.arrays import Draws, Tensor
from cosreg.models.errors import InputError, listing
from cosreg.models.graphs.record import record_of
from cosreg.samplers.kernels.problem import State
from cosreg.samplers.mcmc.chain import Chain
from cosreg.samplers.mcmc.driver import Driver
from cosreg.samplers.mcmc.ensemble import Ensemble
from cosreg.samplers.mcmc.starts import dispersed_start
from cosreg.samplers.mcmc.sweep import plain_sweep
from cosreg.samplers.pymc.steps.conjugacy import recognise
from cosreg.samplers.pymc.steps.density import Density
from cosreg.samplers.pymc.steps.factors import has_random_density, users
from cosreg.samplers.pymc.steps.general import GeneralStep
from cosreg.samplers.pymc.steps.ownership import find_blocks
from cosreg.samplers.pymc.steps.point import Adapter, GibbsStep, Step
from cosreg.samplers.pymc.steps.textbook import (
    CoefficientStep,
    GammaStep,
    LatentStep,
    ScaleStep,
    Tau2Step,
)
from cosreg.samplers.target.layout import Layout

_LOG = logging.getLogger("pymc.cosreg")  # shown wherever PyMC's own account of its steps is


class SweepStep(GibbsStep):
    """The compiled sweep: the scale, the smoothness and all coefficients.

    It draws any latents for itself and forgets them, so the graph need not have them.
    """

    def start(self, point: Draws, disperse: bool) -> Draws:
        self.adapter.refresh(point)
        layout = self.adapter.layout()
        unrepeated = len(layout.rows.y) == len(layout.regression.likelihood_rows().y)
        if self.adapter.fixed_rows and unrepeated:
            ensemble = Ensemble.start(layout, [self.rng], scale_varies=self.adapter.scale_varies)
        else:
            state = dispersed_start(self.rng, layout)
            ensemble = Ensemble([Chain(layout, self.rng, state, plain_sweep(layout))])
        self._driver = Driver([ensemble])
        return self.adapter.write(point, ensemble.chains[0].state) if disperse else point

    def update(self, layout: Layout, state: State, point: Draws) -> None:
        (ensemble,) = self._driver.ensembles
        ensemble.chains[0].move_to(layout, state)
        (self._driver.tune if self.tuning else self._driver.draw)(1)
        self.sweeps = max(round(ensemble.thinning), 1)


def gibbs_steps(model: pm.Model | None = None, textbook: bool = False) -> list[Step]:
    """Step methods for `pm.sample(step=...)`, in the order in which they must run.

    The model comes from `Model.to_pymc`, or is one's own with `cosine_smooth` or
    `additive_predictor` in it. The steps take those parts' variables, and the normal variables
    that are added to them. PyMC gives the rest to NUTS; PyMC's log says which, and why.

    `textbook=True` gives one plain conditional a step. It needs one normal likelihood, or one
    with latents, whose mean is linear in the coefficients.
    """
    graph = pm.modelcontext(model)
    if has_random_density(graph):
        raise InputError(
            "The Gibbs updates need the exact density, and pm.Minibatch or pm.Simulator makes it "
            "random. Give the model all of its rows."
        )
    point = graph.initial_point(random_seed=0)
    blocks, left = find_blocks(graph, point)
    if not blocks and not _is_whole(graph):
        reasons = "".join(
            f" {name} is left to NUTS: {why}." for name, why in left.items() if "shape" in why
        )
        raise InputError(
            "The Gibbs updates need a model from Model.to_pymc(), or one that uses cosine_smooth "
            f"or additive_predictor.{reasons}"
        )
    found = None if _is_whole(graph) else recognise(graph, blocks)
    plan: list[tuple[type[Step], list[Tensor]]]
    adapter: Adapter | Density
    if not isinstance(found, str):
        adapter = Adapter(graph, blocks, found, point)
        plan = _plan(adapter, textbook)
    elif textbook:
        raise InputError(f"The textbook Gibbs updates would be wrong: {found}. Leave textbook out.")
    else:
        adapter = Density(graph, blocks, point)
        plan = [(GeneralStep, adapter.variables)]
    steps = [
        kind(taken, adapter=adapter, default=point, model=graph) for kind, taken in plan if taken
    ]
    _report(graph, steps, left)
    return steps


def _is_whole(graph: pm.Model) -> bool:
    """Whether the graph is still the one regression that `Model.to_pymc` made."""
    record = record_of(graph)
    return bool(
        record.regression
        and record.is_unchanged(graph)
        and not record.regression.term_obstacle()
        and not record.regression.beta_prior.selected
        and not any(term.phi_names for term in record.regression.terms)
        and not users(graph, record.variables, [*record.variables, record.observed])
    )


def _plan(adapter: Adapter, textbook: bool) -> list[tuple[type[Step], list[Tensor]]]:
    latent, scale = ([] if rv is None else [rv] for rv in (adapter.latent, adapter.scale))
    if not textbook:
        return [(SweepStep, adapter.variables), (LatentStep, latent)]
    regression = adapter.layout().regression
    if obstacle := regression.latent_obstacle():
        raise InputError(f"There are no textbook Gibbs updates: {obstacle}.")
    if regression.latent_name and not latent:
        raise InputError("The textbook steps need the graph with latents: pass latent=True.")
    plan: list[tuple[type[Step], list[Tensor]]] = [
        (ScaleStep, scale),
        (LatentStep, latent),
        (CoefficientStep, adapter.linear),
    ]
    kinds = CoefficientStep, Tau2Step, GammaStep, GammaStep
    for variables in adapter.terms:
        plan += zip(kinds, ([variable] for variable in variables), strict=False)
    return plan


def _report(graph: pm.Model, steps: list[Step], left: dict[str, str]) -> None:
    taken = {name for step in steps for name in step.var_names}
    reasons: dict[str, list[str]] = {}
    for variable in graph.free_RVs:
        if graph.rvs_to_values[variable].name not in taken:
            why = left.get(variable.name, "it is not a normal coefficient")
            reasons.setdefault(why, []).append(variable.name)
    for why, names in reasons.items():
        _LOG.info("gibbs_steps leaves %s to PyMC's own steps: %s.", listing(names, 20), why)
