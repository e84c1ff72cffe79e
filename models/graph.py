"""The PyMC graph of a regression: the definition that every sampler is tested against."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from cosreg.models import robust
from cosreg.models.arrays import Array, Tensor
from cosreg.models.families.base import Distribution
from cosreg.models.priors import BetaPrior
from cosreg.models.record import record_of
from cosreg.models.regression import Regression
from cosreg.models.transforms import Standardised


def build_graph(regression: Regression, *, latent: bool = False) -> pm.Model:
    """The model with its likelihood in closed form, or as a mixture over latents."""
    family, predictors = regression.family, regression.predictors
    coordinates = {"term": list(regression.labels), "row": np.arange(len(regression.y))}
    with pm.Model(coords=coordinates, model=None) as graph:
        precision = _rough_precision(regression)
        scale = _add_scale(regression, precision)
        eta = pt.zeros(len(regression.y))
        if regression.labels:
            beta = _add_beta(regression.beta_prior, predictors.linear, scale, precision)
            eta = pt.dot(predictors.linear, beta)
        for term in regression.terms:
            eta = eta + term.add_to_graph(predictors.inputs, scale, precision)
        observe = _observe_mixture if latent and family.latent_name else _observe
        observed = observe(regression, eta, scale * regression.row_scale)
    record = record_of(graph)
    record.regression, record.observed = regression, observed
    record.variables = list(graph.free_RVs)
    return graph


def _rough_precision(regression: Regression) -> Array:
    """About what each row tells of eta. It shapes the transforms, and so only NUTS's speed."""
    if regression.family.scale_power == 0:
        return 0.4 * regression.weights
    rows = slice(None, None, 1 + len(regression.y) // 5000)
    predictors, prior = regression.predictors.take(rows), regression.beta_prior
    smooths = [term.for_pilot(1.0) for term in regression.terms if term.gamma_rate]
    leading = min(8, len(predictors) // (4 * len(smooths) + 1))
    linear = predictors.linear @ prior.root
    cosines = [term.basis(predictors.inputs)[:, :leading] for term in smooths]
    columns = np.column_stack([linear / (np.abs(linear).max(initial=0) or 1), *cosines])
    y, weights = regression.y[rows] - predictors.linear @ prior.shift, regression.weights[rows]
    clipped = np.clip(y, *robust.quantiles(y, weights, [0.02, 0.98]))
    noise = robust.spread(clipped - columns @ np.linalg.lstsq(columns, clipped)[0], weights)
    noise = max(noise, 1e-3 * robust.spread(regression.y, regression.weights))
    return 0.5 * regression.weights / noise**2


def _add_scale(regression: Regression, precision: Array) -> Tensor:
    """The inverse gamma, started near the noise: a vague prior's own mode can strand NUTS."""
    if not regression.scale_prior:
        return pt.constant(1.0, dtype="float64")
    noise = np.sqrt(0.5 * regression.weights.sum() / precision.sum())
    return pm.CustomDist(
        regression.family.scale_name,
        *map(np.float64, regression.scale_prior),
        dist=lambda shape, rate, size: pm.InverseGamma.dist(shape, rate, size=size),
        support_point=lambda *_: pt.as_tensor(noise**regression.family.scale_power),
        class_name="InverseGamma",
        default_transform=pm.distributions.transforms.log,
    )


def _add_beta(prior: BetaPrior, linear: Array, scale: Tensor, precision: Array) -> Tensor:
    """beta's normal prior, written with its root.

    pm.MvNormal would form the covariance and factor it again, which fails for columns that are
    far from zero.
    """
    size, inverse_root = len(prior.mean), prior.inverse_root()
    log_determinant = np.linalg.slogdet(prior.root)[1]

    def simulate(sd: Tensor, _: Tensor) -> Tensor:
        return prior.shift + pt.dot(prior.root, pm.Normal.dist(prior.mean, sd, shape=size))

    def log_density(beta: Tensor, sd: Tensor) -> Tensor:
        b = pt.dot(beta - prior.shift, inverse_root.T)
        return pm.logp(pm.Normal.dist(prior.mean, sd), b).sum(axis=-1) - log_determinant

    stretch = np.sqrt(1 + precision @ (linear @ prior.root) ** 2)
    return pm.CustomDist(
        "beta",
        pt.sqrt(scale) if prior.scaled else np.float64(1),
        dist=simulate,
        logp=log_density,
        support_point=lambda *_: pt.as_tensor(prior.shift),
        signature="()->(k)",
        class_name="MvNormal",
        dims="term",
        default_transform=Standardised(prior.shift, prior.root, inverse_root, stretch),
    )


def _observe(regression: Regression, eta: Tensor, scale: Tensor) -> Tensor:
    family, weights = regression.family, regression.weights
    options = {"observed": regression.y, "dims": "row"}
    kind, parameters = family.distribution(eta, scale)
    if (weights == 1).all() and regression.shifts is None and issubclass(kind, pm.Distribution):
        return kind(regression.observed_name, **parameters, **options)

    def simulate(eta: Tensor, scale: Tensor, size: Tensor) -> Tensor:
        kind, parameters = family.distribution(eta, scale)
        return kind.dist(**parameters, size=size)

    def log_density(y: Tensor, eta: Tensor, scale: Tensor) -> Tensor:
        copies = [family.distribution(eta, scale).log_density(y - s) for s in regression.all_shifts]
        return weights * sum(copies) / len(copies)

    return pm.CustomDist(
        regression.observed_name, eta, scale, dist=simulate, logp=log_density, **options
    )


def _observe_mixture(regression: Regression, eta: Tensor, scale: Tensor) -> Tensor:
    count, rows = len(regression.y), regression.latent_rows()
    (kind, parameters), correction = regression.family.mixture(
        str(regression.family.latent_name),
        rows.y,
        eta[rows.origin],
        scale[rows.origin],
        rows.weights,
        "row" if len(rows.y) == count else None,
    )
    options = {"observed": regression.y, "dims": "row"}
    if correction is None and len(rows.y) == count:
        return kind(regression.observed_name, **parameters, **options)

    # What weights and copies add is passed as a parameter: a potential would be left out of
    # predictive sampling just the same, but with a warning each time.
    of_copies = Distribution(kind, parameters).log_density(rows.y)[count:]
    extra = pt.inc_subtensor(pt.zeros(count)[rows.origin[count:]], of_copies)
    if correction is not None:
        extra = pt.inc_subtensor(extra[rows.origin], correction)

    def given(values: tuple[Tensor, ...]) -> Distribution:
        return Distribution(kind, dict(zip(parameters, values, strict=True)))

    return pm.CustomDist(
        regression.observed_name,
        extra,
        *(value[:count] for value in parameters.values()),
        dist=lambda _, *rest: kind.dist(**given(rest[:-1]).parameters, size=rest[-1]),
        logp=lambda y, extra, *rest: given(rest).log_density(y) + extra,
        **options,
    )
