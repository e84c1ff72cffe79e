"""One term by itself, and its derivative."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.errors import InputError, listing, warn
from cosreg.models.basics.streams import representative_rows
from cosreg.models.columns.frames import as_frame, as_series
from cosreg.models.columns.table import Column, select
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term, wholes
from cosreg.models.terms.distributed_lag import DistributedLag
from cosreg.models.terms.group import Group
from cosreg.models.terms.local import Local
from cosreg.models.terms.random_effects import RandomEffects
from cosreg.models.terms.slopes import Wave
from cosreg.models.terms.smooth import Smooth
from cosreg.models.terms.surface import Side, Surface
from cosreg.results.groups import group_effects
from cosreg.results.predictions import summarise_pieces
from cosreg.samplers.posterior import Posterior

_COLUMNS = ["estimate", "lower", "upper"]
_CHUNK, _STRETCHES = 500, 200


class _Points(NamedTuple):
    """Where to evaluate the sum of some terms, and what to take from it."""

    terms: list[Term]
    inputs: dict[str, Array]
    labels: pd.Index
    centre: Array | float = 0.0
    along: tuple[str, ...] = ()
    ends: tuple[Array, ...] = ()
    """Of the differences that give the derivative `along` those inputs."""


def effect_table(
    posterior: Posterior, name: str, at: Any, derivative: bool, prob: float, simultaneous: bool
) -> pd.DataFrame:
    term = _find(posterior.regression, name)
    if isinstance(term, RandomEffects) and term.whole == term.label:
        if derivative or at is not None:
            raise InputError(
                f"{term.label} has one effect for each level; leave out at and derivative."
            )
        effects = group_effects(term, posterior.regression.terms, posterior.draws)
        bands = summarise_pieces(lambda: map(np.array, _chunks(effects)), prob, simultaneous)
        return pd.DataFrame(bands, term.index(posterior.design), _COLUMNS)
    if isinstance(term, DistributedLag) and isinstance(at, tuple | list) and any(map(np.ndim, at)):
        lags, most = np.ravel(at[-1]), len(term.earlier)
        if derivative or len(at) != 2 or not np.isin(lags, range(most + 1)).all():
            raise InputError(f"By lag, give at=(values, lags from 0 to {most}), and no derivative.")
        x = _grid(posterior.design.column_of(term.input), np.ravel(at[0]), term.side.bounds, 0)
        return bands_by_lag(posterior, term, x, lags.astype(np.intp), prob, simultaneous)
    if isinstance(term, Surface):
        if derivative:
            raise InputError(f"There is no derivative of a surface such as {term.label}.")
        points = _surface(posterior, term, at)
    elif isinstance(term, Group):
        points = _group_curves(posterior, term, at)
    elif derivative and not term.has_slope:
        raise InputError(f"{term.label} moves by steps, so it has no derivative.")
    else:
        points = _curve(posterior, term, at)

    def pieces() -> Iterator[Array]:
        for start in range(0, len(points.labels), _CHUNK):
            rows = slice(start, start + _CHUNK)
            inputs = {key: x[rows] for key, x in points.inputs.items()}
            if derivative:
                low, high = (end[rows] for end in points.ends)
                before, after = (inputs | dict.fromkeys(points.along, end) for end in (low, high))
                rise = _total(posterior, points.terms, after) - _total(
                    posterior, points.terms, before
                )
                yield rise / (high - low)[:, None]
            else:
                yield _total(posterior, points.terms, inputs) - points.centre

    return pd.DataFrame(summarise_pieces(pieces, prob, simultaneous), points.labels, _COLUMNS)


def bands_by_lag(
    posterior: Posterior,
    term: DistributedLag,
    x: Array,
    lags: Indices,
    prob: float,
    simultaneous: bool,
    reference: float | None = None,
) -> pd.DataFrame:
    """What each value adds at each lag, beyond the data's average or a `reference` value."""
    column = posterior.design.column_of(term.input)
    labels = pd.MultiIndex.from_product([column.restore(x), lags], names=[column.name, "lag"])
    basis = term.at_lags(np.repeat(x, len(lags)), lags := np.tile(lags, len(x)))
    if reference is not None:
        basis -= term.at_lags(np.full(len(lags), reference), lags)
    theta = posterior.draws[term.coefficient_name]
    bands = summarise_pieces(
        lambda: (part @ theta.T for part in _chunks(basis)), prob, simultaneous
    )
    return pd.DataFrame(bands, labels, _COLUMNS)


def _total(posterior: Posterior, terms: list[Term], inputs: dict[str, Array]) -> Array:
    """The sum of some terms of one predictor and of their linear columns, rows by draws."""
    draws, places = posterior.draws, posterior.regression.predictor_of(terms[0]).positions
    values = sum(term.evaluate(inputs, draws) for term in terms)
    lines = {label: line for term in terms for label, line in term.lines(inputs).items()}
    for label in filter(places.__contains__, lines):
        values += np.outer(lines[label], draws["beta"][:, places[label]])
    return np.asarray(values)


def _curve(posterior: Posterior, term: Term, at: Any) -> _Points:
    regression, column = posterior.regression, posterior.design.column_of(term.input)
    inputs, parts = regression.covariates.inputs, wholes(regression.terms)[term.whole]
    x = _grid(column, at, term.extent(inputs), 200)
    if beyond := term.outside(term.inputs_at(x), inputs):
        warn(f"{beyond}. The curve is continued there, which the data cannot vouch for.")
    predictor = regression.predictor_of(term)
    lines = {t.line for t in predictor.terms if t.input == term.input}
    if term.line and lines - {None, *predictor.labels}:
        warn(
            f"The straight line of {term.label} is shared with other terms, and this effect leaves "
            "their part out. Use predict() for the whole curve."
        )
    weights = regression.observations * (term.multiplier(inputs) != 0)
    fitted, weights = inputs[term.input][weights > 0], weights[weights > 0]
    even = robust.quantiles(fitted, weights, (np.arange(_CHUNK) + 0.5) / _CHUNK)
    centre = _total(posterior, parts, term.inputs_at(even)).mean(axis=0) if _centred(term) else 0.0
    step = 1e-5 * (robust.spread(fitted, weights) or np.ptp(term.extent(inputs)))
    ends = around(x, step, np.unique(fitted) if any(isinstance(p, Local) for p in parts) else None)
    labels = pd.Index(column.restore(x), name=column.name)
    along = term.input, *(term.earlier if isinstance(term, DistributedLag) else ())
    return _Points(parts, term.inputs_at(x), labels, centre, along, ends)


def _centred(term: Term) -> bool:
    """Whether it averages zero over the data. A varying coefficient has a level of its own."""
    by = getattr(term, "by", None)
    return not by or by.level is not None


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


def _group_curves(posterior: Posterior, term: Group, at: Any) -> _Points:
    """Each group's departure along the first smooth's predictor, with other slopes left out."""
    design, inputs = posterior.design, posterior.regression.covariates.inputs
    parts = [t for t in wholes(posterior.regression.terms)[term.whole] if isinstance(t, Group)]
    along = next(part.slope.input for part in parts if isinstance(part.slope, Wave))
    kept: list[Term] = [part for part in parts if not part.slope or part.slope.input == along]
    column, grouping = design.column_of(along), design.grouping(term.input)
    x = _grid(column, at, (inputs[along].min(), inputs[along].max()), 25)
    names = [grouping.name, column.name]
    labels = pd.MultiIndex.from_product([grouping.levels, column.restore(x)], names=names)
    levels, x = map(np.ravel, np.meshgrid(range(len(term.groups)), x, indexing="ij"))
    ends = around(x, 1e-5 * np.ptp(inputs[along]), None)
    return _Points(kept, {term.input: levels, along: x}, labels, along=(along,), ends=ends)


def _surface(posterior: Posterior, term: Surface, at: Any) -> _Points:
    """With its smooths. `at` is a table with both predictors, or two lists that span a grid."""
    regression, sides = posterior.regression, [side.input for side in term.sides]
    columns, fitted = list(map(posterior.design.column_of, sides)), regression.covariates.inputs
    names = [column.name for column in columns]
    if at is None or (isinstance(at, tuple | list) and len(at) == 2):
        axes = [_values_of(side, fitted) for side in term.sides]
        if at is not None:
            axes = [columns[k].numbers(as_series(at[k], "at")) for k in range(2)]
        points = [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]
    else:
        table = select(as_frame(at), names)
        points = [column.numbers(table[column.name]) for column in columns]
    if not len(points[0]) or not np.isfinite(points).all():
        raise InputError("at must hold at least one point, and none that is missing or infinite.")
    inputs = (term.by.applied(len(points[0])) if term.by else {}) | dict(
        zip(sides, points, strict=True)
    )
    if at is not None and (far := term.outside(inputs, fitted)):
        warn(f"{far}. The surface is continued there, which the data cannot vouch for.")
    smooths = (own for own in regression.predictor_of(term).terms if isinstance(own, Smooth))
    parts = [*(own for own in smooths if own.input in sides and own.by == term.by), term]
    rows = np.flatnonzero(term.multiplier(fitted))
    rows = rows[np.lexsort([fitted[side][rows] for side in sides])]
    chosen, weights = representative_rows(regression.observations[rows], 4 * _CHUNK)
    some = regression.covariates.take(rows[chosen]).inputs
    centre = np.average(_total(posterior, parts, some), 0, weights) if _centred(term) else 0.0
    labels = pd.MultiIndex.from_arrays(list(map(Column.restore, columns, points)), names=names)
    return _Points(parts, inputs, labels, centre)


def _values_of(side: Side, fitted: dict[str, Array]) -> Array:
    values = np.unique(fitted[side.input])
    if isinstance(side, Smooth) or (len(values) > 2 and not side.levels):
        return np.linspace(*side.extent(fitted), 30)
    return values


def _grid(column: Column, at: Any, extent: tuple[float, float], count: int) -> Array:
    x = np.linspace(*extent, count) if at is None else column.numbers(as_series(at, "at"))
    if not len(x) or not np.isfinite(x).all():
        raise InputError("at must hold at least one value, and none that is missing or infinite.")
    return np.asarray(x)


def _chunks(rows: Array) -> list[Array]:
    return np.array_split(rows, 1 + len(rows) // _CHUNK)


def _find(regression: Regression, name: str) -> Term:
    shown = {label: parts[0] for label, parts in wholes(regression.terms).items()}
    for label, term in shown.items():
        if str(name).replace(" ", "") in (label.replace(" ", ""), term.name.replace(" ", "")):
            return term
    asked = re.split(r",\w+=", str(name).replace(" ", "").removesuffix(")"))[0]
    for label, term in shown.items():  # its label lacks the time that its formula has
        if isinstance(term, DistributedLag) and label.replace(" ", "").startswith(f"{asked},lags="):
            return term
    hint = f"Its terms are {listing(shown, 20)}." if shown else "Linear terms are in summary()."
    raise InputError(f"The model has no smooth or group term {name!r}. {hint}")
