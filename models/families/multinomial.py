"""Unordered classes: P(y = k) = exp(eta_k) / sum_l exp(eta_l).

Every class has a predictor, with the same terms and priors, so that none is a reference. Only the
priors hold what the predictors have in common, which results leave out.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError
from cosreg.models.columns.table import Column
from cosreg.models.compiled import elementary, kernel
from cosreg.models.compiled.primitives import plus, scratch
from cosreg.models.data.design import Design
from cosreg.models.families.ordinal import read_levels, refuse_empty_levels
from cosreg.models.likelihood.distributions import Tabulated
from cosreg.models.likelihood.family import Expected, Family, Parameters
from cosreg.models.likelihood.functions import exp, log, where
from cosreg.models.likelihood.supports import LOGIT, Classes

MOST_CLASSES = 100
_LINK = LOGIT._replace(meaning="log odds of each class against the average of all")
_TILE = 256  # rows


@kernel
def _normalise(inputs: Array, start: int, count: int, top: Array, total: Array) -> None:
    """For a tile: each row's largest predictor, and the sum of exp(eta_k less that)."""
    for i in range(count):
        top[i], total[i] = -np.inf, 0.0
    for k in range(len(inputs)):
        eta = inputs[k][start:]
        for i in range(count):
            top[i] = eta[i] if eta[i] > top[i] else top[i]
    for k in range(len(inputs)):
        eta = inputs[k][start:]
        for i in range(count):
            total[i] += elementary.exp(eta[i] - top[i])


@kernel
def _loss(classes: Array, inputs: Array, weights: Array, _scale: float, _constant: float) -> float:
    """log sum_k exp(eta_k) - eta_y."""
    top, total, found = scratch(_TILE), scratch(_TILE), 0.0
    for start in range(0, len(classes), _TILE):
        y, weight = classes[start : start + _TILE], weights[start:]
        _normalise(inputs, start, len(y), top, total)
        for i in range(len(y)):
            top[i] -= inputs[np.uintp(y[i] - 1), np.uintp(start + i)]
        for i in range(len(y)):
            found = plus(found, weight[i] * (top[i] + elementary.log(total[i])))
    return found


@kernel
def _slopes(
    classes: Array, inputs: Array, weights: Array, _scale: float, _constant: float, found: Array
) -> float:
    top, total = scratch(_TILE), scratch(_TILE)
    for start in range(0, len(classes), _TILE):
        y, weight = classes[start : start + _TILE], weights[start:]
        _normalise(inputs, start, len(y), top, total)
        for k in range(len(inputs)):
            eta, own = inputs[k][start:], found[k][start:]
            for i in range(len(y)):
                own[i] = weight[i] * (elementary.exp(eta[i] - top[i]) / total[i] - (y[i] == k + 1))
    return 0.0


class _Frozen(Tabulated):
    """`p` has the classes' chances."""

    def masses(self) -> Iterator[Any]:
        yield from (0 * self.p[0], *self.p)


@dataclass(frozen=True)
class Multinomial(Family):
    levels: tuple[str, ...] = ("1", "2", "3")

    name = "multinomial"
    kernels = _loss, _slopes

    @property
    def support(self) -> Classes:  # type: ignore[override]
        return Classes(_LINK, self.levels)

    def _centred(self, at: Parameters) -> list[Any]:
        etas = [at[name] for name in self.support.parameters]
        top = reduce(lambda a, b: where(a > b, a, b), etas)
        return [eta - top for eta in etas]

    def chances(self, at: Parameters) -> list[Any]:
        total = sum(odds := list(map(exp, self._centred(at))))
        return [own / total for own in odds]

    def logp(self, y: Any, p: Any) -> Any:
        etas = self._centred(vars(p))
        own = sum(where(y - k, 0.0, eta) for k, eta in enumerate(etas, 1))
        return own - log(sum(map(exp, etas)))

    def expected(self, y: Array, inputs: Array, weight: Array, covariance: Array) -> Expected:
        """By Jensen's bound, which is exact to second order.

        For any chances p, it adds half the variance of eta_k - p . eta to each eta_k in the log.
        """
        from scipy.special import logsumexp, softmax

        own, chances = np.einsum("ikk->ik", covariance), softmax(eta := inputs.T, axis=1)
        for share in 0.6, 0.6, 1:
            shared = (covariance @ chances[..., None])[..., 0]
            moved = eta + own / 2 - shared + np.vecdot(chances, shared)[:, None] / 2
            chances += share * (softmax(moved, axis=1) - chances)
        p, seen = np.ascontiguousarray(chances.T), y == np.arange(1, len(inputs) + 1)[:, None]
        curvature = -weight * p * p[:, None]
        curvature[range(len(p)), range(len(p))] += weight * p
        loss = weight @ (logsumexp(moved, axis=1) - eta[seen.T])
        return Expected(float(loss), weight * (p - seen), curvature)

    def scipy(self, stats: Any, p: Any) -> Any:
        return _Frozen(self.chances(vars(p)))

    def pymc(self, pm: Any, p: Any) -> Any:
        return pm.Categorical, {"p": pm.math.stack(list(self.scipy(None, p).masses()), axis=-1)}

    def estimate(self, at: Parameters) -> Array:
        """Of the first class."""
        return np.asarray(self.chances(at)[0])

    def check_column(self, design: Design, frame: pd.DataFrame) -> None:
        refuse_empty_levels(design, frame, "class", "so its chance cannot be told from 0")
        if any(call.function == "offset" for call in design.formula.calls):
            raise InputError("An offset adds the same to every class, so it has no effect.")
        if any(call.options.get("shape", "free") != "free" for call in design.formula.calls):
            raise InputError("No shape can hold for all classes, whose chances add up to 1.")

    def read_response(self, column: Column, values: Array, weights: Array) -> tuple[Family, Array]:
        levels, y = read_levels(self, column, values, MOST_CLASSES)
        return replace(self, levels=levels), y
