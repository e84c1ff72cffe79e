"""What a plot shows of a fit: its curves along some columns, with the others held typical."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array, Flags, Indices
from cosreg.models.basics.errors import holding_warnings
from cosreg.models.basics.streams import representative_rows, stream_for
from cosreg.models.columns.table import Column
from cosreg.models.formula.bars import is_grouping
from cosreg.models.likelihood.family import Parameters
from cosreg.models.likelihood.supports import IDENTITY, LOG, LOGIT
from cosreg.models.likelihood.zeros import zero_meaning
from cosreg.models.new_rows import NewRows
from cosreg.models.predictor import Predictor
from cosreg.models.terms.base import Term
from cosreg.models.terms.group import Group
from cosreg.models.terms.random_effects import RandomEffects
from cosreg.models.terms.surface import Surface
from cosreg.plots.axis import Axis
from cosreg.results.outliers import outlier_table
from cosreg.results.predictions import curve_bands, summarise_rows
from cosreg.results.terms import some_draws
from cosreg.samplers.posterior import Posterior

_MOST_POINTS, _CANDIDATES = 20_000, 500
_MOST_CURVES = 5  # levels; more are drawn as a fan
_DOUBTFUL = 1.5  # times the posterior sd of most rows


class View:
    """Of one or several fits of the same formula to the same rows."""

    def __init__(self, fits: Sequence[Posterior], prob: float, simultaneous: bool) -> None:
        self.fits, self.prob, self.simultaneous = fits, prob, simultaneous
        self.is_fan = len(fits) > _MOST_CURVES
        self.central = min(fits, key=lambda fit: abs(fit.regression.family.constant - 0.5))
        self.design, self.regression = self.central.design, self.central.regression
        frame, count = self.central.specification.frame, len(self.regression.y)
        self.names_in, self.weights = self.design.formula.names_in, self.regression.observations
        self.columns = {column.name: column for column in self.design.predictor_columns}
        self.values = {name: column.numbers(frame[name]) for name, column in self.columns.items()}
        self.typical = {name: self._typical(name) for name in self.columns}
        self.shown = np.sort(stream_for("points shown").permutation(count)[:_MOST_POINTS])
        self.sides = self.regression.open_sides[self.shown]
        self.typical = self._supported()
        self.areas = np.clip(self.weights / self.weights.mean(), 0.3, 8)[self.shown]

    def linear_terms(self, predictor: Predictor) -> list[str]:
        formula = self.design.formula
        return list(map(str, formula.further.get(predictor.parameter, formula).linear))

    def varied(self, *predictors: Predictor) -> list[Column]:
        """Their columns, less those that are only in an offset or only an inner grouping."""
        used = [text for predictor in predictors for text in self.linear_terms(predictor)]
        used += [text for own in predictors for term in own.terms for text in inputs_of(term)]
        names = self.names_in(*(text for text in used if not (is_grouping(text) and ":" in text)))
        return [column for name, column in self.columns.items() if name in names]

    def beside(self, term: Term) -> set[str]:
        """The columns that the rest of the model uses."""
        used = [text for own in self.regression.varying for text in self.linear_terms(own)]
        others = (other for other in self.regression.terms if not isinstance(other, type(term)))
        return set(self.names_in(*used, *(text for other in others for text in inputs_of(other))))

    def partners(self, predictor: Predictor, name: str) -> list[str]:
        """The columns that change this one's effect, through a product, a `by` or a surface."""
        products = [self.names_in(text) for text in self.linear_terms(predictor) if ":" in text]
        curves = (inputs_of(term) for term in predictor.terms if not isinstance(term, Group))
        products += [self.names_in(*inputs) for inputs in curves if len(inputs) > 1]
        found = (other for names in products if name in names for other in names if other != name)
        return list(dict.fromkeys(found))

    def has_levels(self, name: str) -> bool:
        return self.columns[name].kind == "factor" or len(np.unique(self.values[name])) <= 2

    def axis(self, column: Column, rows: Any = slice(None), *, stepped: bool = True) -> Axis:
        """It is logarithmic if the formula takes the column's log, and has it in no other way."""
        x, formula = self.values.get(column.name, np.zeros(len(self.weights))), self.design.formula
        uses = (text for text in formula.arithmetic if column.name in self.names_in(text))
        origins = {_origin(text) for text in uses}
        origin = origins.pop() if len(origins) == 1 and column.kind == "number" else None
        stepped &= not column.name or self.has_levels(column.name)
        return Axis(column, x[rows], stepped, origin if x.min() >= 0 else None)

    def cells(self, by: dict[str, Array]) -> tuple[list[dict[str, float]], Indices]:
        """The combinations that occur, and each row's."""
        if not by:
            return [{}], np.zeros(len(self.weights), dtype=np.intp)
        found, member = np.unique(np.column_stack(list(by.values())), axis=0, return_inverse=True)
        return [dict(zip(by, cell, strict=True)) for cell in found], member.ravel()

    def spell(self, cell: dict[str, float]) -> list[str]:
        return [f"{name} = {self.columns[name].spell(value)}" for name, value in cell.items()]

    def rounded(self, name: str, x: Array) -> Array:
        """Values of a column, to about a hundredth of its central range, for a reader."""
        values = self.values[name]
        if self.has_levels(name):
            return x
        central = robust.quantiles(values, self.weights, [0.1, 0.9])
        span = np.ptp(central) or np.ptp(values)
        near = x.round(max(1 - int(np.floor(np.log10(span))), 0)) + 0.0
        if self.columns[name].kind == "date" and span < 10:  # to the minute, not the day
            near = np.round(x * 1440) / 1440
        return np.where((values.min() < near) & (near < values.max()), near, x)

    def rows(self, varied: Mapping[str, Any], *, grouped: bool = True) -> NewRows:
        """These values, with the other predictors typical and other group effects left out.

        The first is an array, and the others may be single numbers.
        """
        count = len(next(iter(varied.values())))
        columns = {
            name: column.restore(np.full(count, varied.get(name, self.typical[name])))
            for name, column in self.columns.items()
        }
        columns |= {name: columns[lag.column] for name, lag in self.design.distributed.items()}
        rows = self.central.rows(pd.DataFrame(columns, index=range(count)))
        for term in self.regression.terms:
            if isinstance(term, RandomEffects):
                names = self.names_in(term.input, term.grouping or "")
                if not (grouped and varied.keys() >= set(names)):
                    rows.covariates.inputs[term.switch] = np.zeros(len(rows.complete))
        return rows

    def bands(self, predictor: Predictor, varied: Mapping[str, Any]) -> list[pd.DataFrame]:
        """Each fit's band, with the estimates sorted so that quantiles do not cross."""
        rows = self.rows(varied)
        if predictor.parameter != "eta":
            given = rows, partial(self._height, predictor), self.prob, self.simultaneous
            return [rows.table(summarise_rows(fit, *given)) for fit in self.fits]
        found = [curve_bands(fit, rows, self.prob, self.simultaneous) for fit in self.fits]
        estimates = np.sort([band["estimate"] for band in found], axis=0)
        return [band.assign(estimate=curve) for band, curve in zip(found, estimates, strict=True)]

    def heights(self, predictor: Predictor, rows: NewRows) -> Array:
        """The central fit at its mean parameters, which is quicker than a band."""
        return self._height(predictor, self.mean_parameters(rows))

    def widths(self, predictor: Predictor, rows: NewRows) -> Array:
        """Of the central fit's intervals."""
        height = partial(self._height, predictor)
        band = rows.table(summarise_rows(self.central, rows, height, self.prob, self.simultaneous))
        return np.array(band["upper"] - band["lower"])

    def mean_parameters(self, rows: NewRows) -> dict[str, Any]:
        scale = self.regression.likelihood_scale(self.central.draws).mean()
        return self.central.mean_parameters(rows) | {"scale": scale}

    def _height(self, predictor: Predictor, at: Parameters) -> Array:
        if predictor.parameter == "eta":
            return self.regression.family.estimate(at)
        if predictor.title is not None:
            place = self.regression.classes.index(predictor)
            return np.asarray(self.regression.family.chances(at)[place])
        link = {"spread": LOG, "zero": LOGIT, "one": LOGIT}.get(predictor.parameter, IDENTITY)
        return np.asarray(link.inverse(at[predictor.parameter]))

    def label(self, predictor: Predictor) -> str:
        """Names the heights on an axis."""
        if predictor.title is not None:
            return f"chance of {predictor.title}"
        if predictor.parameter == "eta":
            return self.regression.family.label(self.regression.response)
        if predictor.parameter == "zero":
            return f"chance of {zero_meaning(self.regression.family)}"
        if predictor.parameter == "one":
            return "chance of a one" + ", if not zero" * ("zero" in self.regression.family.further)
        return f"{predictor.parameter} of {self.regression.response}"

    def responses(self, kept: dict[str, Array]) -> Array:
        """The shown rows' y, less what each adds beyond these values and typical other ones."""
        regression = self.regression
        y = regression.family.support.shown(regression.middles, regression.row_scale)[self.shown]
        same = (np.array_equal(kept.get(k, []), x[self.shown]) for k, x in self.values.items())
        if all(same) and not self.design.distributed:
            return y
        held = self.curves(self.rows(kept))
        return regression.family.support.carry(y, self._curves_at_points, held)

    @cached_property
    def outlying(self) -> Flags:
        """Flags the shown rows."""
        table = outlier_table(self.central)
        flags = np.zeros(len(self.weights), bool) if table is None else table["outlier"]
        return np.asarray(flags)[self.shown]

    def _typical(self, name: str) -> float:
        """A factor's most common level; otherwise a median that occurs in the data."""
        x, weights = self.values[name], self.weights
        if self.columns[name].kind == "factor":
            return float(np.bincount(x.astype(int), weights).argmax())
        return float(x[np.abs(x - robust.median(x, weights)).argmin()])

    def _supported(self) -> dict[str, float]:
        """The typical values if the fit knows them together; otherwise a central row's."""
        if len(self.columns) < 2:
            return self.typical
        some, weights = representative_rows(self.weights, _CANDIDATES)
        values = {name: np.append(self.typical[name], x[some]) for name, x in self.values.items()}
        with holding_warnings():  # the medians may lie where a function is not finite
            rows = self.rows(values, grouped=False)
        draws, fitted = some_draws(self.central), self.regression.covariates.inputs
        sds = np.array([p.evaluate(rows.covariates, draws).std(1) for p in self.regression.varying])
        doubt = np.full(len(rows.index), np.inf)  # beside that of most rows
        doubt[rows.complete] = np.max(sds / (np.median(sds, axis=1, keepdims=True) + 1e-300), 0)
        middle = rows.covariates.take([0]).inputs
        surfaces = (term for term in self.regression.terms if isinstance(term, Surface))
        if doubt[0] < _DOUBTFUL and not any(term.far(middle, fitted).any() for term in surfaces):
            return self.typical
        away = np.zeros(len(some))
        for name, x in values.items():
            if self.columns[name].kind != "factor":
                away += ((x[1:] - x[0]) / (robust.spread(x[1:], weights) or 1)) ** 2
            elif not self.design.takes_new_levels(name):
                away += x[1:] != x[0]
        best = 1 + np.lexsort([away, doubt[1:] >= _DOUBTFUL])[0]
        return {name: float(x[best]) for name, x in values.items()}

    def curves(self, rows: NewRows) -> Array:
        """The fitted values, fits by rows, in rising order."""
        return np.sort([fit.mean_eta(rows) for fit in self.fits], axis=0)

    @cached_property
    def _curves_at_points(self) -> Array:
        return self.curves(NewRows.of(self.regression.covariates.take(self.shown)))


def _origin(expression: str) -> float | None:
    """0 for the log of a column, and 1 for that of the column plus 1."""
    if re.fullmatch(r"(np\.)?log(2|10)?\(\w+\)", expression):
        return 0.0
    return 1.0 if re.fullmatch(r"(np\.)?log(1p\(\w+|\(\w+ ?\+ ?1)\)", expression) else None


def inputs_of(term: Term) -> list[str]:
    if isinstance(term, Surface):
        return [side.input for side in term.sides]
    other = term.slope if isinstance(term, Group) else getattr(term, "by", None)
    return [term.input, other.input] if other else [term.input]
