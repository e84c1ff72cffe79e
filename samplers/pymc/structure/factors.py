"""What a PyMC model's graph says of its variables: their priors, and what depends on them."""

from collections.abc import Sequence

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from cosreg.models.basics.arrays import Tensor
from cosreg.samplers.pymc.structure.linearity import Linearity


def parameters(variable: Tensor) -> list[Tensor]:
    return list(variable.owner.op.dist_params(variable.owner))


def law(variable: Tensor) -> str:
    """PyTensor's name for its distribution."""
    return str(getattr(variable.owner.op, "name", ""))


def _all_factors(graph: pm.Model) -> dict[Tensor, list[Tensor]]:
    found = {rv: list(rv.owner.inputs) for rv in graph.basic_RVs}
    return found | {potential: [potential] for potential in graph.potentials}


def missing_responses(graph: pm.Model) -> list[Tensor]:
    """The variables that PyMC imputes, if nothing depends on them and they can be drawn alone."""
    nodes = [rv.owner for rv in graph.basic_RVs]
    imputed = [rv for rv in graph.free_RVs if rv.name.endswith("_unobserved")]
    inputs = [expression for own in _all_factors(graph).values() for expression in own]
    return [rv for rv in imputed if nodes.count(rv.owner) == 1 and not depends(graph, inputs, [rv])]


def factors(graph: pm.Model) -> dict[Tensor, list[Tensor]]:
    """Each random variable and potential, with the expressions that its density depends on.

    Missing responses are integrated out.
    """
    missing = missing_responses(graph)
    return {factor: own for factor, own in _all_factors(graph).items() if factor not in missing}


def depends(graph: pm.Model, expressions: Sequence[Tensor], variables: Sequence[Tensor]) -> bool:
    """Directly, and not through another random variable."""
    return not set(variables).isdisjoint(ancestors(list(expressions), blockers=graph.basic_RVs))


def users(graph: pm.Model, variables: list[Tensor], apart_from: list[Tensor]) -> list[Tensor]:
    return [
        factor
        for factor, inputs in factors(graph).items()
        if factor not in apart_from and depends(graph, inputs, variables)
    ]


def linearity(graph: pm.Model, variable: Tensor) -> Linearity:
    expressions = [expression for inputs in factors(graph).values() for expression in inputs]
    return Linearity(expressions, [variable], graph.basic_RVs)


def carried(graph: pm.Model, moved: list[Tensor], apart_from: list[Tensor]) -> list[Tensor]:
    """The variables that move with `moved` although the point does not: their transforms use it."""
    found: list[Tensor] = []
    apart_from = [*apart_from, *missing_responses(graph)]
    for rv in graph.free_RVs:  # parents come first
        transform = graph.rvs_to_transforms[rv]
        if transform and rv not in apart_from:
            natural = transform.backward(graph.rvs_to_values[rv], *rv.owner.inputs)
            found += [rv] if depends(graph, [natural], moved + found) else []
    return found


def is_constant(expression: Tensor) -> bool:
    return all(x.owner or isinstance(x, pt.TensorConstant) for x in ancestors([expression]))


def is_log_or_plain(graph: pm.Model, positive: Tensor) -> bool:
    """Any other transform may cut the variable's prior."""
    transform = graph.rvs_to_transforms[positive]
    return transform is None or transform.name == "log"


def constant_prior(graph: pm.Model, positive: Tensor, kind: str) -> list[float] | None:
    """The parameters, if this is a scalar with a fixed and uncut prior of that kind."""
    if (
        positive.ndim
        or law(positive) != kind
        or not is_log_or_plain(graph, positive)
        or not all(map(is_constant, parameters(positive)))
    ):
        return None
    return [float(value.eval(mode="FAST_COMPILE")) for value in parameters(positive)]


def has_random_density(graph: pm.Model) -> bool:
    """Whether the density is random, as under pm.Minibatch or pm.Simulator."""
    observed = [graph.rvs_to_values[rv] for rv in graph.observed_RVs]
    nodes = [x.owner for x in ancestors([*factors(graph), *observed]) if x.owner]
    kinds = {kind.__name__ for node in nodes for kind in type(node.op).__mro__}
    return not kinds.isdisjoint({"MinibatchIndexRV", "MinibatchOp", "SimulatorRV"})


def outline(graph: pm.Model) -> list[str | None]:
    """It changes when a factor is added or a transform replaced."""
    transforms = [getattr(graph.rvs_to_transforms[rv], "name", None) for rv in graph.free_RVs]
    return [factor.name for factor in _all_factors(graph)] + transforms
