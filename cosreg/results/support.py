"""How far the data support an effect, and a curved one: Wald tests on the draws, as z values."""

from collections.abc import Callable, Mapping

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.terms.base import Term
from cosreg.models.terms.periodic import Periodic
from cosreg.models.terms.surface import Surface

SIGNIFICANT = 1.96
_CLEAR = 3.0
_POINTS = 150  # at which a curve is compared with nothing, and with a straight line
_TRADE = -0.2  # the correlation of two effects' errors; k copies of one column have -1 / (k - 1)


def as_z(wald: float, df: float, tests: int = 1) -> float:
    """The normal deviate that has this chi-square's two-sided p-value, times the tests made."""
    from scipy.special import chdtrc, ndtri

    return float(min(abs(ndtri(min(tests * chdtrc(df, wald), 1) / 2)), np.sqrt(wald)))


def wald_z(values: Array, rank: int, least: float = 0.0) -> float:
    """Of points by draws, in the `rank` directions of most variance, where it is above `least`."""
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(values, bias=True)))
    kept = np.flatnonzero(variances > least)[-max(rank, 1) :]
    wald = np.sum((values.mean(axis=1) @ directions[:, kept]) ** 2 / variances[kept])
    return as_z(wald, len(kept)) if len(kept) else 0.0


def groups_z(parts: list[Array], edf: float) -> float:
    """Each part is groups by draws. They are nearly independent once their mean is taken out."""
    effects = np.vstack([part - part.mean(axis=0) for part in parts])
    return as_z(np.sum(effects.mean(axis=1) ** 2 / (effects.var(axis=1) + 1e-300)), max(edf, 1))


def curve_z(
    term: Term, inputs: dict[str, Array], weights: Array, effect: Array, edf: float
) -> tuple[float, float]:
    """For the effect, and for what a line leaves of it, in as many directions as each has edf."""
    order = np.argsort(x := inputs[term.input], kind="stable")
    total = np.cumsum(weights[order])
    rows = order[np.searchsorted(total, total[-1] * (np.arange(_POINTS) + 0.5) / _POINTS)]
    multiplier, straight = term.multiplier(inputs)[rows], [np.ones(_POINTS)]
    if not isinstance(term, Periodic | Surface):  # these can be no straight line
        straight += [multiplier, multiplier * (x[rows] - x[rows].mean())]
    lines = np.column_stack([line / (np.abs(line).max() or 1) for line in straight])
    values, least = effect[rows] - effect[rows].mean(axis=0), 1e-12 * effect.var()
    rest = values - lines @ np.linalg.lstsq(lines, values, rcond=1e-9)[0]
    found = wald_z(values, round(edf), least), wald_z(rest, round(edf) - (len(straight) > 1), least)
    if not term.conjugate:  # a shape has a trend in every draw
        return found
    # Uncertain wiggles would drown a plain trend, or one or two bends, so each is tested alone too.
    u = np.linspace(-1, 1, _POINTS)
    plain = [multiplier * u**k @ part for k, part in enumerate((values, rest, rest), 1)]
    trend, *bends = (as_z(p.mean() ** 2 / (p.var() + least + 1e-300), 1, 2) for p in plain)
    return max(found[0], trend), max(found[1], *bends)


def twins_among(edf: Mapping[str, float], effect: Callable[[str], Array]) -> list[list[str]]:
    """The sets of these terms whose errors offset each other, and whose sum is a clear effect.

    `effect` gives a term's centred values, rows by draws.
    """
    from scipy.sparse.csgraph import connected_components

    labels, found = np.array(list(edf)), []
    if len(labels) < 2:
        return []
    errors = np.array([(e - e.mean(axis=1)[:, None])[::4, ::4].ravel() for e in map(effect, edf)])
    errors /= np.linalg.norm(errors, axis=1, keepdims=True) + 1e-300
    member = connected_components(errors @ errors.T < _TRADE)[1]
    for shared in np.flatnonzero(np.bincount(member) > 1):
        together = labels[member == shared].tolist()
        total, rank = np.asarray(sum(map(effect, together))), sum(map(edf.__getitem__, together))
        if wald_z(total, round(rank), 1e-12 * total.var()) >= _CLEAR:
            found.append(together)
    return found


def verdict(effect: float, curve: float) -> str:
    """`curve` is NaN for a term that cannot be curved."""
    if effect < SIGNIFICANT:
        return "no sign of an effect"
    shape = "" if np.isnan(curve) else ", no sign of a curve"
    if curve >= SIGNIFICANT:
        shape = ", clearly curved" if curve >= _CLEAR else ", some sign of a curve"
    return ("a clear effect" if effect >= _CLEAR else "some sign of an effect") + shape
