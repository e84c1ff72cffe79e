"""A likelihood's own parameters, such as a shape or cut points, which move with the coefficients.

They move in PyMC's unconstrained values. The kernels take them for coefficients with a flat prior,
and their real prior is part of the loss.
"""

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from cosreg.models.basics.arrays import Draws, Tensor
from cosreg.samplers.pymc.structure.factors import carried, depends, factors
from cosreg.samplers.pymc.structure.linearity import operation

FLAT = 1e30
"""Their prior sd in the kernels."""
_MOST = 30  # elements in all; fitting the surrogate takes a factorisation for each
_CHECKS = {"CheckParameterValue", "CheckAndRaise", "Assert"}
_JUMPS = {"LT", "LE", "GT", "GE", "EQ", "NEQ", "Floor", "Ceil", "Sign", "RoundHalfToEven"}


def own_parameters(
    graph: pm.Model, users: list[Tensor], priors: list[Tensor], taken: list[Tensor], point: Draws
) -> list[Tensor]:
    """The short variables that enter the coefficients' `users`, and not their `priors`.

    One that enters by a jump, as a change point does, has no curvature to set a path's length by.
    """
    known, found, room = factors(graph), [], _MOST
    inputs = [expression for factor in users for expression in known[factor]]
    jumps = _jumps(graph, inputs)
    sizes = {rv: np.size(point[graph.rvs_to_values[rv].name]) for rv in graph.free_RVs}
    for rv in sorted(sizes, key=sizes.__getitem__):
        if (
            rv not in taken
            and rv.dtype == "float64"
            and sizes[rv] <= room
            and depends(graph, inputs, [rv])
            and not depends(graph, jumps, [rv])
            and not depends(graph, priors, [rv, *carried(graph, [rv], taken)])
        ):
            found.append(rv)
            room -= sizes[rv]
    return found


def _jumps(graph: pm.Model, expressions: list[Tensor]) -> list[Tensor]:
    """The comparisons and roundings in them, but for those that only check a parameter."""
    stops = set(graph.basic_RVs)
    checks = (x for x in ancestors(expressions, stops) if x.owner and operation(x) in _CHECKS)
    stops |= {condition for check in checks for condition in check.owner.inputs[1:]}
    inner = (x for x in ancestors(expressions, stops) if x.owner and x not in stops)
    return [x for x in inner if operation(x) in _JUMPS]
