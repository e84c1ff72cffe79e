"""Missing responses, which the other steps leave out of the likelihood."""

import numpy as np
import pymc as pm
from pymc.pytensorf import find_rng_nodes, reseed_rngs

from cosreg.models.basics.arrays import Draws, Tensor
from cosreg.samplers.pymc.steps.point import Step
from cosreg.samplers.pymc.structure.values import Function


class Simulation:
    """New values of some variables, given their parents."""

    def __init__(self, graph: pm.Model, missing: list[Tensor]) -> None:
        self.variables, drawn = [graph.rvs_to_values[rv] for rv in missing], []
        for rv in missing:
            new, transform = rv.owner.clone().outputs[rv.index], graph.rvs_to_transforms[rv]
            drawn.append(transform.forward(new, *rv.owner.inputs) if transform else new)
        drawn = graph.replace_rvs_by_values(drawn)
        self.draw, self.generators = Function(graph, [], drawn, rarely=True), find_rng_nodes(drawn)


class ImputationStep(Step):
    """Each missing response from the likelihood, given all else. It follows the other steps."""

    adapter: Simulation

    def start(self, point: Draws, disperse: bool) -> Draws:
        reseed_rngs(self.adapter.generators, int(self.rng.integers(2**62)))
        return point

    def advance(self, point: Draws) -> Draws:
        return point | dict(
            zip(self.var_names, map(np.array, self.adapter.draw(point)), strict=True)
        )
