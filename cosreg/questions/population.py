"""A posterior as it applies to the typical group, or to a row from a group not yet seen."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array, Draws
from cosreg.models.basics.errors import InputError, check_choice
from cosreg.models.columns.frames import as_frame
from cosreg.models.data.covariates import Covariates
from cosreg.models.likelihood.distributions import Frozen, least_count, root
from cosreg.models.likelihood.family import Family, Parameters
from cosreg.models.new_rows import NewRows
from cosreg.models.regression import Regression
from cosreg.models.terms.group import Group
from cosreg.models.terms.random_effects import RandomEffects, groupings_of
from cosreg.samplers.posterior import Posterior

_SDS = "sds of the groups"  # a parameter that holds a dict by predictor
_POINTS = 64


def for_groups(posterior: Posterior, groups: str) -> Posterior:
    regression = posterior.regression
    check_choice("groups", groups, ("fitted", "typical", "population"))
    if groups == "fitted" or not groupings_of(regression.terms):
        return posterior
    family = regression.family
    if groups == "population" and not family.believed:
        raise InputError(
            "The population's quantile mixes the groups with the noise, which this family does not "
            'describe. Fit without the groups and with cluster=, or use groups="typical".'
        )
    plain = tuple(
        replace(own, terms=tuple(term for term in own.terms if not groupings_of([term])))
        for own in regression.predictors
    )
    seen = replace(regression, predictors=plain)
    if groups == "population":
        given = {field.name: getattr(seen, field.name) for field in fields(seen)}
        given["family"] = _Mixed(family)
        seen = _Population(**given, whole=regression)
    return _Regrouped(posterior.specification, posterior.method, posterior.sample, seen)


@dataclass(frozen=True, eq=False)
class _Regrouped(Posterior):
    seen: Regression

    @property
    def regression(self) -> Regression:
        return self.seen

    def rows(self, data: Any = None, extrapolate: str = "allow") -> NewRows:
        """The columns that only name groups are not read."""
        if data is not None:
            columns = self.design.predictor_columns
            idle = {c.name: c.levels[0] for c in columns if self.design.takes_new_levels(c.name)}
            data = self.design.with_lags(as_frame(data)).assign(**idle)
        return super().rows(data, extrapolate)


@dataclass(frozen=True, kw_only=True)
class _Population(Regression):
    whole: Regression

    def parameters(
        self, covariates: Covariates, draws: Draws, row_scale: Array | None = None
    ) -> Parameters:
        """A term's innovation reaches a row by its multiplier, and by phi through later terms."""
        sds = {}
        for predictor in self.whole.predictors:
            groups = [term for term in predictor.terms if isinstance(term, RandomEffects)]
            groups = [term for term in groups if term.grouping]
            reach = {term.name: term.multiplier(covariates.inputs)[:, None] for term in groups}
            for term in (term for term in reversed(groups) if isinstance(term, Group)):
                for phi, earlier in zip(term.phi_names, term.earlier, strict=True):
                    reach[earlier.name] = reach[earlier.name] + draws[phi] * reach[term.name]
            if groups:
                variance = sum(reach[term.name] ** 2 * term.variance(draws) for term in groups)
                sds[predictor.parameter] = np.sqrt(variance)
        return {**super().parameters(covariates, draws, row_scale), _SDS: sds}


class _Mixed:
    """A family whose predictors each have a normal added, which is integrated out."""

    def __init__(self, family: Family) -> None:
        self._family = family

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_family"), name)  # unpickling has none yet

    def estimate(self, at: Parameters) -> Array:
        if self._family.describe() == "median":
            return self.ppf(0.5, at)
        return np.asarray(sum(mass * self._family.estimate(one) for mass, one in _nodes(at, 0.75)))

    def log_density(self, y: Any, at: Parameters) -> Array:
        parts = (mass * np.exp(self._family.log_density(y, one)) for mass, one in _nodes(at, 0.75))
        return np.asarray(np.log(sum(parts)))

    def chances(self, at: Parameters) -> list[Array]:
        parts = (mass * np.array(self._family.chances(one)) for mass, one in _nodes(at, 0.75))
        return list(np.asarray(sum(parts)))

    def simulate(self, rng: np.random.Generator, at: Parameters, size: tuple[int, ...]) -> Array:
        moved = {name: at[name] + sd * rng.standard_normal(size) for name, sd in at[_SDS].items()}
        return self._family.simulate(rng, {**at, **moved}, size)

    def noise(self, at: Parameters) -> "_Mixture":
        return _Mixture(at, self._family)

    def ppf(self, level: float, at: Parameters) -> Array:
        return self.noise(at).ppf(level)


@dataclass(frozen=True)
class _Mixture(Frozen):
    family: Family

    def _step(self, level: Any) -> float:
        """The nodes lie about as far apart as the noise is wide, so that the mixture is smooth."""
        family, at, sd = self.family, self.p, self.p[_SDS].get("eta", 0.0)
        low, high = (family.ppf(level, {**at, "eta": at["eta"] + k * sd}) for k in (-1, 1))
        width = family.ppf(0.84, at) - family.ppf(0.16, at) + family.support.discrete
        return float(np.clip(np.median(width / (high - low + 1e-300)), 0.06, 0.75))

    @cached_property
    def _central_step(self) -> float:
        return self._step(0.5)

    def cdf(self, y: Any, step: float | None = None) -> Any:
        nodes = _nodes(self.p, step or self._central_step)
        return sum(mass * self.family.noise(one).cdf(y) for mass, one in nodes)

    def sf(self, y: Any) -> Any:
        return 1 - self.cdf(y)

    def ppf(self, level: Any) -> Array:
        from scipy.special import ndtri

        family, at, step = self.family, self.p, self._step(level)

        def excess(y: Array) -> Array:
            return np.asarray(ndtri(np.clip(self.cdf(y, step), 1e-15, 1 - 1e-15)) - ndtri(level))

        # The quantile lies between those of two groups that are further out than the level.
        z = abs(ndtri(level)) + 1.5
        low, high = (
            family.ppf(share, {**at, **{k: at[k] + side * s for k, s in at[_SDS].items()}})
            for share, side in ((level / 2, -z), ((1 + level) / 2, z))
        )
        if "spread" in at[_SDS]:
            low, high = low - 3 * (high - low), high + (high - low)
        return (least_count if family.support.discrete else root)(excess, low, high)


def _nodes(at: Parameters, step: float) -> Iterator[tuple[float, Parameters]]:
    """The trapezoid rule, with this step in sds for eta and a coarse one for other predictors.

    Classes take scattered points instead, since a grid would grow as a power of their number.
    """
    if "class2" in (sds := at[_SDS]):
        from scipy.stats import qmc

        points = qmc.MultivariateNormalQMC(np.zeros(len(sds)), seed=0).random(_POINTS // 2)
        for point in np.vstack([points, -points]) / np.sqrt(np.mean(points**2, axis=0)):
            moved = {name: at[name] + z * sds[name] for name, z in zip(sds, point, strict=True)}
            yield 1 / _POINTS, {**at, **moved}
        return
    grids = []
    for name in at[_SDS]:
        half = np.arange(0, 6.1, step) if name == "eta" else np.arange(0, 3, 1.3)
        z = np.r_[-half[:0:-1], half]
        grids.append(list(zip(z, np.exp(-z * z / 2) / np.exp(-z * z / 2).sum(), strict=True)))
    for node in product(*grids):
        moved = {k: at[k] + z * at[_SDS][k] for k, (z, _) in zip(at[_SDS], node, strict=True)}
        yield float(np.prod([mass for _, mass in node])), {**at, **moved}
