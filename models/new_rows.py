"""New rows: checking them, and walking through them in bounded memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from cosreg.models.assembly import covariates_for
from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.errors import InputError, check_choice, holding_warnings, listing, warn
from cosreg.models.columns.frames import as_frame
from cosreg.models.columns.table import describe_unusable, select, unusable
from cosreg.models.data.covariates import Covariates
from cosreg.models.data.design import Design
from cosreg.models.data.encoding import undefined
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.models.terms.random_effects import groupings_of

_CHUNK_VALUES = 2_000_000


@dataclass(frozen=True)
class NewRows:
    index: pd.Index
    complete: Indices
    """The positions of the rows that `predictors` holds; the others get NaN."""
    covariates: Covariates

    @classmethod
    def of(cls, covariates: Covariates) -> "NewRows":
        return cls(pd.RangeIndex(len(covariates)), np.arange(len(covariates)), covariates)

    def chunks(self, draws: int) -> Iterator[tuple[Indices, Covariates]]:
        step = max(1, _CHUNK_VALUES // draws)
        for start in range(0, len(self.complete), step):
            rows = slice(start, start + step)
            yield self.complete[rows], self.covariates.take(rows)

    def table(self, bands: Array) -> pd.DataFrame:
        """The complete rows' estimates and intervals, on the index of all rows."""
        result = np.full((len(self.index), 3), np.nan)
        result[self.complete] = bands
        return pd.DataFrame(result, self.index, ["estimate", "lower", "upper"])


def new_rows(
    design: Design,
    regression: Regression,
    data: object,
    extrapolate: str,
    kept: dict[str, Array] | None = None,
) -> NewRows:
    """`kept` is from `kept_groups`, and overrides the groups that the columns would give."""
    check_choice("extrapolate", extrapolate, ("warn", "raise", "allow"))
    table = design.with_lags(as_frame(data))
    names = [*(column.name for column in design.predictor_columns), *design.distributed]
    if (lacking := [name for name in names if name not in table]) and set(table) < set(names):
        raise InputError(
            f"The data has no column {listing(lacking)}, which the model uses. Add it."
        )
    frame, formula, complete = select(table, names), design.formula, np.arange(len(table))
    not_finite = partial(undefined, formula, formula.predictor_expressions, columns=design.columns)
    for check in unusable, not_finite:
        if len(complete) and (flags := check(frame.iloc[complete])).any(axis=None):
            warn(f"{describe_unusable(flags)} Those rows' predictions are NaN.")
            complete = complete[~flags.any(axis=1).to_numpy()]
    if not len(complete):
        return NewRows(frame.index, complete, regression.covariates.take(complete))
    covariates = covariates_for(design, frame.iloc[complete], regression.predictors)
    covariates.inputs.update({name: own[complete] for name, own in (kept or {}).items()})
    new, fitted = covariates.inputs, regression.covariates.inputs
    check_reach(design, regression.terms, frame.iloc[complete], new, fitted, extrapolate)
    return NewRows(frame.index, complete, covariates)


def nested_in(design: Design, regression: Regression, name: str) -> list[str]:
    """The groupings whose labels mean something only within one value of this column.

    In (1 | arm:site), site 3 of one arm is not site 3 of another. Beside (1 | site), it is.
    """
    names_in = design.formula.names_in
    groupings = {grouping: names_in(grouping) for grouping in groupings_of(regression.terms)}
    crossed = {other for names in groupings.values() if name not in names for other in names}
    return [
        grouping
        for grouping, names in groupings.items()
        if name in names and any(map(design.takes_new_levels, set(names) - crossed - {name}))
    ]


def kept_groups(
    design: Design, regression: Regression, name: str, table: pd.DataFrame
) -> dict[str, Array]:
    """The groups that these rows stay in when the column is set to another value."""
    return {each: design.evaluate(each, table) for each in nested_in(design, regression, name)}


def read_responses(
    regression: Regression, design: Design, fitted: pd.DataFrame, new: pd.DataFrame
) -> Array:
    """The new rows' y. It is read beside the fitted values, so that the family reads both alike."""
    response = design.formula.response
    column = design.column_of(response)
    values = np.concatenate([design.evaluate(response, own) for own in (fitted, new)])
    with holding_warnings():
        _, both = regression.family.read_response(column, values, np.ones(len(values)))
    # Another processor may round a saved fit's log(y) differently.
    if not np.allclose(both[: len(fitted)], regression.y, rtol=1e-12, atol=1e-12):
        raise InputError(f"{column.name!r} has values that were not fitted; leave it out.")
    return both[len(fitted) :]


def check_reach(
    design: Design,
    terms: Sequence[Term],
    frame: pd.DataFrame,
    new: dict[str, Array],
    fitted: dict[str, Array],
    extrapolate: str,
) -> None:
    """Object, as `extrapolate` says, to rows beyond the fitted ranges and to new groups."""
    outside = dict.fromkeys(filter(None, (term.outside(new, fitted) for term in terms)))
    outside |= dict.fromkeys(design.outside(frame))
    if outside and extrapolate == "raise":
        raise InputError(f'{"; ".join(outside)}. Pass extrapolate="allow" to continue the curve.')
    if outside and extrapolate == "warn":
        warn(
            f"{'; '.join(outside)}. The curve is continued there, which the data cannot vouch "
            'for. Pass extrapolate="allow" to accept that.'
        )
    if extrapolate != "allow":
        _warn_of_new_groups(design, terms, frame, new)


def _warn_of_new_groups(
    design: Design, terms: Sequence[Term], frame: pd.DataFrame, inputs: dict[str, Array]
) -> None:
    for grouping, term in groupings_of(terms).items():
        if (unseen := term.unseen(inputs)).any():
            name, labels = design.grouping(grouping).name, design.group_labels(grouping, frame)
            warn(
                f"{unseen.sum()} of {len(frame)} rows have a group in {name!r} that was not seen "
                f"in fitting: {listing(labels[unseen].unique())}. They are predicted as new "
                "groups from the same population, and a centile is then a typical group's. Check "
                'the spelling, or pass extrapolate="allow". For centiles over all groups, give '
                'predict groups="population".'
            )
