"""One term by itself, and its derivative."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError, listing, warn
from cosreg.models.columns.frames import as_series
from cosreg.models.columns.table import Column
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term, wholes
from cosreg.models.terms.group import Group
from cosreg.models.terms.local import Local
from cosreg.models.terms.slopes import Wave
from cosreg.models.terms.smooth import Smooth
from cosreg.models.terms.surface import Surface
from cosreg.results.groups import group_effects
from cosreg.results.predictions import summarise_pieces
from cosreg.results.surfaces import surface_draws, surface_points, with_lines
from cosreg.samplers.posterior import Posterior

_COLUMNS = ["estimate", "lower", "upper"]
_CHUNK = 500
_STRETCHES = 200


def effect_table(
    posterior: Posterior,
    name: str,
    at: Any,
    derivative: bool,
    prob: float,
    simultaneous: bool = False,
) -> pd.DataFrame:
    design, regression, draws = posterior.design, posterior.regression, posterior.draws
    term = _find(regression, name)
    band = partial(summarise_pieces, prob=prob, simultaneous=simultaneous)

    if isinstance(term, Group) and term.curve:
        return _group_curves(posterior, term, at, derivative, band)

    if isinstance(term, Group):
        if derivative or at is not None:
            raise InputError(
                f"{term.label} has one effect for each group; leave out at and derivative."
            )
        grouping = design.grouping(term.input)
        effects = group_effects(term, regression.terms, draws)
        index = pd.Index(grouping.levels, name=grouping.name)
        return pd.DataFrame(band(lambda: [effects.copy()]), index, _COLUMNS)

    if isinstance(term, Surface):
        if derivative:
            raise InputError(f"There is no derivative of a surface such as {term.label}.")
        points, grid = surface_points(posterior, term, at)
        return pd.DataFrame(band(partial(surface_draws, posterior, term, points)), grid, _COLUMNS)

    column = design.column_of(term.input)
    extent = term.extent(regression.covariates.inputs)
    x = _grid(column, at, extent, 200)

    if beyond := term.outside(term.inputs_at(x), regression.covariates.inputs):
        warn(f"{beyond}. The curve is continued there, which the data cannot vouch for.")

    places = (predictor := regression.predictor_of(term)).positions
    lines = [t.line for t in predictor.terms if isinstance(t, Smooth) and t.input == term.input]
    if isinstance(term, Smooth) and term.line and not set(filter(None, lines)) <= set(places):
        warn(
            f"The straight line of {term.label} is shared with other terms, and this effect leaves "
            "their part out. Use predict() for the whole curve."
        )

    def curve(x: Array) -> Array:
        return with_lines(posterior, wholes(regression.terms)[term.whole], term.inputs_at(x))

    inputs = regression.covariates.inputs
    weights = regression.observations * (term.multiplier(inputs) != 0)
    fitted, weights = inputs[term.input][weights > 0], weights[weights > 0]
    centre: Array | float = 0.0
    by = term.by if isinstance(term, Smooth) else None
    if not by or by.level is not None:  # a varying coefficient has a level of its own
        levels = (np.arange(_CHUNK) + 0.5) / _CHUNK
        centre = curve(robust.quantiles(fitted, weights, levels)).mean(axis=0)
    step = 1e-5 * (robust.spread(fitted, weights) or np.ptp(extent))

    jumps = any(isinstance(part, Local) for part in wholes(regression.terms)[term.whole])

    def pieces() -> Iterable[Array]:
        for part in np.array_split(x, 1 + len(x) // _CHUNK):
            low, high = around(part, step, np.unique(fitted) if jumps else None)
            if derivative:
                yield (curve(high) - curve(low)) / (high - low)[:, None]
            else:
                yield curve(part) - centre

    return pd.DataFrame(band(pieces), pd.Index(column.restore(x), name=column.name), _COLUMNS)


def around(x: Array, half: Any, values: Array | None) -> tuple[Array, Array]:
    """The ends of a central difference, which for a curve with jumps are among its fitted `values`.

    The points of a stretch then share its rise, so that every jump counts once.
    """
    low, high = x - half, x + half
    if values is None:
        return low, high
    # A stretch of few values would have a chance width, by which a jump is divided.
    count = min(_STRETCHES, int(2 * len(values) ** 0.5))
    knots = np.unique(values[np.linspace(0, len(values) - 1, count + 1).astype(int)])
    inside = (values[0] <= x) & (x <= values[-1])
    low = np.where(inside, knots.take(knots.searchsorted(x) - 1, mode="clip"), low)
    return low, np.where(inside, knots.take(knots.searchsorted(x, "right"), mode="clip"), high)


def _group_curves(
    posterior: Posterior, term: Group, at: Any, derivative: bool, band: Callable[..., Array]
) -> pd.DataFrame:
    """Each group's departure along the first smooth's predictor, with other slopes left out."""
    design, inputs = posterior.design, posterior.regression.covariates.inputs
    parts = [t for t in wholes(posterior.regression.terms)[term.whole] if isinstance(t, Group)]
    along = next(part.slope.input for part in parts if isinstance(part.slope, Wave))
    parts = [part for part in parts if not part.slope or part.slope.input == along]
    column, grouping = design.column_of(along), design.grouping(term.input)
    x = _grid(column, at, (inputs[along].min(), inputs[along].max()), 25)
    step = 1e-5 * np.ptp(inputs[along])

    def curve(level: int, x: Array) -> Array:
        rows = {term.input: np.full(len(x), level), along: x}
        return np.asarray(sum(part.evaluate(rows, posterior.draws) for part in parts))

    def pieces() -> Iterable[Array]:
        for level in range(len(term.groups)):
            if derivative:
                yield (curve(level, x + step) - curve(level, x - step)) / (2 * step)
            else:
                yield curve(level, x)

    names = [grouping.name, column.name]
    index = pd.MultiIndex.from_product([grouping.levels, column.restore(x)], names=names)
    return pd.DataFrame(band(pieces), index, _COLUMNS)


def _grid(column: Column, at: Any, extent: tuple[float, float], count: int) -> Array:
    x = np.linspace(*extent, count) if at is None else column.numbers(as_series(at, "at"))
    if not len(x) or not np.isfinite(x).all():
        raise InputError("at must hold at least one value, and none that is missing or infinite.")
    return np.asarray(x)


def _find(regression: Regression, name: str) -> Term:
    shown = {label: parts[0] for label, parts in wholes(regression.terms).items()}
    for label, term in shown.items():
        if str(name).replace(" ", "") in (label.replace(" ", ""), term.name.replace(" ", "")):
            return term
    hint = f"Its terms are {listing(shown, 20)}." if shown else "Linear terms are in summary()."
    raise InputError(f"The model has no smooth or group term {name!r}. {hint}")
