"""Sinh-arcsinh noise (Jones and Pewsey 2009). With sigma = exp(spread),

    sinh(delta asinh((y - eta) / (sigma delta)) - skew)

is standard normal. delta is 1 for normal tails, and less for heavier ones.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cosreg.models.arrays import Array, Tensor
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.models.compiled.elementary import exp, log, log_normal_cdf, log_normal_cdf_slope
from cosreg.models.compiled.primitives import plus, scratch
from cosreg.models.families.base import Distribution, Parameters, Scale, Typical
from cosreg.models.families.distributional import Censorable, Distributional

_SKEW_UNIT = 0.15
_BLOCK, _THREE_BLOCKS = 64, 192


@inline_kernel
def _parts(
    residual: float, spread: float, skew: float, delta: float
) -> tuple[float, float, float, float, float]:
    """1 / (sigma delta), u, sqrt(1 + u^2), and the sinh and cosh of w = delta asinh(u) - skew."""
    inverse = exp(-spread) / delta
    u = residual * inverse
    root = math.sqrt(1 + u * u)
    grown = exp(delta * math.copysign(log(abs(u) + root), u) - skew)
    return inverse, u, root, (grown - 1 / grown) / 2, (grown + 1 / grown) / 2


class _Noise(NamedTuple):
    """What is needed of a frozen scipy distribution."""

    eta: Array
    sigma: Array
    skew: Array
    delta: Array

    def to_normal(self, y: Array) -> Array:
        return np.sinh(
            self.delta * np.arcsinh((y - self.eta) / (self.sigma * self.delta)) - self.skew
        )

    def from_normal(self, z: Any) -> Array:
        return np.asarray(
            self.eta + self.sigma * self.delta * np.sinh((np.arcsinh(z) + self.skew) / self.delta)
        )

    def logcdf(self, y: Array) -> Array:
        from scipy.special import log_ndtr

        return np.asarray(log_ndtr(self.to_normal(y)))

    def logsf(self, y: Array) -> Array:
        return _Noise(-self.eta, self.sigma, -self.skew, self.delta).logcdf(-y)

    def cdf(self, y: Array) -> Array:
        return np.exp(self.logcdf(y))

    def sf(self, y: Array) -> Array:
        return np.exp(self.logsf(y))

    def ppf(self, level: Any) -> Array:
        from scipy.special import ndtri

        return self.from_normal(ndtri(level))


class _SinhArcsinh(Censorable):
    def log_density(self, value: Tensor) -> Tensor:
        import pymc as pm
        import pytensor.tensor as pt

        eta, sigma, skew, delta = (self.parameters[name] for name in _Noise._fields)
        u = (value - eta) / (sigma * delta)
        z = pt.sinh(delta * pt.arcsinh(u) - skew)
        density = (pt.log1p(z**2) - pt.log1p(u**2) - z**2 - np.log(2 * np.pi)) / 2 - pt.log(sigma)
        return self.with_tails(density, z, pm.Normal.dist())

    @staticmethod
    def dist(
        eta: Tensor, sigma: Tensor, skew: Tensor, delta: Tensor, size: Tensor, **_: Tensor
    ) -> Tensor:
        import pymc as pm
        import pytensor.tensor as pt

        z = pm.Normal.dist(pt.zeros_like(eta), size=size)
        return eta + sigma * delta * pt.sinh((pt.arcsinh(z) + skew) / delta)


@dataclass(frozen=True)
class Shash(Distributional):
    varying: bool = True

    name = "shash"
    # Few rows say little of the tails, so the prior keeps delta between about 0.6 and 1.8.
    scale = Scale("delta", prior=(10.0, 9.5), power=0, in_loss=True)
    scale_label = "Tail weight (below 1: heavy tails)"
    link = "location, which skew moves away from the median"
    options = ("spread", "skew", "censored")

    def describe(self) -> str:
        return "median"

    def further(self, unit: float) -> dict[str, Typical]:
        return super().further(unit) | {"skew": Typical(0.0, _SKEW_UNIT)}

    def noise(self, at: Parameters) -> _Noise:
        return _Noise(at["eta"], self.width(at), at["skew"], at["scale"])

    def from_normal(self, z: Any, at: Parameters) -> Array:
        return self.noise(at).from_normal(z)

    def estimate(self, at: Parameters) -> Array:
        return self.from_normal(0.0, at)

    def log_density(self, y: Array, at: Parameters) -> Array:
        noise = self.noise(at)
        u, z = (y - noise.eta) / (noise.sigma * noise.delta), noise.to_normal(y)
        density = (np.log1p(z**2) - np.log1p(u**2) - z**2 - np.log(2 * np.pi)) / 2 - at["spread"]
        return self.with_tails(y, at, density)

    def information(self, y: Array, row_scale: Array, noise: float) -> Array:
        return np.full(len(y), 0.5 / noise**2)

    def distribution(self, at: Parameters) -> Distribution:
        return _SinhArcsinh.of(at, **self.noise(at)._asdict())

    @staticmethod
    @kernel
    def total_loss(y: Array, eta: Array, weight: Array, scale: float, constant: float) -> float:
        """z^2 / 2 - log cosh w + log(1 + u^2) / 2 + spread; if censored, -log Phi(-side z)."""
        n = len(y)
        spread, skew, side = eta[n:], eta[2 * n :], eta[3 * n :]
        total = 0.0
        for i in range(n):
            _, _, root, z, cosh = _parts(y[i] - eta[i], spread[i], skew[i], scale)
            own = z * z / 2 + log(root / cosh) + spread[i]
            total = plus(total, 0.0 if side[i] else weight[i] * own)
        for i in range(n):
            if side[i]:
                _, _, root, z, cosh = _parts(y[i] - eta[i], spread[i], skew[i], scale)
                total -= weight[i] * log_normal_cdf(-side[i] * z)
        return total

    @staticmethod
    @kernel
    def loss_slope(
        y: Array, eta: Array, weight: Array, scale: float, constant: float, slope: Array
    ) -> float:
        n = len(y)
        spread, skew, side = eta[n:], eta[2 * n :], eta[3 * n :]
        by_spread, by_skew = slope[n:], slope[2 * n :]
        # By way of the stack, since a loop that writes to three arrays would not vectorise.
        found = scratch(_THREE_BLOCKS)
        for start in range(0, n, _BLOCK):
            size = min(_BLOCK, n - start)
            for k in range(size):
                i = np.uintp(start + k)
                inverse, u, root, z, cosh = _parts(y[i] - eta[i], spread[i], skew[i], scale)
                by_w = weight[i] * z * (cosh - 1 / cosh)
                by_u = (by_w * scale + weight[i] * u / root) / root
                found[k], found[_BLOCK + k] = -by_u * inverse, weight[i] - by_u * u
                found[2 * _BLOCK + k] = -by_w
            for k in range(size):
                slope[start + k], by_spread[start + k] = found[k], found[_BLOCK + k]
                by_skew[start + k] = found[2 * _BLOCK + k]
        for row in range(n):
            if side[row]:
                inverse, u, root, z, cosh = _parts(y[row] - eta[row], spread[row], skew[row], scale)
                by_w = weight[row] * side[row] * log_normal_cdf_slope(-side[row] * z) * cosh
                by_u = by_w * scale / root
                slope[row], by_spread[row], by_skew[row] = -by_u * inverse, -by_u * u, -by_w
        return 0.0
