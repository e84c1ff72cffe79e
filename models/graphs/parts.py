"""Parts for a PyMC model of one's own."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.traversal import ancestors

from cosreg.models.arrays import Array, Tensor
from cosreg.models.assembly import assemble_predictor, with_selection
from cosreg.models.data.design import Design
from cosreg.models.data.frames import as_frame
from cosreg.models.data.rows import complete_rows
from cosreg.models.errors import InputError, check_count, check_positive, check_switch
from cosreg.models.families.quantile import Quantile
from cosreg.models.formula.parsing import parse_formula
from cosreg.models.graphs.containers import Containers, Source
from cosreg.models.graphs.predictors import add_predictors
from cosreg.models.graphs.record import LikelihoodPart, record_of
from cosreg.models.priors import (
    DEFAULT_GAMMA_RATE,
    DEFAULT_TAU2,
    Priors,
    beta_prior,
    check_shape_and_rate,
)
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
    dims: Dims = None,
) -> Tensor:
    """Add a right-hand side, such as "s(x) + g + (1 | site)", to the current model.

    Its values at the rows of `data` are returned, as the deterministic `<name>`. The variables
    are those of `Model`, with the name put in: `beta_<name>`, `theta_<name>_x` and so on.
    `set_data` points it at new rows.

    `unit` is the rough size of an effect. By default the intercept, and the coefficient of each
    standardised column, is N(0, (2.5 unit)^2). So add a constant to the result if its level is
    many units from zero. `select` is as in `Model`.
    """
    graph, unit = pm.modelcontext(None), check_positive("unit", unit)
    priors = Priors() if priors is None else priors
    if not isinstance(priors, Priors):
        raise InputError(f"priors must be a Priors, not {type(priors).__name__}.")
    if priors.sigma:
        raise InputError("A predictor has no sigma; give the noise its prior in your own model.")
    table = as_frame(data)
    parsed = parse_formula(formula, list(table.columns), BUILDERS, response=False)
    frame = complete_rows(table, parsed)
    design, weights = Design(parsed, frame), np.ones(len(frame))
    select = check_switch("select", select)
    setting = Setting(design, frame, design.inputs(frame), weights, priors, unit, False, select)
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


def cosine_smooth(
    name: str,
    x: ArrayLike | Tensor,
    *,
    basis: int = DEFAULT_BASIS,
    bounds: tuple[float, float] | None = None,
    tau2: tuple[float, float] = DEFAULT_TAU2,
    gamma_rate: float = DEFAULT_GAMMA_RATE,
    dims: Dims = None,
) -> Tensor:
    """Add a smooth to the current model and return its values at x.

        f(x) = sum_{j=1..basis} theta_j sqrt(2) cos(pi j u),    u = x mapped from bounds to [0, 1]
        theta_j ~ N(0, tau2 exp(-j gamma)),    tau2 ~ InvGamma(*tau2),    gamma ~ Exp(gamma_rate)

    The variables are `theta_<name>`, `tau2_<name>` and `gamma_<name>`, and the values are the
    deterministic `<name>`. The series has no intercept and no straight line. The default for
    tau2 suits an effect whose size is about 1.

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
    term = Smooth(
        name=name,
        label=f"s({name})",
        input=name,
        tau2=check_shape_and_rate("tau2", tau2),
        gamma_rate=check_positive("gamma_rate", gamma_rate),
        size=check_count("basis", basis, 1),
        bounds=bounds,
    )
    # The noise is unknown here; guess that it is as large as tau2's prior suggests for the effect.
    precision = np.full(len(values), 0.2 * term.tau2[0] / term.tau2[1])
    if isinstance(x, pt.Variable):
        u = pt.clip((x.astype("float64") - bounds[0]) / (bounds[1] - bounds[0]), 0, 1)
        basis_at_x = np.sqrt(2) * pt.cos(u[:, None] * (np.pi * term.orders))
    else:
        basis_at_x = term.basis({name: values})
    rows = _row_dimension(graph, dims, len(values))
    value = term.add_to_graph({"columns": basis_at_x}, Surroundings({name: values}, precision))
    return pm.Deterministic(name, value, dims=rows)


def asymmetric_laplace(
    name: str,
    mu: Tensor,
    *,
    quantile: float,
    scale: Tensor,
    observed: ArrayLike | Tensor,
    latent: bool = False,
    dims: Dims = None,
) -> Tensor:
    """Add the likelihood whose `quantile` is mu to the current model.

        p(y) = p (1 - p) / scale exp(-rho((y - mu) / scale)),    rho(r) = r (p - [r < 0])

    With `latent=True` it is written as a normal mixture over exponential latents, `<name>_u`.
    `observed` may be `pm.Data`. New draws have the length of `dims`, or else that of mu;
    with latents, that of `observed`.
    """
    graph, family = pm.modelcontext(None), Quantile(quantile)
    y = _present_values("observed", observed)
    if isinstance(scale, int | float):
        scale = np.float64(check_positive("scale", scale))
    mu, scale = pt.as_tensor(mu), pt.as_tensor(scale)
    observed = observed if isinstance(observed, pt.Variable) else y
    rows = _row_dimension(graph, dims, len(y))
    shape = mu.shape if mu.broadcastable == (False,) else observed.shape
    if latent:  # with mu's shape, the latents would seem to depend on mu
        shape = observed.shape
    size = {"dims": rows} if rows else {"shape": shape}
    kind, parameters = (
        family.add_latents(f"{name}_u", mu, scale, **size)
        if latent
        else family.pymc(pm, SimpleNamespace(eta=mu, scale=scale))
    )
    variable = kind(name, **parameters, observed=observed, **size)
    latents = graph[f"{name}_u"] if latent else None
    record_of(graph).likelihoods.append(LikelihoodPart(family, variable, mu, scale, latents))
    return variable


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


def _present_values(option: str, values: ArrayLike | Tensor) -> Array:
    if isinstance(values, pt.Variable):
        values = pm.draw(values, random_seed=0, mode="FAST_COMPILE")
    try:
        vector = np.asarray_chkfinite(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{option} must hold finite numbers.") from error
    if vector.ndim != 1 or not len(vector):
        raise InputError(f"{option} must have one dimension and some rows; got {vector.shape}.")
    return vector
