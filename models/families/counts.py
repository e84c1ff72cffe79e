"""What the families of a count with a log link share."""

from dataclasses import dataclass

import numpy as np

from cosreg.models import robust
from cosreg.models.arrays import Array, Flags
from cosreg.models.data.table import Column
from cosreg.models.errors import InputError
from cosreg.models.families.base import Family, Parameters, Typical
from cosreg.models.families.linked import Linked

_WIDEST_OFFSET = 40  # exposures that differ by a factor of 1e17


@dataclass(frozen=True)
class Count(Linked):
    link = "log of the mean count"

    def describe(self) -> str:
        return "mean count"

    def heading(self) -> str:
        return "coefficients act on the log of the mean count"

    def estimate(self, at: Parameters) -> Array:
        return np.asarray(np.exp(np.minimum(at["eta"], 700)))

    def first_eta(self, y: Array) -> Array:
        return np.log(y + 0.5)

    def typical(self, y: Array, weights: Array, offset: Array, row_scale: Array) -> Typical:
        """Large counts show how much the log rate varies. Small ones hide it, so there it is 1."""
        from scipy.special import logsumexp

        if np.ptp(offset) > _WIDEST_OFFSET:
            raise InputError(
                f"The offset runs from {offset.min():.4g} to {offset.max():.4g}, but it is added "
                "to the log of the mean. For an exposure, write offset(log(exposure))."
            )
        total = weights @ y + 0.5
        least = min(float(np.sqrt(weights.sum() / total)), 1.0)
        rates = (self.first_eta(y) - offset)[y > 0]
        unit = robust.spread(rates, weights[y > 0]) if len(rates) and np.ptp(rates) else 0.0
        return Typical(float(np.log(total) - logsumexp(offset, b=weights)), max(unit, least))

    def information(self, y: Array, row_scale: Array, noise: float) -> Array:
        return np.asarray(0.8 * y + 0.2 * np.median(y) + 0.2 * min(y.mean(), 1) + 1e-3)

    def carry(self, y: Array, old: Array, new: Array) -> Array:
        return np.asarray(y * np.exp(new[0] - old[0]))

    def side(self, y: Array, row_scale: Array) -> Array:
        return np.where(y == 0, -1.0, 0.0)

    def read_response(self, column: Column, values: Array, weights: Array) -> tuple[Family, Array]:
        return self, values

    def impossible(self, y: Array, row_scale: Array) -> dict[str, Flags]:
        return {
            "must not be negative": y < 0,
            "must be whole (for a rate, use an offset)": y % 1 != 0,
        }


def draw_poisson(rng: np.random.Generator, mean: Array, size: tuple[int, ...]) -> Array:
    """A mean beyond what numpy can draw from, as a vague prior gives, stands for its own draw."""
    mean = np.broadcast_to(mean, np.broadcast_shapes(np.shape(mean), size))
    return np.where(mean < 1e18, rng.poisson(np.minimum(mean, 1e18)), mean)
