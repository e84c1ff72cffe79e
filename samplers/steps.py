"""The Gibbs updates as step methods for pm.sample."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state

from cosreg.models.arrays import Array, Draws, Tensor
from cosreg.models.errors import InputError
from cosreg.samplers.layout import Layout, State
from cosreg.samplers.point import LATENT, Adapter, GibbsStep
from cosreg.samplers.smoothness import new_proposals
from cosreg.samplers.sums import new_sums
from cosreg.samplers.sweep import run_sweeps, sweeps_per_draw
from cosreg.samplers.textbook import CoefficientStep, GammaStep, LatentStep, ScaleStep, Tau2Step


@dataclass_state
class _SweepState(StepMethodState):  # type: ignore[misc]
    tune: bool
    proposals: Array | None
    history: list[State]
    sweeps: int


class SweepStep(GibbsStep):
    """The tuned sweep: the scale, the smoothness and all coefficients.

    It draws latents of its own and forgets them, so the graph need not have any.
    """

    _state_class = _SweepState

    def __init__(self, vars: list[Tensor], **options: Any) -> None:
        super().__init__(vars, **options)
        self.tune = True
        self.proposals: Array | None = None
        self.history: list[State] = []
        self.sweeps = 1
        self._sums = new_sums(self.adapter.layout().cells)

    def update(self, layout: Layout, state: State, point: Draws) -> None:
        if self.proposals is None:
            self.proposals = new_proposals(state)
        if self.history and not self.tune:
            tuning = State(*(np.stack(field, axis=1) for field in zip(*self.history, strict=True)))
            self.sweeps, self.history = sweeps_per_draw(layout, tuning), []
        if not self.adapter.self_contained:
            self._sums.square[0] = -1
        problem, trace = (
            (layout.cells, layout.rows, layout.likelihood, layout.prior),
            layout.new_state(1),
        )
        run_sweeps(
            self.rng, *problem, self._sums, self.proposals, state, self.tune, self.sweeps, trace
        )
        if self.tune:
            self.history.append(trace)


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
