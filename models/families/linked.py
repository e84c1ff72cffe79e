"""What the families with a link and no latents share: variational Bayes by quadrature."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.families.base import Expectation, Family, Moments, Parameters

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(9)
_MASSES = _MASSES / _MASSES.sum()
_STEP = 0.05  # in the log scale, for its derivatives


@dataclass(frozen=True)
class Linked(Family):
    beta_sd = 5.0
    has_units = False
    scored_by_density = True

    @abstractmethod
    def first_eta(self, y: Array) -> Array: ...

    def heading(self) -> str:
        return self.describe()

    def smoothed_derivatives(self, y: Array, at: Parameters, sd: Array) -> tuple[Array, Array]:
        """By the kernel's slope s and Stein's identity: the curvature is E[s z] / sd.

        It is for the kernels' rows, and one scale.
        """
        slope, curvature, found = np.zeros((3, len(y)))
        sd, ones = np.maximum(sd, 1e-5), np.ones(len(y))
        for z, mass in zip(_NODES, _MASSES, strict=True):
            self.loss_slope(y, at["eta"] + sd * z, ones, float(at["scale"]), self.constant, found)
            slope -= mass * found
            curvature += mass * z * found
        return slope, curvature / sd

    def expect(
        self, y: Array, mean: Array, variance: Array, weight: Array, count: float, scale: Moments
    ) -> Expectation:
        """The bound lacks the terms of y alone. A scale is held at its harmonic mean."""
        etas = mean + np.sqrt(variance) * _NODES[:, None]

        def bound(log_scale: float) -> float:
            value = math.exp(log_scale)
            losses = [self.total_loss(y, eta, weight, value, self.constant) for eta in etas]
            return -float(_MASSES @ losses) - self.scale_loss(y, weight, value)

        s = -math.log(scale.precision)
        here, shape, rate = bound(s), 0.0, 0.0
        if self.scale.in_loss:
            shape, rate = scale_site(bound, s, here)
        at = {"eta": mean, "scale": math.exp(s)}
        slope, curvature = (
            weight * own for own in self.smoothed_derivatives(y, at, np.sqrt(variance))
        )
        curvature = np.maximum(curvature, 0)
        return Expectation(curvature, curvature * mean + slope, curvature, here, shape, rate)


def scale_site(bound: Callable[[float], float], s: float, here: float) -> tuple[float, float]:
    """The inverse gamma -shape s - rate e^-s with the bound's slope and curvature in s."""
    low, high = bound(s - _STEP), bound(s + _STEP)
    rise = (high - low) / (2 * _STEP)
    bend = max((2 * here - low - high) / _STEP**2, 1.2 * rise, -0.2 * rise)
    return bend - rise, bend * math.exp(s)
