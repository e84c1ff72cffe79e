"""One term by itself, and its derivative."""

import re
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models import robust
from cosreg.models.arrays import Array
from cosreg.models.data.design import Design
from cosreg.models.data.frames import as_series
from cosreg.models.errors import InputError, listing, warn
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.models.terms.group import Group
from cosreg.models.terms.periodic import Periodic
from cosreg.models.terms.smooth import Smooth
from cosreg.models.terms.surface import Surface
from cosreg.results.groups import group_effects
from cosreg.results.predictions import summarise_pieces
from cosreg.results.surfaces import surface_draws, surface_points
from cosreg.samplers.posterior import Posterior

_COLUMNS = ["estimate", "lower", "upper"]
_CHUNK = 500


def effect_table(
    posterior: Posterior,
    name: str,
    at: Any,
    derivative: bool,
    prob: float,
    simultaneous: bool = False,
) -> pd.DataFrame:
    design, regression, draws = posterior.design, posterior.regression, posterior.draws
    term = _find(design, regression, name)

    band = partial(summarise_pieces, prob=prob, simultaneous=simultaneous)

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
    x = np.linspace(*extent, 200) if at is None else column.numbers(as_series(at, "at"))
    if not len(x) or not np.isfinite(x).all():
        raise InputError("at must hold at least one value, and none that is missing or infinite.")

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
        inputs = term.inputs_at(x)
        values = term.evaluate(inputs, draws)
        for label, line in term.lines(inputs).items():
            if label in places:
                values += np.outer(line, draws["beta"][:, places[label]])
        return values

    inputs = regression.covariates.inputs
    weights = regression.weights * (term.multiplier(inputs) != 0)
    fitted, weights = inputs[term.input][weights > 0], weights[weights > 0]
    centre: Array | float = 0.0
    by = term.by if isinstance(term, Smooth) else None
    if not by or by.level is not None:  # a varying coefficient has a level of its own
        centre = curve(robust.quantiles(fitted, weights, (np.arange(_CHUNK) + 0.5) / _CHUNK)).mean(
            axis=0
        )
    step = 1e-5 * (robust.spread(fitted, weights) or np.ptp(extent))

    def pieces() -> Iterable[Array]:
        for part in np.array_split(x, 1 + len(x) // _CHUNK):
            low, high = part - step, part + step
            if derivative:
                yield (curve(high) - curve(low)) / (high - low)[:, None]
            else:
                yield curve(part) - centre

    return pd.DataFrame(band(pieces), pd.Index(column.restore(x), name=column.name), _COLUMNS)


def _find(design: Design, regression: Regression, name: str) -> Term:
    for term in regression.terms:
        if str(name).replace(" ", "") in (term.label.replace(" ", ""), term.name.replace(" ", "")):
            return term
    asked = re.fullmatch(r"s\((.+),periodic=True\)", str(name).replace(" ", ""))
    seasons = [
        term
        for term in regression.terms
        if asked
        and isinstance(term, Periodic)
        and not term.by
        and design.formula.spell(term.input).replace(" ", "") == asked[1]
    ]
    if len(seasons) == 1:
        return seasons[0]
    labels = [term.label for term in regression.terms]
    hint = f"Its terms are {listing(labels, 20)}." if labels else "Linear terms are in summary()."
    raise InputError(f"The model has no smooth or group term {name!r}. {hint}")
