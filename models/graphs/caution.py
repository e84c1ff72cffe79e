"""The warning that a graph gives when it simulates from a likelihood that is only a loss."""

from typing import Any

from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import WalkingGraphRewriter, node_rewriter

from cosreg.models.arrays import Tensor
from cosreg.models.errors import warn


class Caution(Op):  # type: ignore[misc]
    """The identity, for a variable's size: simulation needs that, and the density does not."""

    def make_node(self, value: Tensor) -> Any:
        return Apply(self, [value], [value.type()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][0] = inputs[0].copy()


def _warn_and_remove(fgraph: Any, node: Any) -> list[Tensor]:
    warn(
        "This quantile model's scale is not fitted to the noise, so simulated responses have "
        "the right quantile but not the data's spread. For predictive draws, use "
        'scale="estimated" or a family that describes the whole distribution.'
    )
    return list(node.inputs)


# A pass of its own runs only on compiling, and not when PyMC derives a density.
_PASS = WalkingGraphRewriter(node_rewriter([Caution])(_warn_and_remove))
optdb.register("cosreg_caution", _PASS, "fast_run", "fast_compile", position=-1)
