"""Parts for a PyMC model of one's own."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from cosreg.models.arrays import Array, Tensor
from cosreg.models.errors import InputError, check_count, check_positive
from cosreg.models.families.quantile import Quantile
from cosreg.models.graphs.record import LikelihoodPart, SmoothPart, record_of
from cosreg.models.priors import DEFAULT_GAMMA_RATE, DEFAULT_TAU2, check_shape_and_rate
from cosreg.models.terms.smooth import DEFAULT_BASIS, Smooth, check_bounds


def cosine_smooth(
    name: str,
    x: ArrayLike,
    *,
    basis: int = DEFAULT_BASIS,
    bounds: tuple[float, float] | None = None,
    tau2: tuple[float, float] = DEFAULT_TAU2,
    gamma_rate: float = DEFAULT_GAMMA_RATE,
) -> Tensor:
    """Add a smooth to the current model and return its values at x.

        f(x) = sum_{j=1..basis} theta_j sqrt(2) cos(pi j u),    u = x mapped from bounds to [0, 1]
        theta_j ~ N(0, tau2 exp(-j gamma)),    tau2 ~ InvGamma(*tau2),    gamma ~ Exp(gamma_rate)

    The variables are `theta_<name>`, `tau2_<name>` and `gamma_<name>`, and the values are the
    deterministic `<name>`. The series has no intercept and no straight line. The default for
    tau2 suits an effect whose size is about 1.
    """
    graph, values = pm.modelcontext(None), _vector("x", x)
    if graph.prefix:
        raise InputError("cosine_smooth needs a model without a name; name the smooth instead.")
    term = Smooth(
        name=name,
        label=f"s({name})",
        input=name,
        tau2=check_shape_and_rate("tau2", tau2),
        gamma_rate=check_positive("gamma_rate", gamma_rate),
        size=check_count("basis", basis, 1),
        bounds=check_bounds(f"the smooth {name!r}", values, bounds),
    )
    # The noise is unknown here; guess that it is as large as tau2's prior suggests for the effect.
    precision = np.full(len(values), 0.1 * term.tau2[0] / term.tau2[1])
    value = pm.Deterministic(name, term.add_to_graph({name: values}, 1.0, precision))
    record_of(graph).smooths.append(SmoothPart(term, {name: values}, value))
    return value


def asymmetric_laplace(
    name: str,
    mu: Tensor,
    *,
    quantile: float,
    scale: Tensor,
    observed: ArrayLike,
    latent: bool = False,
    dims: str | None = None,
) -> Tensor:
    """Add the likelihood whose `quantile` is mu to the current model.

        p(y) = p (1 - p) / scale exp(-rho((y - mu) / scale)),    rho(r) = r (p - [r < 0])

    With `latent=True` it is written as a normal mixture over exponential latents, `<name>_u`.
    """
    graph, family, y = pm.modelcontext(None), Quantile(quantile), _vector("observed", observed)
    if isinstance(scale, int | float):
        scale = np.float64(check_positive("scale", scale))
    mu, scale = pt.as_tensor(mu), pt.as_tensor(scale)
    at = {"eta": mu, "scale": scale}
    kind, parameters = (
        family.conditional(f"{name}_u", y, at, np.ones(len(y)), dims).response
        if latent
        else family.distribution(at)
    )
    variable = kind(name, **parameters, observed=y, dims=dims)
    latents = graph[f"{name}_u"] if latent else None
    record_of(graph).likelihoods.append(LikelihoodPart(family, variable, mu, scale, latents))
    return variable


def _vector(option: str, values: ArrayLike) -> Array:
    try:
        vector = np.asarray_chkfinite(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{option} must be an array of finite numbers, fixed in advance."
        ) from error
    if vector.ndim != 1 or not len(vector):
        raise InputError(f"{option} must have one dimension and some rows; got {vector.shape}.")
    return vector
