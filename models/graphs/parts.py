"""Parts for a PyMC model of one's own."""

import warnings
from dataclasses import dataclass, field, replace
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.exceptions import ImputationWarning
from pytensor.graph.traversal import ancestors

from cosreg.models.assembly import assemble_predictor, with_selection
from cosreg.models.basics.arrays import Array, Tensor
from cosreg.models.basics.errors import InputError, check_count, check_positive, check_switch
from cosreg.models.columns.frames import as_frame
from cosreg.models.data.design import Design
from cosreg.models.data.neighbours import read_neighbours
from cosreg.models.families.quantile import Quantile
from cosreg.models.formula.parsing import parse_formula
from cosreg.models.graphs.containers import Containers, Source
from cosreg.models.graphs.predictors import add_predictors
from cosreg.models.priors.given import (
    DEFAULT_GAMMA_RATE,
    DEFAULT_TAU2,
    Priors,
    beta_prior,
    check_shape_and_rate,
)
from cosreg.models.rows import complete_rows
from cosreg.models.terms import BUILDERS
from cosreg.models.terms.base import Setting, Surroundings
from cosreg.models.terms.smooth import DEFAULT_BASIS, Smooth, check_bounds

Dims = str | tuple[str] | list[str] | None
# In units. Much more, and draws from the prior overflow under a log link.
_BETA_SD = 2.5


def additive_predictor(
    name: str,
    formula: str,
    data: Any,
    *,
    unit: float = 1,
    priors: Priors | None = None,
    select: bool = False,
    neighbours: Any = None,
    dims: Dims = None,
) -> Tensor:
    """Add a right-hand side, such as "s(x) + g + (1 | site)", to the current model.

    Its values at the rows of `data` are returned, as the deterministic `<name>`. The variables
    are those of `Model`, with the name put in: `beta_<name>`, `theta_<name>_x` and so on.
    `set_data` points it at new rows.

    `unit` is the rough size of an effect. By default the intercept, and the coefficient of each
    standardised column, is N(0, (2.5 unit)^2). So add a constant to the result if its level is
    many units from zero. `select` and `neighbours` are as in `Model`.
    """
    graph, unit = pm.modelcontext(None), check_positive("unit", unit)
    priors = Priors() if priors is None else priors
    if not isinstance(priors, Priors):
        raise InputError(f"priors must be a Priors, not {type(priors).__name__}.")
    if priors.sigma:
        raise InputError("A predictor has no sigma; give the noise its prior in your own model.")
    table = as_frame(data)
    parsed = parse_formula(formula, list(table.columns), BUILDERS, response=False)
    if parsed.lags:
        raise InputError(
            "A predictor has a value for every row, but the first rows of a series have no lags. "
            "Make the lag a column and leave those rows out, or use Model(...).to_pymc()."
        )
    frame = complete_rows(table, parsed)
    design, weights = Design(parsed, frame), np.ones(len(frame))
    select = check_switch("select", select)
    setting = Setting(design, frame, design.inputs(frame), weights, priors, unit, False, select)
    setting = replace(setting, neighbours=read_neighbours(neighbours, design))
    predictor, covariates = assemble_predictor(setting)
    terms = tuple(term.renamed(lambda stem: f"{name}_{stem}") for term in predictor.terms)
    predictor = replace(predictor, terms=terms, parameter=name)
    labels, sd = list(predictor.labels), _BETA_SD * unit
    prior = beta_prior(covariates.linear, labels, weights, priors, centre=0, sd=sd, scaled=False)
    prior = with_selection(prior, setting, predictor, covariates)

    rows = _row_dimension(graph, dims, len(frame))
    containers = Containers(Source(design, (predictor,), covariates, rows, frame))
    around = Surroundings(covariates.inputs, 2 * weights / unit**2)  # a guess at the noise
    values = add_predictors([predictor], covariates, prior, around, containers, f"_{name}")
    return pm.Deterministic(name, values[name], dims=rows)


@dataclass(frozen=True, kw_only=True)
class BareSmooth(Smooth):
    x: Array = field(repr=False, compare=False)
    """As it was when the smooth was made, for `inspect_predictor`."""


def cosine_smooth(
    name: str,
    x: ArrayLike | Tensor,
    *,
    basis: int = DEFAULT_BASIS,
    bounds: tuple[float, float] | None = None,
    tau2: tuple[float, float] | float | Tensor = DEFAULT_TAU2,
    gamma: float | Tensor | None = None,
    gamma_rate: float = DEFAULT_GAMMA_RATE,
    sigma2: float | Tensor | None = None,
    dims: Dims = None,
) -> Tensor:
    """Add a smooth to the current model and return its values at x.

        f(x) = sum_{j=1..basis} theta_j sqrt(2) cos(pi j u),    u = x mapped from bounds to [0, 1]
        theta_j ~ N(0, sigma2 tau2 exp(-j gamma))
        tau2 ~ InvGamma(*tau2),    gamma ~ Exp(gamma_rate)

    The variables are `theta_<name>`, `tau2_<name>` and `gamma_<name>`, and the values are the
    deterministic `<name>`. The series has no intercept and no straight line. The default for
    tau2 suits an effect whose size is about 1.

    `tau2`, `gamma` and `sigma2` may each be a number, or a scalar of your own model. No variable
    is then added for it. Without `sigma2` there is no such factor.

    x may be `pm.Data` or any other tensor. The bounds are fixed now, by default at the range of
    its present values, and f is constant beyond them.
    """
    graph, values, label = pm.modelcontext(None), _present_values("x", x), f"the smooth {name!r}"
    random = isinstance(x, pt.Variable) and not set(graph.root.basic_RVs).isdisjoint(ancestors([x]))
    if random and bounds is None:
        raise InputError(f"x is random, so {label} needs bounds.")
    if random or (bounds is not None and np.ptp(values) == 0):
        bounds = check_bounds(label, np.arange(2.0), bounds, must_hold=False)
        inside = np.linspace(*bounds, len(values)) if random else values
        check_bounds(label, np.append(inside, bounds), bounds)
        values = inside
    else:
        bounds = check_bounds(label, values, bounds)
    if gamma is not None and gamma_rate != DEFAULT_GAMMA_RATE:
        raise InputError("gamma_rate has no use when gamma is given. Leave one of them out.")
    given, scale, noise = {}, 1.0, 1.0
    if sigma2 is not None:
        scale, noise = _scalar(graph, "sigma2", sigma2)
    if isinstance(tau2, pt.Variable | Real):
        given[f"tau2_{name}"], typical = _scalar(graph, "tau2", tau2)
        tau2 = 1.0, typical
    if gamma is not None:
        given[f"gamma_{name}"], typical = _scalar(graph, "gamma", gamma, or_zero=True)
        gamma_rate = 1 / max(typical, 1e-6) if typical or isinstance(gamma, Real) else gamma_rate
    column = getattr(x, "name", None)
    term = BareSmooth(
        name=name,
        label=f"s({name})",
        input=column if isinstance(column, str) else "x",
        tau2=check_shape_and_rate("tau2", tau2),
        gamma_rate=check_positive("gamma_rate", gamma_rate),
        scaled=sigma2 is not None,
        size=check_count("basis", basis, 1),
        bounds=bounds,
        x=values,
    )
    # The noise is unknown here; guess that it is as large as tau2's prior suggests for the effect.
    precision = np.full(len(values), 0.2 * term.tau2[0] / term.tau2[1] / noise)
    around = Surroundings({term.input: values}, precision, scale, given=given)
    if isinstance(x, pt.Variable):
        u = pt.clip((x.astype("float64") - bounds[0]) / (bounds[1] - bounds[0]), 0, 1)
        basis_at_x = np.sqrt(2) * pt.cos(u[:, None] * (np.pi * term.orders))
    else:
        basis_at_x = term.basis(around.inputs)
    rows = _row_dimension(graph, dims, len(values))
    return pm.Deterministic(name, term.add_to_graph({"columns": basis_at_x}, around), dims=rows)


def _scalar(
    graph: pm.Model, option: str, given: Any, or_zero: bool = False
) -> tuple[Tensor, float]:
    """As a tensor, and its value where the model's chains start."""
    if not isinstance(given, pt.Variable):
        zero = or_zero and isinstance(given, Real) and not given
        value = 0.0 if zero else check_positive(option, given)
        return pt.constant(np.float64(value)), value
    if given.ndim:
        raise InputError(f"{option} must be a scalar, but its ndim is {given.ndim}.")
    root, options = graph.root, {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    (expression,) = root.replace_rvs_by_values([given])
    start = root.compile_fn(expression, inputs=root.value_vars, **options)(root.initial_point(0))
    if not (0 < start < np.inf or (or_zero and start == 0)):
        raise InputError(f"{option} must be positive, but starts at {start}. Give it an initval.")
    return given, float(start)


def asymmetric_laplace(
    name: str,
    mu: Tensor,
    *,
    quantile: float,
    scale: Tensor,
    observed: ArrayLike | Tensor | None = None,
    latent: bool = False,
    dims: Dims = None,
) -> Tensor:
    """Add the likelihood whose `quantile` is mu to the current model.

        p(y) = p (1 - p) / scale exp(-rho((y - mu) / scale)),    rho(r) = r (p - [r < 0])

    With `latent=True` it is written as a normal mixture over exponential latents, `<name>_u`.
    `observed` may be `pm.Data`. New draws have the length of `dims`, or else that of mu;
    with latents, that of `observed`.

    As in PyMC, without `observed` the result is a free variable, and with NaN in it the result
    joins `<name>_observed` and the free `<name>_unobserved`.
    """
    graph, family = pm.modelcontext(None), Quantile(quantile)
    if isinstance(scale, Real):
        scale = np.float64(check_positive("scale", scale))
    mu, scale = pt.as_tensor(mu), pt.as_tensor(scale)
    if observed is None:
        shape = tuple(pt.broadcast_shape(mu, scale))
        rows = dims
        if latent or dims:  # with mu's shape, the latents would seem to depend on mu
            shape = tuple(pt.stack(shape).eval(mode="FAST_COMPILE")) if shape else ()
            rows = _row_dimension(graph, dims, shape[0]) if shape else dims
    else:
        y = _present_values("observed", observed, or_missing=True)
        rows = _row_dimension(graph, dims, len(y))
        if np.isnan(y).any():
            return pm.Deterministic(name, _imputed(name, mu, quantile, scale, y, latent), dims=rows)
        observed = observed if isinstance(observed, pt.Variable) else y
        shape = mu.shape if mu.broadcastable == (False,) and not latent else observed.shape
    size = {"dims": rows} if rows else {"shape": shape}
    kind, parameters = (
        family.add_latents(f"{name}_u", mu, scale, **size)
        if latent
        else family.pymc(pm, SimpleNamespace(eta=mu, scale=scale))
    )
    return kind(name, **parameters, observed=observed, **size)


def _imputed(
    name: str, mu: Tensor, quantile: float, scale: Tensor, y: Array, latent: bool
) -> Tensor:
    """PyMC's own split would give the missing rows latents too, and tie the two parts together."""
    warnings.warn(
        f"Data in {name} contains missing values, which will be imputed.", ImputationWarning, 3
    )
    known, missing = np.flatnonzero(~np.isnan(y)), np.flatnonzero(np.isnan(y))
    joined, mu = pt.zeros(len(y)), mu + np.zeros(len(y))
    for suffix, rows, seen in ("observed", known, y[known]), ("unobserved", missing, None):
        if len(rows):
            part = asymmetric_laplace(
                f"{name}_{suffix}",
                mu[rows],
                quantile=quantile,
                scale=scale if all(scale.broadcastable) else scale[rows],
                observed=seen,
                latent=latent and seen is not None,
            )
            joined = pt.set_subtensor(joined[rows], part)
    return joined


def _row_dimension(graph: pm.Model, dims: Dims, rows: int) -> str | None:
    """The name in `dims`, which is added to the model if it is new."""
    if dims is None:
        return None
    names = [dims] if isinstance(dims, str) else dims
    if not isinstance(names, tuple | list) or len(names) != 1:
        raise InputError(f"dims must name one dimension, that of the rows; got {dims!r}.")
    if names[0] not in graph.dim_lengths:
        graph.add_coord(names[0], range(rows))
    elif (length := graph.dim_lengths[names[0]].eval(mode="FAST_COMPILE")) != rows:
        raise InputError(f"The dimension {names[0]!r} has {length} entries for {rows} rows.")
    return names[0]


def _present_values(option: str, values: Any, or_missing: bool = False) -> Array:
    if isinstance(values, pt.Variable):
        values, or_missing = pm.draw(values, random_seed=0, mode="FAST_COMPILE"), False
    refusal = f"{option} must hold finite numbers{', or NaN' * or_missing}."
    try:
        vector: Array = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(refusal) from error
    if not (np.isfinite(vector) | (np.isnan(vector) & or_missing)).all():
        raise InputError(refusal)
    if vector.ndim != 1 or not len(vector):
        raise InputError(f"{option} must have one dimension and some rows; got {vector.shape}.")
    return vector
