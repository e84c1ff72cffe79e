"""s(x, shape="valley") and its kin: a square whose sign changes at a point omega."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array, Draws, Tensor
from cosreg.models.terms.shaped import SHAPES, Shaped

# Saved fits rest on these two.
PSI = 10.0
_GRID = np.linspace(0, 1, 49)

BENDS = "lean", "log_psi_before", "log_psi_after"
LEAN_SD = 2.0
PSI_RANGE = (10.0, 200.0)  # a sharper turn would fall between two of the grid's points


@dataclass(frozen=True, kw_only=True)
class Turning(Shaped):
    """A valley has f' = Z^2 h, and a rising S has f'' = -Z^2 h; h = tanh(psi (x - omega) / 2).

    x - omega is a share of the range. Z^2 h is taken on a grid and joined by straight lines, so it
    changes its sign once, in omega's cell. An S rises most slowly at its ends, and `slope` is the
    geometric mean of the slopes there.

    Z is too smooth to change at omega, so a lopsided curve would move omega instead. Hence each
    side has its own psi, and h is divided by (1 + b)^2 before omega and by (1 - b)^2 after it, for
    b = tanh(lean / 4). The ratio is exp(lean), and Z and omega make up for it about linearly in b.
    """

    lean_sd: float = 0.0
    """Of a normal prior. With zero, as in older saved fits, the lean is 0 and psi is PSI."""
    psi_range: tuple[float, float] = (PSI, PSI)
    """Over which each log psi is uniform."""

    @property
    def bend_names(self) -> list[str]:
        return [f"{bend}_{self.name}" for bend in BENDS if self.lean_sd]

    @property
    def omega_name(self) -> str:
        return f"omega_{self.name}"

    @property
    def scalar_names(self) -> list[str]:
        return [*super().scalar_names, self.omega_name, *self.bend_names]

    @property
    def limits(self) -> Array:
        own = np.array([self.bounds, (-np.inf, np.inf), *np.log([self.psi_range] * 2)])
        return np.hstack([super().limits, own[: 1 + len(self.bend_names)].T])

    @property
    def landmark(self) -> str:
        return "turning point" if SHAPES[self.shape].integrals == 1 else "inflection"

    @property
    def at_points(self) -> Array:
        angles = np.pi * np.outer((_GRID + self.margin) / self.width, self.orders)
        return np.asarray(np.sqrt(2) * np.cos(angles))

    @property
    def shares(self) -> Array:
        """Where the grid's points lie in the range of x."""
        if not self.warp:
            return _GRID
        fine = np.append(0, np.geomspace(1e-9, 0.5, 2000))
        fine = np.union1d(fine, 1 - fine)
        return np.asarray(np.interp(_GRID, self.warp(fine), fine))

    @property
    def areas(self) -> Array:
        """The trapezoid rule's weights on the grid."""
        return np.convolve(np.diff(_GRID), [0.5, 0.5])

    def coefficients(self, theta: Any, scalars: Draws) -> tuple[Any, Any]:
        squares, slope = super().coefficients(theta, scalars)
        low, high = map(np.float64, self.bounds)
        past = self.shares[:, None] - (scalars[self.omega_name] - low) / (high - low)
        lean, before, after = [scalars[name] for name in self.bend_names] or np.log([1, PSI, PSI])
        values = squares * (
            np.tanh(np.exp(before) / 2 * past) * (past < 0) * (1 + np.exp(-lean / 2)) ** 2 / 4
            + np.tanh(np.exp(after) / 2 * past) * (past > 0) * (1 + np.exp(lean / 2)) ** 2 / 4
        )
        if slope is None:
            return values, None
        fall = self.areas @ values  # f' at the lower bound less f' at the upper
        return -values, (fall + (fall**2 + 4 * slope**2) ** 0.5) / 2

    def _add_scalars(self, theta: Tensor) -> Draws:
        import pymc as pm

        omega = pm.Uniform(self.omega_name, *map(np.float64, self.bounds))
        scalars = super()._add_scalars(theta) | {self.omega_name: omega}
        if self.bend_names:
            lean, *log_psis = self.bend_names
            scalars[lean] = pm.Normal(lean, 0, np.float64(self.lean_sd))
            scalars |= {name: pm.Uniform(name, *np.log(self.psi_range)) for name in log_psis}
        return scalars

    def _point_integrals(self, x: Array) -> Array:
        """Of the grid's hat functions. Beyond the bounds each goes on along its tangent."""
        from scipy.interpolate import make_interp_spline

        (inside, beyond), integrals = self._place(x), SHAPES[self.shape].integrals
        curves = make_interp_spline(_GRID, np.eye(len(_GRID)), k=1).antiderivative(integrals)
        continued = curves(inside) + curves(inside, 1) * beyond[:, None]
        return np.column_stack([continued, inside + beyond])
