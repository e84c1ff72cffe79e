"""Which parts of a PyTensor graph are linear in some of its variables, up to a constant."""

from collections.abc import Collection, Sequence
from typing import Any

from pytensor.graph.traversal import ancestors, toposort

from cosreg.models.basics.arrays import Tensor

# By name, since the classes move between PyTensor's versions.
_SUMS = {"Add", "Sub"}
_COPIES = {"Neg", "Identity", "ViewOp", "DeepCopyOp", "DimShuffle", "SpecifyShape", "CheckAndRaise"}
_SELECTIONS = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "Alloc", "Sum"}
_JOINS = {"Join", "MakeVector", "IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
_SHAPES = {"Shape", "Shape_i"}


def operation(variable: Tensor) -> str:
    op = variable.owner.op
    op = getattr(op, "core_op", op) if type(op).__name__ == "Blockwise" else op
    return type(op.scalar_op if type(op).__name__ == "Elemwise" else op).__name__


class Linearity:
    """`linear` holds each expression that depends on the sources, and whether it is linear."""

    def __init__(
        self, outputs: Sequence[Tensor], sources: Sequence[Tensor], stops: Collection[Tensor] = ()
    ) -> None:
        self.linear = dict.fromkeys(sources, True)
        nodes = toposort(outputs, blockers={*sources, *stops})
        for variable in (output for node in nodes for output in node.outputs):
            inputs, name = variable.owner.inputs, operation(variable)
            places = [i for i, child in enumerate(inputs) if child in self.linear]
            places = [i for i in places if name not in _SHAPES and (name, i) != ("Second", 0)]
            if places:
                below = all(self.linear[inputs[i]] for i in places)
                self.linear[variable] = below and _is_linear(name, places)
        self._sources = set(sources)

    def expressions(self) -> list[Tensor]:
        """The linear ones, inputs first, without the sources."""
        return [v for v, linear in self.linear.items() if linear and v not in self._sources]

    def sums(self) -> set[Tensor]:
        return {variable for variable in self.expressions() if operation(variable) in _SUMS}

    def multipliers(self) -> list[Tensor]:
        """All else that enters a linear expression, other than by being added."""
        return [
            child
            for variable in self.expressions()
            if operation(variable) not in _SUMS
            for child in variable.owner.inputs
            if child not in self.linear
        ]

    def with_shifts(self, output: Tensor) -> tuple[Tensor, dict[Tensor, Tensor]]:
        """The output, with a new variable added to each linear predictor where it is used.

        Also gives the predictors' variables. What is merely rescaled counts as one predictor.
        """
        shifts: dict[Tensor, Tensor] = {}
        shifted: dict[Any, Tensor] = {}
        for variable, linear in self.linear.items():
            inputs = [] if variable in self._sources else variable.owner.inputs
            rescaled = sum(child in self.linear for child in inputs) == 1 and (
                operation(variable) in {*_SUMS, *_COPIES, "Mul", "TrueDiv"}
            )
            if linear and not rescaled:
                shifts[variable] = variable.type()
                shifted[variable] = variable + shifts[variable]
                continue
            if variable.owner not in shifted:
                changed = [shifted.get(child, child) for child in inputs]
                shifted[variable.owner] = variable.owner.clone_with_new_inputs(
                    changed, strict=False
                )
            shifted[variable] = shifted[variable.owner].outputs[variable.index]
        result = shifted.get(output, output)
        used = set(ancestors([result]))
        return result, {variable: shift for variable, shift in shifts.items() if shift in used}


def _is_linear(name: str, places: list[int]) -> bool:
    if name in ("Mul", "Dot"):
        return len(places) == 1
    if name in ("Switch", "Second"):
        return 0 not in places
    return name in _SUMS | _JOINS or (name in {*_COPIES, *_SELECTIONS, "TrueDiv"} and places == [0])
