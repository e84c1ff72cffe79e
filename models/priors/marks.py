"""Identities that leave a note in a graph. They are taken out when it is compiled."""

from collections.abc import Collection, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import WalkingGraphRewriter, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from cosreg.models.basics.arrays import Tensor
from cosreg.models.basics.errors import warn


class Mark(Op):  # type: ignore[misc]
    def make_node(self, value: Tensor) -> Any:
        return Apply(self, [value], [value.type()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][0] = inputs[0].copy()

    def pullback(self, inputs: Any, outputs: Any, cotangents: list[Tensor]) -> list[Tensor]:
        return cotangents

    L_op = pullback  # PyTensor 2's name

    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        return False

    def compiling(self, fgraph: Any) -> None:
        """Called as it is taken out."""

    @classmethod
    def behind(cls, expressions: Sequence[Tensor], stops: Collection[Tensor] = ()) -> Any:
        """The node of the first mark of this kind that the expressions use, or None."""
        nodes = (x.owner for x in ancestors(list(expressions), blockers=stops) if x not in stops)
        return next((node for node in nodes if node and isinstance(node.op, cls)), None)


class Caution(Mark):
    """For a variable's size. It warns in a function that draws, and not in a density."""

    def compiling(self, fgraph: Any) -> None:
        if any(isinstance(given.type, RandomType) for given in fgraph.inputs):
            warn(
                "This quantile model's scale is not fitted to the noise, so simulated responses "
                "have the right quantile but not the data's spread. For predictive draws, use "
                'scale="estimated" or a family that describes the whole distribution.'
            )


class Measured(Mark):
    """For a vector of which a variable takes only the length, so that PyMC draws no edge from it.

    No rewrite can know that length, so the variable's transform can still reach the vector.
    """

    def make_node(self, value: Tensor) -> Any:
        return Apply(self, [value], [pt.dvector()])


def _remove(fgraph: Any, node: Any) -> list[Tensor]:
    node.op.compiling(fgraph)
    return list(node.inputs)


# A pass of its own runs only on compiling, and not when PyMC derives a density.
_PASS = WalkingGraphRewriter(node_rewriter([Mark])(_remove))
optdb.register("cosreg_marks", _PASS, "fast_run", "fast_compile", position=-1)
