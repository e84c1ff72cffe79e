"""What the families share whose spread may have a predictor, and whose rows may be censored.

A row's `censored` is 1 if the response lies above y, -1 if it lies below, and otherwise 0.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.arrays import Array, Tensor
from cosreg.models.families.base import (
    Distribution,
    Expectation,
    Family,
    Moments,
    Parameters,
    Typical,
)
from cosreg.models.families.linked import scale_site

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(9)
_SPREAD_UNIT = 0.5


@dataclass(frozen=True)
class Distributional(Family):
    varying: bool = False
    """Whether the log spread has a predictor, which then stands for the scale."""

    _derived = ("simulate",)  # from a method that each subclass must give
    scored_by_density = True

    @property
    def stacked(self) -> bool:
        return True

    def further(self, unit: float) -> dict[str, Typical]:
        return {"spread": Typical(math.log(unit), _SPREAD_UNIT)} if self.varying else {}

    def width(self, at: Parameters) -> Any:
        """For arrays and for tensors."""
        return np.e ** at["spread"] if self.varying else at["scale"] ** 0.5

    @abstractmethod
    def from_normal(self, z: Any, at: Parameters) -> Array:
        """The response that lies at the same quantile as the standard normal z."""

    def simulate(self, rng: np.random.Generator, at: Parameters, size: tuple[int, ...]) -> Array:
        return self.from_normal(rng.standard_normal(size), at)

    def with_tails(self, y: Array, at: Parameters, density: Array) -> Array:
        """The log density, or for a censored row the log of the probability beyond y."""
        side = at.get("censored", 0)
        if not np.any(side):
            return density
        noise = self.noise(at)
        return np.where(side == 0, density, np.where(side > 0, noise.logsf(y), noise.logcdf(y)))

    def default_scale_prior(self, spread: float, spare_rows: float) -> tuple[float, float] | None:
        return (
            None
            if self.varying and self.scale.power
            else super().default_scale_prior(spread, spare_rows)
        )

    def slopes(self, y: Array, slots: Array, weight: Array, scale: float) -> Array:
        """Of the loss, by slot and row."""
        found = np.zeros_like(slots, order="C")
        self.loss_slope(y, slots.ravel(), weight, scale, self.constant, found.ravel())
        return found

    def expect(
        self, y: Array, mean: Array, variance: Array, weight: Array, count: float, scale: Moments
    ) -> Expectation:
        """`mean` is by slot, and `variance` is each row's covariance matrix of the K predictors.

        The average is over the 2K points that share those moments. The precision is Fisher's.
        """
        size, s = variance.shape[-1], -math.log(scale.precision)
        ridge = np.eye(size) * (1e-9 * variance + 1e-300)
        steps = np.zeros((size, *mean.shape))
        steps[:, :size] = math.sqrt(size) * np.linalg.cholesky(variance + ridge).T
        points = np.concatenate([mean + steps, mean - steps])

        def bound(log_scale: float) -> float:
            given = weight, math.exp(log_scale), self.constant
            return -float(np.mean([self.total_loss(y, own.ravel(), *given) for own in points]))

        here = bound(s)
        shape, rate = scale_site(bound, s, here) if self.default_scale_prior(1, 2) else (0.0, 0.0)
        slope = np.mean([self.slopes(y, own, weight, math.exp(s))[:size] for own in points], axis=0)
        precision = weight * self._information(y, mean, math.exp(s), size)
        weighted = np.einsum("kli,li->ki", precision, mean[:size]) - slope
        return Expectation(precision, weighted, precision, here, shape, rate)

    def _information(self, y: Array, slots: Array, scale: float, size: int) -> Array:
        """E[s s'] over the response; for a censored row, the convex part of its own curvature."""
        at = {"eta": slots[0], "spread": slots[1], "skew": slots[2], "scale": scale}
        total, ones, rows = np.zeros((size, size, len(y))), np.ones(len(y)), slots[-1] != 0
        seen = np.vstack([slots[:-1], 0 * ones])
        for z, mass in zip(_NODES, _MASSES / _MASSES.sum(), strict=True):
            slope = self.slopes(self.from_normal(z, at), seen, ones, scale)[:size]
            total += mass * slope * slope[:, None]
        if rows.any():
            unit = np.einsum("kki->ki", total)[:, rows] ** -0.5
            own = np.empty((size, size, rows.sum()))
            for k in range(size):
                step = 1e-3 * unit[k] * (np.arange(len(slots)) == k)[:, None]
                high, low = (
                    self.slopes(y[rows], slots[:, rows] + d, ones[rows], scale)
                    for d in (step, -step)
                )
                own[k] = (high - low)[:size] * unit / 2e-3
            values, vectors = np.linalg.eigh(np.nan_to_num(own.T))
            convex = (vectors * np.clip(values, 0, 10)[:, None]) @ vectors.transpose(0, 2, 1)
            total[..., rows] = convex.T / (unit * unit[:, None])
        return total


class Censorable(Distribution):
    """A subclass is its own kind: it gives `dist` to draw from, and the density."""

    @classmethod
    def of(cls, at: Parameters, **parameters: Tensor) -> "Censorable":
        return cls(cls, parameters | {name: at[name] for name in {"censored"} & at.keys()})

    def with_tails(self, density: Tensor, standard: Tensor, symmetric: Tensor) -> Tensor:
        """`standard` is the response as a value of the `symmetric` distribution."""
        import pymc as pm

        if (side := self.parameters.get("censored")) is None:
            return density
        # The tail of an uncensored row is not used, but its gradient must stay finite.
        tail = pm.logcdf(symmetric, pm.math.switch(side, -side * standard, -1.0))
        return pm.math.switch(side, tail, density)
