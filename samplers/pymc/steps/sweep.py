"""Step methods for pm.sample: the compiled sweep, and the choice of steps for a model."""

import logging
from typing import Any, TypeAlias

import numpy as np
import pymc as pm

from cosreg.models.basics.arrays import Draws, Tensor
from cosreg.models.basics.errors import InputError, listing
from cosreg.models.graphs.record import record_of
from cosreg.samplers.mcmc.driver import Driver
from cosreg.samplers.mcmc.ensemble import Ensemble
from cosreg.samplers.mcmc.moves.conjugate import Conjugate
from cosreg.samplers.mcmc.moves.smoothness import Smoothness
from cosreg.samplers.planning.plan import Plan, plan
from cosreg.samplers.pymc.steps.density import Density
from cosreg.samplers.pymc.steps.general import GeneralStep
from cosreg.samplers.pymc.steps.imputation import ImputationStep, Simulation
from cosreg.samplers.pymc.steps.point import Adapter, GibbsStep, Step
from cosreg.samplers.pymc.steps.textbook import (
    CoefficientStep,
    GammaStep,
    LatentStep,
    ScaleStep,
    Tau2Step,
)
from cosreg.samplers.pymc.structure.conjugacy import recognise
from cosreg.samplers.pymc.structure.factors import (
    has_random_density,
    missing_responses,
    parameters,
    users,
)
from cosreg.samplers.pymc.structure.identities import Trials
from cosreg.samplers.pymc.structure.mixtures import MixtureRows, find_mixtures
from cosreg.samplers.pymc.structure.ownership import find_blocks
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.problem import State

_LOG = logging.getLogger("pymc.cosreg")  # shown wherever PyMC's own account of its steps is
_SMOOTHNESS_MOVES = Conjugate, Smoothness
_Planned: TypeAlias = tuple[type[Step], list[Tensor], Any]
"""A kind of step, its variables, and its adapter."""


class SweepStep(GibbsStep):
    """The compiled sweep: the scale, the smoothness and all coefficients.

    It draws any latents for itself and forgets them, so the graph need not have them.
    """

    def rates(self) -> list[str]:
        """Of the proposals for tau2 and gamma, which move together."""
        terms = self.adapter.layout().terms
        return ["smoothness_acceptance"] if any(term.gamma_rate for term in terms) else []

    def start(self, point: Draws, disperse: bool) -> Draws:
        self.adapter.refresh(point)
        layout = self.adapter.layout()
        unrepeated = len(layout.rows.y) == len(layout.regression.likelihood_rows().y)
        # A surrogate would not follow rows that other steps change.
        wanted = Plan("steps", sweep=None if self.adapter.fixed_rows and unrepeated else "gibbs")
        route = plan(layout.regression, wanted)
        ensemble = Ensemble.start(layout, route, [self.rng], self.adapter.scale_varies)
        self._driver = Driver([ensemble])
        return self.adapter.write(point, ensemble.chains[0].state) if disperse else point

    def update(self, layout: Layout, state: State, point: Draws) -> None:
        (ensemble,) = self._driver.ensembles
        ensemble.chains[0].move_to(layout, state)
        if self.tuning:
            self._driver.tune(1)
            return
        found = self._driver.draw(1)[ensemble].statistics
        self.statistics["sweeps"] = max(round(ensemble.thinning), 1)
        rates = [found[move.statistic] for move in _SMOOTHNESS_MOVES if move.statistic in found]
        self.statistics |= {name: np.mean(rates) if rates else np.nan for name in self.rates()}


def gibbs_steps(model: pm.Model | None = None, textbook: bool = False) -> list[Step]:
    """Step methods for `pm.sample(step=...)`, in the order in which they must run.

    The model comes from `Model.to_pymc`, or is one's own with `cosine_smooth`, `additive_predictor`
    or a linear mean in it. The steps take those parts' variables, the normal variables that are
    added to them, and what they can of the likelihood's. PyMC gives the rest to NUTS; PyMC's log
    says which, and why.

    `textbook=True` gives one plain conditional a step. It needs one likelihood that is normal, or
    a mixture of normals, and whose mean is linear in the coefficients.
    """
    graph = pm.modelcontext(model)
    if has_random_density(graph):
        raise InputError(
            "The Gibbs updates need the exact density, and pm.Minibatch or pm.Simulator makes it "
            "random. Give the model all of its rows."
        )
    point = graph.initial_point(random_seed=0)
    trials, whole = Trials(graph, point), _is_whole(graph)
    mixtures = [] if whole else find_mixtures(trials)
    means = [one.mu if one.latent is None else parameters(one.observed)[0] for one in mixtures]
    blocks, left = find_blocks(trials, means, textbook)
    if not blocks and not whole:
        reasons = "".join(
            f" {name} is left to NUTS: {why}." for name, why in left.items() if "shape" in why
        )
        raise InputError(
            "The Gibbs updates need a model from Model.to_pymc(), or one that uses cosine_smooth "
            f"or additive_predictor, or a normal or Laplace likelihood with a linear mean.{reasons}"
        )
    found = None if whole else recognise(trials, mixtures, blocks, textbook)
    mixtures = [mixture for mixture in mixtures if mixture.latent is not None]
    latents: list[_Planned] = []
    for mixture in mixtures:
        rows = MixtureRows(graph, mixture)
        latents.append((LatentStep, rows.variables, rows))
    if not isinstance(found, str):
        planned = _conjugate_steps(
            Adapter(graph, blocks, found, point, textbook), latents, textbook
        )
    elif textbook:
        raise InputError(
            f"The textbook Gibbs updates would be wrong: {found}. Leave textbook out, or for a "
            "probit model take the graph from Model.to_pymc."
        )
    else:
        density = Density(graph, blocks, mixtures, point)
        planned = [(GeneralStep, density.variables, density), *latents]
    if missing := missing_responses(graph):
        simulation = Simulation(graph, missing)
        planned.append((ImputationStep, simulation.variables, simulation))
    steps = [
        kind(taken, adapter=by, default=point, model=graph) for kind, taken, by in planned if taken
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
        and not any(
            term.prior.links or term.prior.phis or term.prior.local or term.shared
            for term in record.regression.terms
        )
        and not users(graph, record.variables, [*record.variables, record.observed])
    )


def _conjugate_steps(adapter: Adapter, latents: list[_Planned], textbook: bool) -> list[_Planned]:
    """The latents come straight after a step that integrates them out."""
    if adapter.latent is not None and not latents:  # a Model's rows have weights and copies
        latents = [(LatentStep, [adapter.latent], adapter)]
    if not textbook:
        return [(SweepStep, adapter.variables, adapter), *latents]
    regression = adapter.layout().regression
    if obstacle := regression.latent_obstacle():
        raise InputError(f"There are no textbook Gibbs updates: {obstacle}.")
    scale = [] if adapter.scale is None else [adapter.scale]
    planned = [(ScaleStep, scale, adapter), *latents, (CoefficientStep, adapter.linear, adapter)]
    kinds: dict[int, type[Step]] = {-1: CoefficientStep, 0: Tau2Step}
    for variables in adapter.terms:
        planned += [(kinds.get(k, GammaStep), [own], adapter) for k, own in variables.items()]
    return planned


def _report(graph: pm.Model, steps: list[Step], left: dict[str, str]) -> None:
    taken = {name for step in steps for name in step.var_names}
    reasons: dict[str, list[str]] = {}
    for variable in graph.free_RVs:
        if graph.rvs_to_values[variable].name not in taken:
            why = left.get(variable.name, "it has no update here")
            reasons.setdefault(why, []).append(variable.name)
    for why, names in reasons.items():
        _LOG.info("gibbs_steps leaves %s to PyMC's own steps: %s.", listing(names, 20), why)
