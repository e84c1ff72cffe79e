"""The PyMC graph of a regression: the definition that every sampler is tested against."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array, Tensor
from cosreg.models.families.quantile import Quantile
from cosreg.models.graphs.containers import Containers, Source
from cosreg.models.graphs.outcomes import Outcomes
from cosreg.models.graphs.predictors import add_predictors
from cosreg.models.graphs.record import record_of
from cosreg.models.likelihood.censoring import MARKS
from cosreg.models.likelihood.family import Distribution, Parameters
from cosreg.models.priors.marks import Caution
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Surroundings


def build_graph(
    regression: Regression,
    *,
    latent: bool = False,
    deterministic: bool = False,
    outcomes: Outcomes | None = None,
) -> pm.Model:
    """The model with its likelihood in closed form, or as a mixture over latents.

    With `outcomes`, the closed form reads its rows from containers that `set_data` can refill.
    """
    covariates, name = regression.covariates, regression.observed_name
    latent = latent and regression.latent_name is not None
    is_loss = outcomes and isinstance(regression.family, Quantile) and not regression.scale_prior
    outcomes = None if latent else outcomes
    source = outcomes and Source(outcomes.design, regression.predictors, covariates, "row")
    containers = Containers(source or None, [name])
    with pm.Model(coords={"row": np.arange(len(regression.y))}, model=None) as graph:
        precision = _rough_precision(regression)
        scale = _add_scale(regression, precision)
        around = Surroundings(covariates.inputs, precision, scale)
        at = add_predictors(
            regression.predictors, covariates, regression.beta_prior, around, containers
        )
        if deterministic:
            for own in regression.varying:
                key = own.parameter
                at[key] = pm.Deterministic(regression.apart(key), at[key], dims="row")
        _add_derived(graph, regression)

        def per_row(field: str, values: Array) -> Tensor:
            if not outcomes:
                return values
            read = partial(outcomes.mark, field) if field in MARKS else getattr(outcomes, field)
            return containers.add(f"row_{field}", values, read)

        size: dict[str, Any] = {"dims": "row"}
        if is_loss:
            size["shape"] = (Caution()(graph.dim_lengths["row"]),)
        if latent:
            at["scale"] = scale * regression.row_scale
            observed = _observe_mixture(regression, at, size)
        else:
            if (regression.row_scale != 1).any() or (outcomes and outcomes.row_columns):
                at["row_scale"] = pt.as_tensor(per_row("scale", regression.row_scale))
            at |= {key: pt.as_tensor(per_row(key, mark)) for key, mark in regression.marks.items()}
            observed = _observe(regression, at | {"scale": scale}, per_row, size)

    record_of(graph).keep(graph, regression, observed)
    return graph


def _add_derived(graph: pm.Model, regression: Regression) -> None:
    for name, elements in regression.derived(graph.named_vars.get("beta")).items():
        if "" in elements:
            pm.Deterministic(name, elements[""])
        else:
            graph.add_coord(f"{name}_level", list(elements))
            pm.Deterministic(name, pt.stack(list(elements.values())), dims=f"{name}_level")


def _rough_precision(regression: Regression) -> Array:
    """About what each row tells of eta. It shapes the transforms, and so only NUTS's speed."""
    rows = slice(None, None, 1 + len(regression.y) // 5000)
    covariates, prior = regression.covariates.take(rows), regression.beta_prior
    smooths = [term.for_pilot(1.0) for term in regression.terms if term.gamma_rate]
    leading = min(8, len(covariates) // (4 * len(smooths) + 1))
    linear = covariates.linear @ prior.root
    cosines = [term.basis(covariates.inputs)[:, :leading] for term in smooths]
    columns = np.column_stack([linear / (np.abs(linear).max(initial=0) or 1), *cosines])
    family, row_scale = regression.family, regression.row_scale
    rough = family.support.rough_eta(regression.middles, row_scale)
    y = (rough - regression.offset)[rows] - covariates.linear @ prior.shift
    weights = regression.weights[rows]
    clipped = np.clip(y, *robust.quantiles(y, weights, [0.02, 0.98]))
    noise = robust.spread(clipped - columns @ np.linalg.lstsq(columns, clipped)[0], weights)
    noise = max(noise, 1e-3 * regression.unit)
    information = family.support.information(regression.y, row_scale, noise)
    if family.scale.power:
        information /= (row_scale / np.median(row_scale)) ** (2 / family.scale.power)
    elif family.support.discrete and family.scale.spread:  # overdispersion caps it
        information = 1 / (1 / information + 0.2)
    return regression.weights * information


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


def _observe(
    regression: Regression,
    at: Parameters,
    per_row: Callable[[str, Array], Tensor],
    size: dict[str, Any],
) -> Tensor:
    """PyMC's own distribution where it serves, and else the family's density."""
    family, name, copies = regression.family, regression.observed_name, len(regression.all_shifts)
    native = family.pymc(pm, p := family.resolve(at))
    dtype = "int64" if family.support.discrete else "float64"
    options = {"observed": per_row("y", regression.y.astype(dtype)), **size}
    if native and (regression.weights == 1).all() and copies == 1 and not regression.marks:
        return native[0](name, **native[1], **options)

    def given(values: tuple[Tensor, ...]) -> Parameters:
        return dict(zip(at, values, strict=False))

    def random_tensor(*values: Tensor) -> Tensor:
        return family.random_tensor(pm, family.resolve(given(values)), values[-1])

    def random_array(*values: Array, rng: np.random.Generator, size: Any) -> Array:
        return family.simulate(rng, given(values), size or values[0].shape).astype(dtype)

    def log_density(y: Tensor, *values: Tensor) -> Tensor:
        weights, *rest = values[len(at) :]
        shifts, shares = rest[: copies - 1], rest[copies - 1 :] or [np.float64(1 / copies)] * copies
        shifted = [y, *(y - shift for shift in shifts)]
        densities = (family.log_density(value, given(values)) for value in shifted)
        total = weights * sum(map(pt.mul, shares, densities))
        return total if dtype == "float64" else pt.switch(y < 0, -np.inf, total)  # -1 is missing

    extra = [per_row("weights", regression.weights)]
    for field, by_copy in ("shifts", regression.shifts), ("shares", regression.shares):
        if by_copy is not None:
            columns = per_row(field, by_copy.T)
            extra += [columns[:, copy] for copy in range(len(by_copy))]
    symbolic = family.random_tensor(pm, p, None) is not None
    options |= {"dist": random_tensor} if symbolic else {"random": random_array, "dtype": dtype}
    return pm.CustomDist(name, *at.values(), *extra, logp=log_density, **options)


def _observe_mixture(regression: Regression, at: Parameters, size: dict[str, Any]) -> Tensor:
    count, rows = len(regression.y), regression.latent_rows()
    assert regression.mixture
    (kind, parameters), correction = regression.mixture.conditional(
        str(regression.latent_name),
        rows.y,
        regression.family.resolve({name: value[rows.origin] for name, value in at.items()}),
        rows.weights,
        "row" if len(rows.y) == count else None,
    )
    options = {"observed": regression.y, **size}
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
