"""The response's distribution in each row: by a family, or by several levels together."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array, Flags, Indices
from cosreg.models.basics.errors import warn
from cosreg.models.basics.matrices import symmetric_power
from cosreg.models.basics.streams import representative_rows
from cosreg.models.formula.dots import quoted
from cosreg.models.new_rows import NewRows
from cosreg.models.terms.random_effects import RandomEffects
from cosreg.questions.averaging import Averager
from cosreg.questions.coupling import COMPARED, score_correlation
from cosreg.questions.reach import Reach
from cosreg.results.centiles import Centiles, OwnUnits
from cosreg.results.interpolation import Interpolated
from cosreg.results.predictions import parameters_at
from cosreg.samplers.posterior import Posterior

_FEW_DRAWS = 8
_FEW_TIED, _MANY_TIED = 0.01, 0.1  # shares of the responses


class ByFamily:
    def __init__(self, posterior: Posterior, request: str) -> None:
        self.posterior, self.units = posterior, Centiles(posterior, request)
        self.limits = self.units.limits

    def row_scale(self, data: Any) -> Array | None:
        return self.posterior.specification.row_scale(data)

    def sketch(self, rows: NewRows, row_scale: Array | None) -> Any:
        """A frozen distribution with a few columns, whose mixture is near the posterior's."""
        posterior, step = self.posterior, max(self.posterior.size // _FEW_DRAWS, 1)
        draws = {name: values[::step] for name, values in posterior.draws.items()}
        scale = None if row_scale is None else row_scale[rows.complete]
        at = posterior.regression.parameters(rows.covariates, draws, scale)
        return posterior.regression.family.noise(at)

    def exceeding(self, rows: NewRows, row_scale: Array | None, y: Array, weights: Any) -> Array:
        """The weighted chances of exceeding y, which is by row and value: by cell, value, draw."""
        posterior, done = self.posterior, 0
        total = np.zeros((weights.shape[0], y.shape[1], posterior.size))
        for positions, at in parameters_at(posterior, rows, row_scale):
            own, done = slice(done, done + len(positions)), done + len(positions)
            noise, part = posterior.regression.family.noise(at), weights[:, own].tocsr()
            met = np.flatnonzero(np.diff(part.indptr))
            for k, values in enumerate(y[own].T):
                total[met, k] += part[met] @ noise.sf(values[:, None])
        return total


class ByLevels:
    def __init__(
        self, posteriors: Sequence[Posterior], request: str, extrapolate: str, least: int = 3
    ) -> None:
        self.posteriors, self.posterior = posteriors, posteriors[0]
        self.levels = np.array([each.regression.family.constant for each in posteriors])
        self.units = OwnUnits(self.posterior)
        self.central = posteriors[int(np.argmin(np.abs(self.levels - 0.5)))]
        self.reach = Reach(self.levels, request, extrapolate, least)

    def row_scale(self, data: Any) -> Array | None:
        return None

    def limits(self, above: Any) -> tuple[list[Any], Array]:
        """The curves scatter about a tied value, so a limit there moves half way to the next."""
        (values, limits), regression = self.units.limits(above), self.posterior.regression
        y, way = regression.y, -1 if self.units.reversed else 1
        for k, limit in enumerate(limits):
            tied = np.isclose(y, limit, 1e-12, 0)
            share, beyond = np.average(tied, weights=regression.weights), way * (y[~tied] - limit)
            if share > _FEW_TIED and tied.sum() > 2 and (beyond > 0).any():
                limits[k] += way * beyond[beyond > 0].min() / 2
            if share > _MANY_TIED and tied.sum() > 2:
                event = f"I({quoted(self.units.name)} > {values[k]})"
                warn(
                    f"{share:.0%} of the responses equal {values[k]}, and quantiles cannot tell "
                    f'how many lie above such a tie. Fit {event} with family="logit".'
                )
        return values, limits

    def estimated(self, rows: NewRows) -> Interpolated:
        """From each level's estimate, in the complete rows. A new group is the typical one."""
        curves = [posterior.mean_eta(rows)[rows.complete] for posterior in self.posteriors]
        return Interpolated(self.levels, np.column_stack(curves))

    def sketch(self, rows: NewRows, row_scale: Array | None) -> Interpolated:
        """With a few effects for each new group."""
        shifts = np.zeros((len(rows.complete), _FEW_DRAWS if self._is_new(rows).any() else 1))
        for own, each in self.in_new_groups(rows):
            shifts[own] = np.quantile(each.shifts, (np.arange(_FEW_DRAWS) + 0.5) / _FEW_DRAWS, 1).T
        return replace(self.estimated(rows), shifts=shifts)

    def _is_new(self, rows: NewRows) -> Flags:
        terms = (term for term in self.central.regression.terms if isinstance(term, RandomEffects))
        each = [term.levels(rows.covariates.inputs) < 0 for term in terms]
        return np.any([np.zeros(len(rows.complete), bool), *each], axis=0)

    def drawn(self, rows: NewRows, chosen: Indices) -> Iterator[tuple[Indices, Interpolated]]:
        """For a few complete rows at a time: moved by each draw of the most central level."""
        central, some = self.central, NewRows.of(rows.covariates.take(chosen))
        for positions, covariates in some.chunks(central.size * len(self.levels)):
            eta = central.regression.linear_predictor(covariates, central.draws)
            fitted = self.estimated(NewRows.of(covariates))
            yield chosen[positions], replace(fitted, shifts=eta - eta.mean(axis=1, keepdims=True))

    def in_new_groups(self, rows: NewRows) -> Iterator[tuple[Indices, Interpolated]]:
        """Those rows whose doubt may exceed their noise, and so must widen their distribution."""
        return self.drawn(rows, np.flatnonzero(self._is_new(rows)))

    def exceeding(self, rows: NewRows, row_scale: Array | None, y: Array, weights: Any) -> Array:
        """The same. In fitted groups it is to first order, so each curve is averaged but once."""
        from scipy import sparse

        fitted, known = self.estimated(rows), ~self._is_new(rows)[:, None]
        chances = fitted.sf(y)
        pulls = (
            np.array([known * fitted.gradient(values[:, None]) for values in y.T]) @ self._mixing
        )
        total = np.zeros((y.shape[1] * weights.shape[0], self.posterior.size))
        for posterior, pull in zip(self.posteriors, np.moveaxis(pulls, -1, 0), strict=True):
            each = sparse.vstack([weights * own for own in pull], "csc")
            total += Averager(posterior).summed(rows, each)
        total -= total.mean(axis=1, keepdims=True)
        by_cell = total.reshape(y.shape[1], weights.shape[0], -1).swapaxes(0, 1)
        by_cell += (weights @ (known * chances))[..., None]
        for own, each in self.in_new_groups(rows):
            for k, values in enumerate(y[own].T):
                by_cell[:, k] += weights[:, own] @ (drawn := each.sf(values[:, None]))
                chances[own, k] = drawn.mean(axis=1)
        self.reach.check_average(chances[:, np.isfinite(y[0])], weights)
        return by_cell

    @cached_property
    def _mixing(self) -> Array:
        """Each level's error as a sum of the levels' draws, which are independent.

        The errors then have their own sizes, and the correlation of the rows' scores.
        """
        regression = self.posterior.regression
        some, weights = representative_rows(regression.weights, COMPARED)
        rows = regression.covariates.take(some)
        curves = (fit.regression.linear_predictor(rows, fit.draws) for fit in self.posteriors)
        sds = np.array([np.std(weights @ own) for own in curves]) + 1e-300
        root = symmetric_power(score_correlation(self.posteriors), 0.5)
        return np.asarray(sds[:, None] * root / sds)
