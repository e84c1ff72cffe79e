"""The PyMC graph of a regression: the definition that every sampler is tested against."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from cosreg.models import robust
from cosreg.models.arrays import Array, Tensor
from cosreg.models.families.base import Distribution, Parameters
from cosreg.models.graphs.containers import Containers
from cosreg.models.graphs.predictors import add_predictors
from cosreg.models.graphs.record import record_of
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Surroundings


def build_graph(regression: Regression, *, latent: bool = False) -> pm.Model:
    """The model with its likelihood in closed form, or as a mixture over latents."""
    covariates = regression.covariates
    coordinates = {"row": np.arange(len(regression.y))}
    with pm.Model(coords=coordinates, model=None) as graph:
        precision = _rough_precision(regression)
        scale = _add_scale(regression, precision)
        at = add_predictors(
            regression.predictors,
            covariates,
            regression.beta_prior,
            Surroundings(covariates.inputs, precision, scale),
            Containers(),
        )
        observe = _observe_mixture if latent and regression.latent_name else _observe
        observed = observe(regression, at | {"scale": scale * regression.row_scale})

    record = record_of(graph)
    record.regression, record.observed = regression, observed
    record.variables = list(graph.free_RVs)
    return graph


def _rough_precision(regression: Regression) -> Array:
    """About what each row tells of eta. It shapes the transforms, and so only NUTS's speed."""
    rows = slice(None, None, 1 + len(regression.y) // 5000)
    covariates, prior = regression.covariates.take(rows), regression.beta_prior
    smooths = [term.for_pilot(1.0) for term in regression.terms if term.gamma_rate]
    leading = min(8, len(covariates) // (4 * len(smooths) + 1))
    linear = covariates.linear @ prior.root
    cosines = [term.basis(covariates.inputs)[:, :leading] for term in smooths]
    columns = np.column_stack([linear / (np.abs(linear).max(initial=0) or 1), *cosines])
    y, weights = regression.y[rows] - covariates.linear @ prior.shift, regression.weights[rows]
    clipped = np.clip(y, *robust.quantiles(y, weights, [0.02, 0.98]))
    noise = robust.spread(clipped - columns @ np.linalg.lstsq(columns, clipped)[0], weights)
    noise = max(noise, 1e-3 * regression.unit)
    return regression.weights * regression.family.information(regression.y, noise)


def _add_scale(regression: Regression, precision: Array) -> Tensor:
    """The inverse gamma, started near the noise: a vague prior's own mode can strand NUTS."""
    if not regression.scale_prior:
        return pt.constant(1.0, dtype="float64")
    noise = np.sqrt(0.5 * regression.weights.sum() / precision.sum())
    return pm.CustomDist(
        regression.family.scale.name,
        *map(np.float64, regression.scale_prior),
        dist=lambda shape, rate, size: pm.InverseGamma.dist(shape, rate, size=size),
        support_point=lambda *_: pt.as_tensor(np.float64(regression.family.scale.of_width(noise))),
        class_name="InverseGamma",
        default_transform=pm.distributions.transforms.log,
    )


def _observe(regression: Regression, at: Parameters) -> Tensor:
    family, weights = regression.family, regression.weights
    options = {"observed": regression.y, "dims": "row"}
    kind, parameters = family.distribution(at)
    if (weights == 1).all() and regression.shifts is None and issubclass(kind, pm.Distribution):
        return kind(regression.observed_name, **parameters, **options)

    def given(values: tuple[Tensor, ...]) -> Distribution:
        return family.distribution(dict(zip(at, values, strict=True)))

    def simulate(*values: Tensor) -> Tensor:
        kind, parameters = given(values[:-1])
        return kind.dist(**parameters, size=values[-1])

    def log_density(y: Tensor, *values: Tensor) -> Tensor:
        copies = [given(values).log_density(y - shift) for shift in regression.all_shifts]
        return weights * sum(copies) / len(copies)

    return pm.CustomDist(
        regression.observed_name, *at.values(), dist=simulate, logp=log_density, **options
    )


def _observe_mixture(regression: Regression, at: Parameters) -> Tensor:
    count, rows = len(regression.y), regression.latent_rows()
    assert regression.mixture
    (kind, parameters), correction = regression.mixture.conditional(
        str(regression.latent_name),
        rows.y,
        {name: value[rows.origin] for name, value in at.items()},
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
