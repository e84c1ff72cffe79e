"""Finding the regression inside a PyMC model, and checking that its conditionals are ours."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import LogTransform
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Add, Identity
from pytensor.tensor.random.basic import NormalRV

from cosreg.models.arrays import Array, Draws, Tensor
from cosreg.models.data.design import Covariates
from cosreg.models.errors import InputError, listing
from cosreg.models.families.gaussian import Gaussian
from cosreg.models.graphs.record import LikelihoodPart, Record, record_of
from cosreg.models.predictor import Predictor
from cosreg.models.priors import StandardisedBeta
from cosreg.models.regression import Regression


@dataclass(frozen=True)
class Conjugate:
    """The part of a PyMC model that Gibbs updates can own."""

    regression: Regression
    variables: dict[str, Tensor]
    """The model's random variables, by the regression's names for them."""
    latent: Tensor | None
    surroundings: Callable[[Draws], list[Array]] | None = None
    """The offset and the row scale at a point, where they depend on other variables."""


def find_conjugate(graph: pm.Model) -> Conjugate:
    record = record_of(graph)
    if record.regression:
        if obstacle := record.regression.term_obstacle():
            raise InputError(f"The Gibbs updates would be wrong: {obstacle}. Use NUTS instead.")
        _require_alone(graph, record.variables, [record.observed])
        variables = {variable.name: variable for variable in record.variables}
        latent = variables.pop(record.regression.latent_name, None)
        return Conjugate(record.regression, variables, latent)
    if not record.smooths:
        raise InputError(
            "gibbs_steps needs a model from Model.to_pymc() or one that uses cosine_smooth. "
            "A copy, such as pm.do or pm.observe make, does not count."
        )
    return _from_parts(graph, record)


def _from_parts(graph: pm.Model, record: Record) -> Conjugate:
    terms = tuple(part.term for part in record.smooths)
    names = [name for t in terms for name in (t.coefficient_name, t.tau2_name, t.gamma_name)]
    variables = {name: graph[name] for name in names}
    owned = list(variables.values())
    likelihoods = [
        part
        for part in record.likelihoods + _normals(graph, record)
        if _uses(graph, [part.mu], owned)
    ]
    if len(likelihoods) != 1:
        raise InputError(
            "The Gibbs updates need the smooths in the mu of exactly one asymmetric_laplace or "
            f"pm.Normal; found {len(likelihoods)}. Use NUTS for this model."
        )
    likelihood = likelihoods[0]
    inside = [likelihood.observed, *([] if likelihood.latent is None else [likelihood.latent])]
    _require_alone(graph, owned + inside, inside)
    y = np.asarray(graph.rvs_to_values[likelihood.observed].eval(), dtype=float)
    offset = _offset(graph, record, likelihood, owned, len(y))

    row_scale, scale_prior = likelihood.scale, _scale_prior(graph, likelihood, offset, inside)
    if scale_prior:
        variables[likelihood.family.scale.name], row_scale = likelihood.scale, pt.ones(())
    nothing = np.zeros(0)
    regression = Regression(
        family=likelihood.family,
        response=likelihood.observed.name,
        y=y,
        weights=np.ones(len(y)),
        covariates=Covariates(
            np.zeros((len(y), 0)), {k: x for part in record.smooths for k, x in part.inputs.items()}
        ),
        predictors=(Predictor((), terms),),
        beta_prior=StandardisedBeta(nothing, np.zeros((0, 0)), nothing),
        scale_prior=scale_prior,
        row_scale=np.ones(len(y)),
    )
    y_value = graph.rvs_to_values[likelihood.observed]
    if not isinstance(y_value, pt.TensorConstant):
        offset = offset + y - y_value  # the data may be replaced after this
    outputs = graph.replace_rvs_by_values([offset + np.zeros(len(y)), row_scale + np.zeros(len(y))])
    surroundings = graph.compile_fn(outputs, inputs=graph.value_vars, on_unused_input="ignore")
    return Conjugate(regression, variables, likelihood.latent, surroundings)


def _normals(graph: pm.Model, record: Record) -> list[LikelihoodPart]:
    """The model's plain normal likelihoods."""
    ours = [part.observed for part in record.likelihoods]
    return [
        LikelihoodPart(Gaussian(), variable, mu, sd**2, None)
        for variable in graph.observed_RVs
        if variable not in ours and isinstance(variable.owner.op, NormalRV) and variable.ndim == 1
        for mu, sd in [variable.owner.op.dist_params(variable.owner)]
    ]


def _offset(
    graph: pm.Model, record: Record, likelihood: LikelihoodPart, owned: list[Tensor], rows: int
) -> Tensor:
    """What mu holds besides the smooths, each of which must be added to it exactly once."""
    values = [part.value for part in record.smooths]
    addends = _addends(likelihood.mu, values)
    rest = [addend for addend in addends if addend not in values]
    for part in record.smooths:
        once = addends.count(part.value) == 1 and len(part.inputs[part.term.input]) == rows
        own = [variable for variable in owned if variable in ancestors([part.value])]
        if not once or _uses(graph, [*rest, likelihood.scale], own):
            raise InputError(
                f"The Gibbs updates would be wrong: the smooth {part.term.name!r} must be added to "
                "mu once, with a value for each row, and be used nowhere else. Use NUTS instead."
            )
    return sum(rest, pt.zeros(()))


def _addends(expression: Tensor, leaves: list[Tensor]) -> list[Tensor]:
    operation = expression.owner.op if expression.owner else None
    is_sum = isinstance(getattr(operation, "scalar_op", None), Add | Identity)
    if expression in leaves or not (is_sum or type(operation).__name__ == "ViewOp"):
        return [expression]
    return [addend for child in expression.owner.inputs for addend in _addends(child, leaves)]


def _scale_prior(
    graph: pm.Model, likelihood: LikelihoodPart, offset: Tensor, inside: list[Tensor]
) -> tuple[float, float] | None:
    """The shape and rate, if the scale is a plain inverse gamma that nothing else uses."""
    scale = likelihood.scale
    if scale not in graph.free_RVs or scale.ndim or scale.owner.op.name != "invgamma":
        return None
    parameters = scale.owner.op.dist_params(scale.owner)
    if (
        not isinstance(graph.rvs_to_transforms[scale], LogTransform)
        or not all(
            leaf.owner or isinstance(leaf, pt.TensorConstant) for leaf in ancestors(parameters)
        )
        or _uses(graph, [offset], [scale])
        or _other_users(graph, [scale], inside)
    ):
        return None
    return float(parameters[0].eval()), float(parameters[1].eval())


def _uses(graph: pm.Model, expressions: Iterable[Tensor], variables: list[Tensor]) -> bool:
    """Whether the expressions depend on the variables, other than through a random variable."""
    return not set(variables).isdisjoint(ancestors(list(expressions), blockers=graph.basic_RVs))


def _other_users(graph: pm.Model, variables: list[Tensor], allowed: list[Tensor]) -> list[str]:
    factors = [(rv, rv.owner.inputs) for rv in graph.basic_RVs]
    factors += [(potential, [potential]) for potential in graph.potentials]
    return [
        factor.name
        for factor, inputs in factors
        if factor not in variables + allowed and _uses(graph, inputs, variables)
    ]


def _require_alone(graph: pm.Model, variables: list[Tensor], allowed: list[Tensor]) -> None:
    free = [variable for variable in variables if variable in graph.free_RVs]
    if users := _other_users(graph, free, allowed):
        raise InputError(
            f"The Gibbs updates would be wrong: they do not allow for {listing(users)}, which also "
            "depends on the variables that they draw. Use NUTS for this model."
        )
