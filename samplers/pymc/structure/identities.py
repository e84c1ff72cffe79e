"""Identities between a model's expressions, tried at random values of its variables and data.

A conditional can be written in many ways, such as sigma=sqrt(s / w) or tau=w / s. Trying it finds
them all, where matching the graph would find one. An expression that fails to evaluate obeys none.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors

from cosreg.models.basics.arrays import Array, Draws, Tensor
from cosreg.models.basics.streams import stream_for

_DECADES = 0, 1, 1, 3, 3  # how far from 1 each trial's values may lie
_TOLERANCE = 1e-8


def with_value(expression: Tensor, variable: Tensor, value: Tensor) -> Tensor:
    value = value if isinstance(value, pt.Variable) else pt.constant(np.float64(value))
    return graph_replace(pt.as_tensor(expression), {variable: value}, strict=False)


class Trials:
    def __init__(self, graph: pm.Model, point: Draws) -> None:
        self.graph, self.point = graph, point

    def example(self, variable: Tensor) -> Array:
        """A value of the right shape and type."""
        value = self.graph.rvs_to_values.get(variable, variable)
        if variable in self.graph.free_RVs:
            return np.asarray(self.point[value.name])
        return np.asarray(value.eval(mode="FAST_COMPILE"))

    def equal(self, one: Tensor, other: Tensor) -> bool:
        found = self._evaluate([one, other])
        close = (np.allclose(a, b, _TOLERANCE, 1e-60, equal_nan=True) for a, b in found)
        return bool(found) and all(close)

    def constant(self, expression: Tensor) -> Array | None:
        """Its value, if no variable or container changes that."""
        found = [value for (value,) in self._evaluate([expression])]
        reach = 1e-12 * np.abs(found[0]).max(initial=0) if found else 0
        same = found and all(np.allclose(value, found[0], _TOLERANCE, reach) for value in found)
        return found[0] if same else None

    def typical(self, expression: Tensor) -> float:
        """One of its values, where all variables are near 1."""
        found = self._evaluate([expression])
        return float(np.median(found[0][0])) if found else np.nan

    def _evaluate(self, expressions: list[Tensor]) -> list[list[Array]]:
        expressions, random = list(map(pt.as_tensor, expressions)), self.graph.basic_RVs
        leaves = [
            leaf
            for leaf in ancestors(expressions, blockers=random)
            if leaf in random or (isinstance(leaf, SharedVariable) and hasattr(leaf, "ndim"))
        ]
        inputs, rng = [leaf.type() for leaf in leaves], stream_for("identities")
        outputs = clone_replace(expressions, dict(zip(leaves, inputs, strict=True)))
        plain = pytensor.Mode("py", None)
        evaluate = pytensor.function(inputs, outputs, mode=plain, on_unused_input="ignore")

        def trial(leaf: Tensor, value: Array, decades: int) -> Array:
            if value.dtype.kind != "f":
                return value
            if leaf not in random:
                return np.asarray(value * rng.uniform(1, 1.001, value.shape), value.dtype)
            size = 10 ** rng.uniform(-decades, decades)
            return np.asarray(size * rng.uniform(0.3, 0.9, value.shape), value.dtype)

        examples = [(leaf, self.example(leaf)) for leaf in leaves]
        try:
            with np.errstate(all="ignore"):
                found = [evaluate(*(trial(*own, k) for own in examples)) for k in _DECADES]
        except (ArithmeticError, AssertionError, LookupError, TypeError, ValueError):
            return []
        return found if all(np.isfinite(value).all() for value in found[0]) else []
