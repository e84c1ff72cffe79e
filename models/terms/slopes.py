"""What a group's effects multiply: a predictor, or for (s(x) | g) also some waves in it.

The waves are the bends that a smooth's prior finds likeliest: its principal components.
"""

from dataclasses import dataclass, replace

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.errors import InputError, check_count
from cosreg.models.terms.base import Setting
from cosreg.models.terms.smooth import MARGIN, Smooth, check_bounds
from cosreg.models.terms.warp import learn_warp

_DEFAULT, _MOST = 8, 20
_GAMMA = 0.5  # at which the prior is decomposed


@dataclass(frozen=True)
class Slope:
    """What a group's effect multiplies: (x - centre) / spread, which frees the prior of units."""

    input: str
    label: str
    level: int | None = None
    """If the input is a factor, x is the indicator of this level."""
    centre: float = 0.0
    spread: float = 1.0

    def values(self, inputs: dict[str, Array]) -> Array:
        x = inputs[self.input]
        return np.asarray(
            ((x if self.level is None else x == self.level) - self.centre) / self.spread
        )


@dataclass(frozen=True, kw_only=True)
class Wave(Slope):
    """A sum of a smooth's cosines, less its straight fit. Its mean square in the data is 1."""

    smooth: Smooth
    weights: tuple[float, ...]
    """Of 1, x's share of its range, and each cosine."""

    def values(self, inputs: dict[str, Array]) -> Array:
        return np.asarray(_columns(self.smooth, inputs[self.input]) @ np.array(self.weights))


def _columns(smooth: Smooth, x: Array) -> Array:
    share = (x - smooth.bounds[0]) / np.ptp(smooth.bounds)
    return np.column_stack([np.ones_like(x), share, smooth.basis({smooth.input: x})])


def waves(expression: str, basis: object, groups: Indices, setting: Setting) -> list[Wave]:
    """By default, as many as the fuller groups have values of x to spare for."""
    name, x = setting.design.formula.spell(expression), setting.inputs[expression]
    setting.design.require_numbers(expression, setting.frame)
    distinct, ranks = np.unique(x, return_inverse=True)
    if len(distinct) < 3:
        raise InputError(f"{name!r} has too few values for a curve. Write ({name} | group).")
    values = np.bincount(np.unique(groups * len(distinct) + ranks) // len(distinct))
    default = int(np.clip(np.quantile(values, 0.75) // 2, 2, _DEFAULT))
    count = default if basis is None else check_count(f"basis in s({name})", basis, 1)
    if count > _MOST:
        raise InputError(f"Before a bar, the basis of s({name}) is at most {_MOST}. Or use by=.")
    count = min(count, len(distinct) - 2)
    smooth = Smooth(
        name=name,
        label=f"s({name})",
        input=expression,
        tau2=(1.0, 1.0),
        size=2 * count + 6,
        bounds=check_bounds(f"s({name})", x, None),
        warp=learn_warp(distinct),
        margin=MARGIN,
    )
    columns = _columns(smooth, distinct[:: 1 + len(distinct) // 1000])
    lines, sds = columns[:, :2], np.exp(-_GAMMA * smooth.orders / 2)
    bends = np.vstack([-np.linalg.lstsq(lines, columns[:, 2:])[0], np.eye(smooth.size)]) * sds
    _, sizes, directions = np.linalg.svd(columns @ bends, full_matrices=False)
    weights = directions[:count] @ bends.T * np.sqrt(len(columns)) / sizes[:count, None]
    wave = Wave(expression, name, smooth=smooth, weights=())
    return [
        replace(wave, label=f"{name}_wave{order}", weights=tuple(row.tolist()))
        for order, row in enumerate(weights, 1)
    ]
