"""The bridge between PyMC's point, which holds transformed values, and plain vectors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from cosreg.models.basics.arrays import Array, Draws, Tensor
from cosreg.samplers.pymc.structure.ownership import Block


def containers(expressions: Sequence[Tensor]) -> list[Tensor]:
    """The data that the expressions use, and that may be replaced."""
    leaves = ancestors(list(expressions))
    return [leaf for leaf in leaves if isinstance(leaf, SharedVariable) and hasattr(leaf, "ndim")]


class Function:
    """Compiled expressions of some vectors, and of whatever they need from a point."""

    def __init__(
        self,
        graph: pm.Model,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor],
        rarely: bool = False,
    ) -> None:
        used = set(ancestors(list(outputs)))
        values = [value for value in graph.value_vars if value in used]
        self.names = [value.name for value in values]
        self._kinds = [value.dtype for value in values]
        self.data = containers(outputs)
        mode = "FAST_COMPILE" if rarely else None
        self._compiled = pm.compile(
            [*inputs, *values], list(outputs), mode=mode, on_unused_input="ignore"
        )
        self._compiled.trust_input = True

    def __call__(self, point: Draws, *vectors: Array) -> list[Array]:
        given = map(np.asarray, (point[name] for name in self.names), self._kinds)
        return list(self._compiled(*vectors, *given))


class Values:
    """b, the blocks end to end, and the logs of some positive variables.

    The graph's own transforms convert them, so they may be of any kind.
    """

    def __init__(
        self,
        graph: pm.Model,
        blocks: Sequence[Block],
        positives: Sequence[Tensor],
        extras: Sequence[Tensor] = (),
    ) -> None:
        self.b, self.logs = pt.dvector("b"), pt.dvector("logs")
        self.bounds = np.cumsum([0, *(block.size for block in blocks)])
        pieces = zip(blocks, self.bounds, self.bounds[1:], strict=False)
        self._natural = {block.variable: block.natural(self.b[i:j]) for block, i, j in pieces}
        self._natural |= {rv: pt.exp(self.logs[k]) for k, rv in enumerate(positives)}
        self.variables = [graph.rvs_to_values[rv] for rv in self._natural]

        vectors = [block.standard() for block in blocks], [pt.log(rv)[None] for rv in positives]
        read = [pt.concatenate([pt.zeros(0), *parts]) for parts in vectors]
        self._read = Function(graph, [], graph.replace_rvs_by_values([*read, *extras]))
        forward = [
            transform.forward(rv, *rv.owner.inputs)
            if (transform := graph.rvs_to_transforms[rv])
            else rv
            for rv in self._natural
        ]
        self._write = Function(graph, [self.b, self.logs], self.express(graph, forward))

    def read(self, point: Draws) -> list[Array]:
        """b, the logs, and the extras."""
        return self._read(point)

    def write(self, point: Draws, b: Array, logs: Array) -> Draws:
        """A copy of the point, in the same order."""
        written = zip(self.variables, self._write(point, b, logs), strict=True)
        return {**point, **{variable.name: np.array(value) for variable, value in written}}

    def express(
        self, graph: pm.Model, expressions: Sequence[Tensor], densities: Sequence[Tensor] = ()
    ) -> list[Tensor]:
        """Expressions of random variables, then some variables' log densities, in terms of b."""
        stand_ins = {rv: rv.type() for rv in self._natural}
        options: dict[str, Any] = {
            "rvs_to_values": {**graph.rvs_to_values, **stand_ins},
            "rvs_to_transforms": {**graph.rvs_to_transforms, **dict.fromkeys(stand_ins)},
        }
        tensors = list(map(pt.as_tensor, expressions))
        found = replace_rvs_by_values(tensors, **options) if tensors else []
        found += transformed_conditional_logp(densities, **options) if densities else []
        changes = {stand_ins[rv]: value for rv, value in self._natural.items()}
        return list(graph_replace(found, changes, strict=False))

    def __getstate__(self) -> dict[str, Any]:
        """A worker process only reads and writes, and need not be sent the model."""
        return {name: value for name, value in vars(self).items() if name != "_natural"}
