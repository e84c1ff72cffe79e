"""New rows: checking them, and summarising draws at them in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cosreg.models.arrays import Array, Indices
from cosreg.models.assembly import predictors_for
from cosreg.models.design import Design, Predictors, undefined
from cosreg.models.errors import InputError, check_choice, warn
from cosreg.models.regression import Regression
from cosreg.models.table import as_frame, describe_unusable, select, unusable

_CHUNK_VALUES = 2_000_000


@dataclass(frozen=True)
class NewRows:
    index: pd.Index
    complete: Indices
    """The positions of the rows that `predictors` holds; the others get NaN."""
    predictors: Predictors

    @classmethod
    def of(cls, predictors: Predictors) -> "NewRows":
        return cls(pd.RangeIndex(len(predictors)), np.arange(len(predictors)), predictors)

    def chunks(self, draws: int) -> Iterator[tuple[Indices, Predictors]]:
        step = max(1, _CHUNK_VALUES // draws)
        for start in range(0, len(self.complete), step):
            rows = slice(start, start + step)
            yield self.complete[rows], self.predictors.take(rows)

    def table(self, bands: Array) -> pd.DataFrame:
        """The complete rows' estimates and intervals, on the index of all rows."""
        result = np.full((len(self.index), 3), np.nan)
        result[self.complete] = bands
        return pd.DataFrame(result, self.index, ["estimate", "lower", "upper"])


def summarise(values: Array, prob: float) -> Array:
    """Each row's mean and central interval. Sorts in place, which is faster than np.quantile."""
    mean = values.mean(axis=1)
    values.sort(axis=1)
    place = (values.shape[1] - 1) * np.array([1 - prob, 1 + prob]) / 2
    below, above = values[:, np.floor(place).astype(int)], values[:, np.ceil(place).astype(int)]
    return np.column_stack([mean, below + (above - below) * (place % 1)])


def new_rows(design: Design, regression: Regression, data: object, extrapolate: str) -> NewRows:
    check_choice("extrapolate", extrapolate, ("warn", "raise", "allow"))
    frame = select(as_frame(data), [column.name for column in design.predictor_columns])
    flags = unusable(frame)
    complete = np.flatnonzero(~flags.any(axis=1).to_numpy(dtype=bool))
    if len(complete) < len(frame):
        warn(f"{describe_unusable(flags)} Those rows' predictions are NaN.")
    if len(complete):
        formula = design.formula
        flags = undefined(
            formula, formula.predictor_expressions, frame.iloc[complete], design.columns
        )
        if flags.any(axis=None):
            warn(f"{describe_unusable(flags)} Those rows' predictions are NaN.")
            complete = complete[~flags.any(axis=1).to_numpy()]
    if not len(complete):
        return NewRows(frame.index, complete, regression.predictors.take(complete))
    predictors = predictors_for(design, frame.iloc[complete], regression.terms, regression.labels)
    outside = dict.fromkeys(filter(None, (t.outside(predictors.inputs) for t in regression.terms)))
    if outside and extrapolate == "raise":
        raise InputError(f'{"; ".join(outside)}. Pass extrapolate="allow" to continue the curve.')
    if outside and extrapolate == "warn":
        warn(
            f"{'; '.join(outside)}. The curve is continued along a straight line, which the data "
            'cannot vouch for. Pass extrapolate="allow" to accept that.'
        )
    return NewRows(frame.index, complete, predictors)
