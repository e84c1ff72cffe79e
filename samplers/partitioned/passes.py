"""A pass over a Dask table: each partition is laid out and summed as a table in memory is."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosreg.models.assembly import covariates_for
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError, holding_warnings
from cosreg.models.data.covariates import Covariates
from cosreg.models.data.design import Design
from cosreg.models.limits import entries_of, widths_of
from cosreg.models.regression import Regression
from cosreg.models.rows import NoRowsError, Reader
from cosreg.samplers.calibration.noise import Curve
from cosreg.samplers.gaussian.quadratic import Neighbourhood, RowFit, fit_rows
from cosreg.samplers.gaussian.surrogate import Totals, total_rows
from cosreg.samplers.target.layout import Layout, lay_out
from cosreg.samplers.target.pattern import as_matrix, sharing_rows
from cosreg.samplers.target.problem import Pattern
from cosreg.samplers.target.selection import as_terms

_CHUNK = 15_000  # rows; on Dask's workers, larger arrays are fetched from the system each time
_EXPECTED = 0.3  # the share of a kink's curvature that does not depend on the row's response


class Spread(NamedTuple):
    """The noise's spread in any rows, as the sample's pilot has it."""

    curve: Curve | None
    shift: float
    limits: tuple[float, float]

    def at(self, covariates: Covariates) -> Array:
        logs = self.curve.at(covariates) if self.curve else np.zeros(len(covariates))
        return np.asarray(np.exp(logs + self.shift).clip(*self.limits))


class Scaling(NamedTuple):
    """A row's own scale s is calibrated as `factor` s, and then tempered."""

    factor: float
    power: float = 1.0
    restoring: float = 1.0


class Point(NamedTuple):
    """Where one level's quadratic is to be fitted."""

    regression: Regression
    """With one row."""
    unit: float
    pattern: Pattern
    """The sample's, so that all the sums have one shape."""
    scaling: Scaling
    centre: Array
    deviations: Array
    """Of some draws from the centre."""
    scale: float
    window: float
    """For a kink: over how many of a row's scales its curvature is taken."""
    density: float
    """And that of the sample's residuals there, in those scales."""


class Summed(NamedTuple):
    totals: Totals
    losses: Array
    """The true loss at each of the point's draws."""

    def plus(self, other: "Summed") -> "Summed":
        return Summed(self.totals.plus(other.totals), self.losses + other.losses)


@np.errstate(all="ignore")
def add(one: list[Summed], other: list[Summed]) -> list[Summed]:
    return [a.plus(b) for a, b in zip(one, other, strict=True)]


@dataclass(frozen=True)
class Pass:
    """The levels of one model share the reading and the cells."""

    reader: Reader
    design: Design
    codes: tuple[Array, Array] | None
    """If the family recodes the response: its distinct values, and theirs in the regression."""
    censoring_sign: int
    spread: Spread | None
    points: list[Point]

    def __call__(self, part: pd.DataFrame, number: int) -> list[Summed] | None:
        try:
            with holding_warnings():  # the survey has given them
                frame, numbers = self.reader.read(part)
        except NoRowsError:
            return None
        chunks = (slice(start, start + _CHUNK) for start in range(0, len(frame), _CHUNK))
        each = (
            self._sum(frame.iloc[rows], {k: v[rows] for k, v in numbers.items()}) for rows in chunks
        )
        return reduce(add, map(list, each))

    def _sum(self, frame: pd.DataFrame, numbers: dict[str, Array]) -> Iterator[Summed]:
        design, first, cells = self.design, self.points[0].regression, None
        covariates = covariates_for(design, frame, first.predictors).unmerged()
        y = design.evaluate(design.formula.response, frame)
        if self.codes:
            place = np.searchsorted(self.codes[0], y).clip(max=len(self.codes[0]) - 1)
            if (self.codes[0][place] != y).any():
                raise InputError(f"{first.response!r} has values that its family cannot take.")
            y = self.codes[1][place]
        row_scale = 1 / (numbers["precisions"] * numbers["trials"])
        first.family.refuse_impossible(first.response, y, row_scale, frame.index)
        rows = {"y": y, "weights": numbers["weights"], "covariates": covariates}
        if "censored" in numbers:
            rows["censored"] = sides = self.censoring_sign * numbers["censored"]
        if "upper" in numbers:
            widths = widths_of(design, frame, numbers["upper"])
            rows["widths"] = widths * (
                first.family.support.side(y + sides * widths, row_scale) != sides
            )
        if "entry" in numbers:
            rows["entry"] = entries_of(design, frame, first.family.support, numbers["entry"])
        row_scale = self.spread.at(covariates) if self.spread else row_scale
        for point in self.points:
            factor, power, restoring = point.scaling
            rows["calibrated_scale"] = factor * row_scale
            rows["row_scale"] = restoring * (factor * row_scale) ** power
            regression = replace(point.regression, **rows)  # type: ignore[arg-type]
            layout = lay_out(as_terms(regression), cells=cells)
            vars(layout.regression)["unit"] = point.unit  # these rows may all be zeros
            cells, vars(layout)["pattern"] = layout.cells, point.pattern
            own, known = as_matrix(sharing_rows(cells)), as_matrix(point.pattern)
            if own.shape != known.shape or (own > known).nnz:
                raise InputError("These terms need the rows in one place. Fit table.compute().")
            yield _sum_at(layout, point)


@np.errstate(all="ignore")  # a step that overflows is taken back
def _sum_at(layout: Layout, point: Point) -> Summed:
    mixture, scale = layout.regression.mixture, point.scale
    eta, *away = map(layout.fitted, (point.centre, *point.deviations))
    losses = np.array([layout.rows_loss(eta + each, scale) for each in away])
    losses += layout.scale_loss(scale)
    covariance, fit = np.einsum("dki,dli->ikl", away, away) / len(away), None
    if mixture and mixture.kinked:
        # Few rows lie within a posterior sd of the kink, so the curvature takes a wider window.
        own = scale * layout.regression.noise_scale[layout.origin]
        wide = covariance + (point.window * own[:, None, None]) ** 2
        near, far = (fit_rows(layout, eta, each, scale) for each in (covariance, wide))
        # A small group may have no row even in that, and would then be pulled without end.
        expected = point.density * layout.rows.weight / (scale * own)
        fit = RowFit(near.slope, far.curvature + _EXPECTED * (expected - far.curvature))
    return Summed(
        total_rows(layout, Neighbourhood(point.centre, eta, covariance, scale), fit), losses
    )
