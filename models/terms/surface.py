"""The interaction in s(x, z), of numbers or factors. The main effects are terms of their own."""

from dataclasses import dataclass, replace
from typing import TypeAlias, TypeGuard

import numpy as np

from cosreg.models.basics.arrays import Array, Flags, Indices
from cosreg.models.basics.errors import check_count
from cosreg.models.basics.memory import require_memory
from cosreg.models.formula.calls import Call
from cosreg.models.priors.prior import Prior
from cosreg.models.terms.base import Setting, Term, variable_name
from cosreg.models.terms.contrasts import Contrasts
from cosreg.models.terms.periodic import Periodic
from cosreg.models.terms.smooth import By, Smooth, rows_under

# For a standardised response. tau2 may be far below a smooth's, so that the term can vanish.
_TAU2, _GAMMA_RATE = (0.5, 0.005), 3.0
_MARGIN = 0.15  # less than a smooth's, as it costs coefficients in both directions
_HIGHEST = 16
_BESIDE_LEVELS = 8
_FAR = 0.1  # of the ranges, from the nearest fitted row
Side: TypeAlias = Smooth | Contrasts


@dataclass(frozen=True, kw_only=True)
class Surface(Term):
    """sum_jk theta_jk a_j(x) b_k(z), with theta_jk ~ N(0, tau2 exp(-j gamma_1 - k gamma_2)).

    a and b are the bases of the two `sides`, less their means over the data. So the term holds
    nothing that is a function of one predictor. Only j + k up to `highest` + 1 are kept.
    """

    sides: tuple[Side, Side]
    means: tuple[Array, Array]
    highest: int
    by: By | None = None

    has_slope = True

    @property
    def curves(self) -> list[Smooth]:
        """The sides along which it bends."""
        return [side for side in self.sides if isinstance(side, Smooth)]

    @property
    def _pairs(self) -> tuple[Indices, ...]:
        return np.nonzero(np.add.outer(*map(frequencies, self.sides)) <= self.highest + 1)

    @property
    def orders(self) -> Array:
        (first, second), (j, k) = self.sides, self._pairs
        return np.asarray(first.orders[j] + second.orders[k])

    def make_prior(self) -> Prior:
        prior = super().make_prior()
        gammas = (
            gamma._replace(name=f"{gamma.name}_along_{side.name}", orders=side.orders[places])
            for gamma in prior.gammas
            for side, places in zip(self.sides, self._pairs, strict=True)
            if isinstance(side, Smooth)
        )
        return replace(prior, gammas=tuple(gammas))

    @property
    def coordinates(self) -> list[str]:
        first, second = (side.coordinates for side in self.sides)
        return [f"{first[j]} by {second[k]}" for j, k in zip(*self._pairs, strict=True)]

    def multiplier(self, inputs: dict[str, Array]) -> Array:
        return self.by.values(inputs) if self.by else super().multiplier(inputs)

    def basis(self, inputs: dict[str, Array]) -> Array:
        first, second = (
            side.basis(inputs) - mean for side, mean in zip(self.sides, self.means, strict=True)
        )
        j, k = self._pairs
        return np.asarray((first * self.multiplier(inputs)[:, None])[:, j] * second[:, k])

    def for_pilot(self, unit: float) -> Term:
        tau2 = _TAU2[0], _TAU2[1] / (self.by.square if self.by else 1)
        return replace(self, tau2=tau2, gamma_rate=self.gamma_rate and _GAMMA_RATE, scaled=True)

    def far(self, inputs: dict[str, Array], fitted: dict[str, Array]) -> Flags:
        """Whether each row is far from all the fitted ones, in shares of the warped ranges."""
        from scipy.spatial import KDTree

        if not is_map(self):
            return np.zeros(len(inputs[self.input]), dtype=bool)
        seen, new = (
            np.column_stack([side.position(rows) * side.width for side in self.curves])
            for rows in (fitted, inputs)
        )
        seen = seen[self.multiplier(fitted) != 0]
        # Half way between two of a few values is not far.
        steps = [
            np.diff(values).max(initial=0) if len(values := np.unique(x)) <= 20 else 0
            for x in seen.T
        ]
        reach = np.maximum(max(_FAR, 1.2 / np.sqrt(len(seen))), 0.7 * np.array(steps))
        box = np.array([1 if isinstance(side, Periodic) else 10 for side in self.sides]) / reach
        distance = KDTree(seen / reach % box, boxsize=box).query(new / reach % box)[0]
        return np.asarray((distance > 1) & (self.multiplier(inputs) != 0))

    def outside(self, inputs: dict[str, Array], fitted: dict[str, Array]) -> str | None:
        same = all(np.array_equal(inputs[side.input], fitted[side.input]) for side in self.sides)
        if (same and not self.by) or not (far := self.far(inputs, fitted)).any():
            return None
        return f"{far.sum()} of {len(far)} rows lie far from the data of {self.label}"

    def describe(self) -> str:
        return f"the interaction, {len(self.orders)} products" + " of cosines" * bool(self.curves)


def is_map(term: Term) -> TypeGuard[Surface]:
    """Whether it is a surface that bends along both sides."""
    return isinstance(term, Surface) and len(term.curves) == 2


def frequencies(side: Side) -> Array:
    """In half turns over the range."""
    return side.orders * side.highest / side.size if isinstance(side, Smooth) else side.orders


def side_of(margin: Smooth, size: int) -> Smooth:
    """It shares the smooth's bounds, warp and period."""
    periodic = isinstance(margin, Periodic)
    return (Periodic if periodic else Smooth)(
        name=margin.name,
        label=margin.label,
        input=margin.input,
        tau2=_TAU2,
        size=max(size // (1 + periodic), 1),
        bounds=margin.bounds,
        warp=margin.warp,
        margin=min(margin.margin, _MARGIN),
    )


def surface_term(
    call: Call, setting: Setting, margins: list[Side], suffix: str, by: By | None
) -> Surface:
    names = [setting.design.formula.spell(margin.input) for margin in margins]
    label = f"s({', '.join(names)})"
    rows = rows_under(by, setting.inputs)
    inputs, weights = {key: x[rows] for key, x in setting.inputs.items()}, setting.weights[rows]
    curves = sum(isinstance(margin, Smooth) for margin in margins)
    usual = int(np.clip(np.sqrt(weights.sum()), 4, _HIGHEST if curves == 2 else _BESIDE_LEVELS))
    sizes = [usual if n is None else check_count(f"basis in {label}", n, 0) for n in call.sizes]
    pairs = zip(margins, sizes, strict=True)
    count = np.prod([n if isinstance(m, Smooth) else len(m.orders) for m, n in pairs], dtype=float)
    require_memory(2 * count * max(len(setting.weights), count), label, "Use a smaller basis.")

    sides = list(margins)
    for k, margin in enumerate(margins):
        if isinstance(margin, Smooth):
            values = max(len(np.unique(inputs[margin.input])), 2)
            size = call.sizes[k] or min(usual, values)
            sides[k] = replace(side_of(margin, size), name=variable_name(names[k]))
    first, second = (np.average(side.basis(inputs), axis=0, weights=weights) for side in sides)
    variance = (1.0 if setting.scaled else setting.unit**2) / (by.square if by else 1)
    return Surface(
        name=variable_name("_".join(names) + suffix),
        label=f"{label}:{by.label}" if by else label,
        input=margins[0].input,
        tau2=setting.priors.tau2 or (_TAU2[0], _TAU2[1] * variance),
        gamma_rate=(setting.priors.gamma_rate or _GAMMA_RATE) if curves else None,
        scaled=setting.scaled,
        sides=(sides[0], sides[1]),
        means=(first, second),
        highest=max(*sizes, sum(int(frequencies(side).min()) for side in sides)),
        by=by,
    )
