"""The Gibbs updates as step methods for pm.sample."""

import pymc as pm

from cosreg.models.arrays import Draws
from cosreg.models.errors import InputError
from cosreg.samplers.chain import Chain, side_by_side, sweeps_per_draw
from cosreg.samplers.layout import Layout, State
from cosreg.samplers.point import LATENT, Adapter, GibbsStep
from cosreg.samplers.textbook import CoefficientStep, GammaStep, LatentStep, ScaleStep, Tau2Step


class SweepStep(GibbsStep):
    """The tuned sweep: the scale, the smoothness and all coefficients.

    It draws latents of its own and forgets them, so the graph need not have any.
    """

    # PyMC gives each chain a new generator, and that alone marks a chain's start on every path.
    _chain: Chain | None = None
    _tuned_with: object = None

    def stop_tuning(self) -> None:
        self._tuned_with = self.rng

    def update(self, layout: Layout, state: State, point: Draws) -> None:
        if self._chain is None or self._chain.rng is not self.rng:
            self._chain, self.sweeps = Chain(layout, self.rng, state), 0
        chain = self._chain
        chain.layout, chain.state = layout, state
        if not self.adapter.self_contained:
            chain.sums.square[0] = -1
        if self._tuned_with is not self.rng:
            chain.tune(1)
        else:
            self.sweeps = self.sweeps or sweeps_per_draw(side_by_side([chain.history()]))
            chain.draw(1, self.sweeps)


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
    elif layout.likelihood.has_latents and not latent:
        raise InputError("The textbook steps need the graph with latents: pass latent=True.")
    else:
        plan = [(ScaleStep, [layout.regression.family.scale_name]), *latent]
        plan.append((CoefficientStep, ["beta"]))
        for term in layout.terms:
            plan.append((CoefficientStep, [term.coefficient_name]))
            plan += [(Tau2Step, [term.tau2_name]), (GammaStep, [term.gamma_name])]
    return [kind.of(graph, adapter, names) for kind, names in plan if names[0] in adapter.values]
