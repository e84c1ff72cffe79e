"""The Gibbs updates as step methods for pm.sample."""

import pymc as pm

from cosreg.models.arrays import Draws
from cosreg.models.errors import InputError
from cosreg.samplers.gibbs.chain import Chain
from cosreg.samplers.gibbs.driver import Driver
from cosreg.samplers.gibbs.ensemble import Ensemble
from cosreg.samplers.gibbs.sweep import plain_sweep
from cosreg.samplers.kernels.problem import State
from cosreg.samplers.layout import Layout
from cosreg.samplers.steps.point import LATENT, Adapter, GibbsStep
from cosreg.samplers.steps.textbook import (
    CoefficientStep,
    GammaStep,
    LatentStep,
    ScaleStep,
    Tau2Step,
)


class SweepStep(GibbsStep):
    """The tuned sweep: the scale, the smoothness and all coefficients.

    It draws latents of its own and forgets them, so the graph need not have any.
    """

    # PyMC gives each chain a new generator, and that alone marks a chain's start on every path.
    _driver: Driver | None = None
    _started_with: object = None
    _tuned_with: object = None

    def stop_tuning(self) -> None:
        self._tuned_with = self.rng

    def update(self, layout: Layout, state: State, point: Draws) -> None:
        if self._driver is None or self._started_with is not self.rng:
            if self.adapter.self_contained and LATENT not in self.adapter.values:
                ensemble = Ensemble.start(layout, [self.rng])
            else:
                ensemble = Ensemble([Chain(layout, self.rng, state, plain_sweep(layout))])
            self._driver, self._started_with = Driver([ensemble]), self.rng
        (ensemble,) = self._driver.ensembles
        ensemble.chains[0].move_to(layout, state)
        if self._tuned_with is self.rng:
            self._driver.draw(1)
        else:
            self._driver.tune(1)
        self.sweeps = round(ensemble.thinning)


def gibbs_steps(model: pm.Model | None = None, textbook: bool = False) -> list[GibbsStep]:
    """Step methods for `pm.sample(step=...)`, in the order in which they must run.

    The model comes from `Model.to_pymc`, or is one's own with `cosine_smooth` terms added into the
    mean of one likelihood. PyMC gives any other variables to NUTS. `textbook=True` gives one plain
    conditional a step and needs the graph with latents. A graph for which the conditionals would
    be wrong raises `InputError`.
    """
    graph = pm.modelcontext(model)
    adapter = Adapter(graph)
    layout = adapter.layout()
    latent = [(LatentStep, [LATENT])] if LATENT in adapter.values else []
    plan: list[tuple[type[GibbsStep], list[str]]]
    if not textbook:
        plan = [(SweepStep, [name for name in adapter.values if name != LATENT]), *latent]
    elif layout.regression.latent_name and not latent:
        raise InputError("The textbook steps need the graph with latents: pass latent=True.")
    else:
        plan = [(ScaleStep, [layout.regression.family.scale.name]), *latent]
        plan.append((CoefficientStep, ["beta"]))
        for term in layout.terms:
            plan.append((CoefficientStep, [term.coefficient_name]))
            plan += [(Tau2Step, [term.tau2_name]), (GammaStep, [term.gamma_name])]
    return [kind.of(graph, adapter, names) for kind, names in plan if names[0] in adapter.values]
