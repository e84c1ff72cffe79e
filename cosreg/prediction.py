"""New rows: checking them, and summarising draws at them in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cosreg.models.arrays import Array, Indices
from cosreg.models.assembly import predictors_for
from cosreg.models.design import Design, Predictors, undefined
from cosreg.models.errors import InputError, check_choice, listing, warn
from cosreg.models.regression import Regression
from cosreg.models.table import as_frame, describe_unusable, select, unusable
from cosreg.models.terms.group import Group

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
    new, fitted = predictors.inputs, regression.predictors.inputs
    outside = dict.fromkeys(filter(None, (term.outside(new, fitted) for term in regression.terms)))
    if outside and extrapolate == "raise":
        raise InputError(f'{"; ".join(outside)}. Pass extrapolate="allow" to continue the curve.')
    if outside and extrapolate == "warn":
        warn(
            f"{'; '.join(outside)}. The curve is continued there, which the data cannot vouch "
            'for. Pass extrapolate="allow" to accept that.'
        )
    if extrapolate != "allow":
        _warn_of_new_groups(design, regression, frame.iloc[complete], new)
    return NewRows(frame.index, complete, predictors)


def _warn_of_new_groups(
    design: Design, regression: Regression, frame: pd.DataFrame, inputs: dict[str, Array]
) -> None:
    for term in regression.terms:
        if isinstance(term, Group) and (unseen := term.unseen(inputs)).any():
            name = design.columns[term.input].name
            warn(
                f"{unseen.sum()} of {len(frame)} rows have a group in {name!r} that was not seen "
                f"in fitting: {listing(frame[name][unseen].unique())}. They are predicted as new "
                'groups from the same population. Check the spelling, or pass extrapolate="allow".'
            )
