"""The parameters p that a chain moves, and their map to the coefficients c of the predictor.

Ordinary terms' parameters are their coefficients. Their map is None, and numba then leaves the
other branch of each kernel out. A state's coefficients hold p too, where the columns are zero, so
the moves of the scale and of the groups need not know of a map.
"""

from typing import Any, NamedTuple

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.compiled import kernel
from cosreg.models.compiled.indirect import call
from cosreg.models.compiled.primitives import assign
from cosreg.samplers.target.problem import PriorTable, State
from cosreg.samplers.target.sums import Sums


class Map(NamedTuple):
    expand: int
    """The address of a kernel (table, p, c) that fills c and gives p's extra prior energy."""
    contract: int
    """That of one (table, p, slopes in c, gradient in p), for the p that was last expanded."""
    table: Any
    stored: Indices
    """Where a state keeps each parameter."""
    local: Indices
    """The parameters with local scales, which a chain keeps in the coefficients' prior."""
    prior: PriorTable
    metric: Sums
    """The normal part of the parameters' prior, and a quadratic in them for the rest."""
    gram: Array
    """The surrogate's, in full, if it is good enough to steer by; otherwise empty."""
    parameters: Array
    coefficients: Array
    slopes: Array
    """Scratch space."""


@kernel
def locate(
    mapping: Map | None, prior: PriorTable, surrogate: Sums, state: State
) -> tuple[PriorTable, Sums, Array]:
    """The parameters' prior, their quadratic and their values, from those of the coefficients."""
    if mapping is None:
        return prior, surrogate, state.coefficients
    for j in range(len(mapping.stored)):
        mapping.parameters[j] = state.coefficients[mapping.stored[j]]
    for j in mapping.local:
        mapping.prior.spread[j] = prior.spread[mapping.stored[j]]
    return mapping.prior, mapping.metric, mapping.parameters


@kernel
def expand(mapping: Map | None, p: Array) -> tuple[Array, float]:
    """The coefficients, and what the parameters' prior energy has beyond that of a normal."""
    if mapping is None:
        return p, 0.0
    return mapping.coefficients, call(mapping.expand, (mapping.table, p, mapping.coefficients))


@kernel
def contract(mapping: Map | None, p: Array, gradient: Array) -> None:
    """Turn a gradient in c into one in p, in place, and add that of the extra energy."""
    if mapping is not None:
        assign(mapping.slopes, gradient)
        call(mapping.contract, (mapping.table, p, mapping.slopes, gradient))


@kernel
def accept(mapping: Map | None, p: Array, c: Array, state: State) -> None:
    """Give the state these parameters and their coefficients."""
    assign(state.coefficients, c)
    if mapping is not None:
        for j in range(len(p)):
            state.coefficients[mapping.stored[j]] = p[j]
