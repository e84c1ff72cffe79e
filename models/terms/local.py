"""The local part of s(x, adaptive=True): steps and bumps, of which nearly all are switched off."""

from dataclasses import dataclass, replace

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.priors.prior import Prior
from cosreg.models.terms.base import Term
from cosreg.models.terms.periodic import Periodic
from cosreg.models.terms.smooth import Smooth, rows_under

_MOST_STEPS = 200
_GRIDS = 16, 32, 64  # of bumps, each about as wide as its grid's spacing
_LEAST_ROWS = 3  # distinct ones, for each bump of a grid
_TAU2 = (10.0, 4e-6)  # for a standardised response; about one part is then a fifth of its spread


@dataclass(frozen=True, kw_only=True)
class Local(Term):
    """sum_j delta_j a_j(x), where delta_j ~ Cauchy(0, tau) for a tiny tau.

    That is N(0, tau2 lambda_j), with a local scale lambda_j ~ InvGamma(1/2, 1/2).
    """

    smooth: Smooth
    """The curve that this belongs to."""
    cuts: tuple[float, ...]
    """Where the steps stand, as positions in that smooth."""
    grids: tuple[int, ...]

    symbol = "delta"
    has_slope = True  # between neighbouring values of x

    @property
    def whole(self) -> str:
        return self.label.removesuffix(", local")

    @property
    def orders(self) -> Array:
        return np.zeros(sum(self.grids) + len(self.cuts))

    def make_prior(self) -> Prior:
        return replace(super().make_prior(), local=True)

    def multiplier(self, inputs: dict[str, Array]) -> Array:
        return self.smooth.multiplier(inputs)

    def basis(self, inputs: dict[str, Array]) -> Array:
        smooth, periodic = self.smooth, isinstance(self.smooth, Periodic)
        position = smooth.position(inputs)[:, None]
        share = position * smooth.width - smooth.margin
        # Round a circle a step must come down again. Otherwise its shorter side is the one to move.
        steps = (position > np.array(self.cuts)) - (
            position if periodic else 1.0 * (np.array(self.cuts) < 0.5)
        )
        bumps = []
        for count in self.grids:
            away = share - (np.arange(count) + 0.5) / count
            squares = (count * (away - periodic * np.rint(away))) ** 2
            bumps.append(np.exp(-np.minimum(squares, 40)) * (squares < 40))
        return np.asarray(np.hstack([*bumps, steps]) * self.multiplier(inputs)[:, None])

    def outside(self, inputs: dict[str, Array], fitted: dict[str, Array]) -> None:
        """Its smooth says so."""

    def for_pilot(self, unit: float) -> Term:
        return replace(self, tau2=(_TAU2[0], _TAU2[1] * unit**2))

    def describe(self) -> str:
        return f"{sum(self.grids)} bumps and {len(self.cuts)} steps, with Cauchy tails"


def local_term(smooth: Smooth, inputs: dict[str, Array], unit: float) -> Local:
    """Steps stand between neighbouring values of x, with equal numbers of values between them."""
    positions = np.unique(smooth.position(inputs)[rows_under(smooth.by, inputs)])
    gaps = np.unique(np.linspace(0, len(positions) - 1, _MOST_STEPS + 2).astype(int))[:-1]
    gaps = gaps[len(gaps) > _MOST_STEPS :]
    return Local(
        name=f"{smooth.name}_local",
        label=f"{smooth.label}, local",
        input=smooth.input,
        tau2=(_TAU2[0], _TAU2[1] * unit**2 / (smooth.by.square if smooth.by else 1)),
        smooth=smooth,
        cuts=tuple(((positions[gaps] + positions[gaps + 1]) / 2).tolist()),
        grids=tuple(count for count in _GRIDS if _LEAST_ROWS * count <= len(positions)),
    )
