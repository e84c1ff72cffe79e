"""The first pass over a Dask table, which checks its rows and draws a sample of them.

Each row gets a random key, and those with the least keys are kept: overall, within each level,
at each predictor's extremes, and for each kind of response. The sample then has the table's levels
and ranges, and the model is specified on it as on any other table.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.errors import InputError, holding_warnings, warn
from cosreg.models.basics.streams import stream_for
from cosreg.models.columns.table import Column, as_numbers
from cosreg.models.data.dask_table import DaskTable
from cosreg.models.data.encoding import learn_columns, part_value
from cosreg.models.families.multinomial import MOST_CLASSES
from cosreg.models.formula.aliases import is_factor_alias
from cosreg.models.formula.bars import GROUPINGS
from cosreg.models.formula.expressions import aliases_in, stateless_parts
from cosreg.models.formula.parsing import Formula
from cosreg.models.likelihood.family import Family
from cosreg.models.likelihood.supports import Ranks, Successes
from cosreg.models.rows import NoRowsError, Reader
from cosreg.samplers.partitioned.text import for_fitting
from cosreg.samplers.runtime.progress import progress_bar
from cosreg.samplers.specification import Specification, Whole, check_options, reader_for, specify

SAMPLE = 50_000
_EACH_LEVEL = 3, 50  # rows: the least and the most, as the sample has room
_EACH_KIND = 3  # rows; more would make a rare kind of response look common
_MOST_OUTCOMES = MOST_CLASSES + 1  # of a response with levels; the family refuses so many
_IN_ONE_PLACE = "needs the rows in one place. {}, or fit table.sample(frac=...).compute()."


class Found(NamedTuple):
    """Of some partitions: their sample, and then their totals."""

    rows: pd.DataFrame
    keys: Array
    values: Array
    """By row: the weight, the kind of response, and the numbers whose extremes are kept."""
    kept: int
    dropped: int
    weight: float


@dataclass(frozen=True)
class Sampler:
    reader: Reader
    family: Family
    strata: list[list[str]]
    """The factors of each term that has any."""
    outcomes: list[str]
    """The response's columns, if its values are levels."""

    def __call__(self, part: pd.DataFrame, number: int) -> Found:
        formula, name = self.reader.formula, self.reader.columns.get("weights")
        counted = len(part) if name is None else int(np.sum(as_numbers(part[name]) != 0))
        try:
            with holding_warnings():  # of dropped rows, which are counted instead
                frame, numbers = self.reader.read(part)
        except NoRowsError:
            return Found(part[:0], np.zeros(0), np.zeros((0, 0)), 0, counted, 0.0)
        columns = learn_columns(formula, frame)
        self._check_cells(frame, columns, numbers)
        parts = [a for a in aliases_in(" ".join(formula.arithmetic)) if not is_factor_alias(a)]
        parts += [part for whole in formula.arithmetic for part in stateless_parts(whole)]
        values = [np.asarray(part_value(each, columns, frame)) for each in dict.fromkeys(parts)]
        values = [v if v.dtype.kind in "fb" and v.ndim else np.zeros(len(frame)) for v in values]
        values.insert(0, _kinds(frame[formula.names_in(formula.response)], numbers))
        seed = int(stream_for("sample").integers(2**32))
        keys = np.random.default_rng([seed, number]).random(len(frame))
        rows, weights = part.iloc[numbers["place"].astype(int) - 1], numbers["weights"]
        totals = len(frame), counted - len(frame), float(weights.sum())
        return self._thin(Found(rows, keys, np.column_stack([weights, *values]), *totals))

    def _check_cells(
        self, frame: pd.DataFrame, columns: dict[str, Column], numbers: dict[str, Array]
    ) -> None:
        """For mistakes that the sample would show only without their partition, or not at all."""
        formula = self.reader.formula
        response = None if self.outcomes else columns.get(formula.response)
        calls = (call for call in _calls(formula) if not call.second)
        smoothed = (columns.get(call.argument) for call in calls if call.argument != call.grouping)
        for column in filter(None, [response, *smoothed]):
            if column.kind == "factor":
                as_numbers(frame[column.name])  # names a cell that is not a number
        if response and response.kind == "number":
            y, row_scale = response.numbers(frame[response.name]), 1 / numbers["trials"]
            self.family.refuse_impossible(response.name, y, row_scale, frame.index)

    def combine(self, one: Found, other: Found) -> Found:
        both = [each for each in (one, other) if each.kept] or [one]
        rows = pd.concat([each.rows for each in both])
        keys, values = (np.concatenate([each[k] for each in both]) for k in (1, 2))
        totals = one.kept + other.kept, one.dropped + other.dropped, one.weight + other.weight
        return self._thin(Found(rows, keys, values, *totals))

    def chances(self, found: Found) -> Array:
        """Each row is kept if its key is no more than this."""
        overall = _limits(found.keys, np.zeros(len(found.keys), np.intp), SAMPLE)
        for names in self.strata:
            level = _levels(found.rows, names)
            each = int(np.clip(SAMPLE // (level.max() + 1), *_EACH_LEVEL))
            overall = np.maximum(overall, _limits(found.keys, level, each))
        kinds, *numbers = found.values.T[1:]
        rare = [(kinds == kind, _EACH_KIND) for kind in pd.unique(kinds)]
        rare += [(v == end, _EACH_LEVEL[1]) for v in numbers for end in (v.min(), v.max())]
        for rows, count in rare:  # at an extreme there are several if the number is a flag
            keys = found.keys[rows]
            limit = np.partition(keys, count - 1)[count - 1] if len(keys) >= count else 1
            overall[rows] = np.maximum(overall[rows], limit)
        return overall

    def _thin(self, found: Found) -> Found:
        if not found.kept:
            return found
        kept = found.keys <= self.chances(found)
        if self.outcomes:
            kept[np.unique(_levels(found.rows, self.outcomes), True)[1][:_MOST_OUTCOMES]] = True
        return Found(found.rows[kept], found.keys[kept], found.values[kept], *found[3:])


def _kinds(response: pd.DataFrame, numbers: dict[str, Array]) -> Array:
    """Zero or not, and how it is censored. A family may refuse a sample that lacks one kind."""
    y = response.select_dtypes("number").to_numpy(float)
    within = (y != numbers["upper"][:, None]).any(axis=1) if "upper" in numbers else 0
    return np.asarray((y == 0).any(axis=1) + 2 * within + 4.0 * numbers.get("censored", 0))


def _levels(rows: pd.DataFrame, names: list[str]) -> Indices:
    groups = rows[names].reset_index(drop=True).groupby(names, sort=False, observed=True)
    return np.asarray(groups.ngroup())


def _limits(keys: Array, level: Indices, count: int) -> Array:
    """For each row, the count-th least key of its level; 1 if the level has fewer rows."""
    ordered, sizes = np.sort(level + keys), np.bincount(level)
    last = np.minimum(np.cumsum(sizes) - sizes + count - 1, len(keys) - 1)
    limits = ordered[last] - np.arange(len(sizes)) + 1e-15 * len(sizes)  # for rounding
    return np.where(sizes >= count, limits, 1)[level]


def _calls(formula: Formula) -> list[Any]:
    return [call for part in (formula, *formula.further.values()) for call in part.calls]


def _with_levels(formula: Formula) -> list[Any]:
    """The calls that give each value of their argument an effect."""
    return [call for call in _calls(formula) if call.function in GROUPINGS]


def _strata(formula: Formula, header: pd.DataFrame) -> list[list[str]]:
    def is_factor(alias: str) -> bool:
        return is_factor_alias(alias) or header[formula.columns[alias]].dtype.kind not in "iufmM"

    terms = [str(term) for part in (formula, *formula.further.values()) for term in part.linear]
    terms += [str(call.options.get("by", "")) for call in _calls(formula)]
    found = [formula.names_in(*filter(is_factor, aliases_in(term))) for term in terms]
    found += [
        formula.names_in(call.argument, call.grouping or "") for call in _with_levels(formula)
    ]
    return [list(names) for names in dict.fromkeys(map(tuple, found)) if names]


def _refuse_obstacles(reader: Reader) -> None:
    for option in reader.given.keys() & {"cluster", "serial"}:
        raise InputError(f"{option} " + _IN_ONE_PLACE.format("Use (1 | group)"))
    if "sampling_weights" in reader.given:
        way_out = "For the estimate alone give them as weights"
        raise InputError("sampling_weights " + _IN_ONE_PLACE.format(way_out))
    for option in reader.given.keys() - reader.columns.keys():
        raise InputError(f"With a Dask table, {option} must be the name of one of its columns.")
    if reader.formula.lags:
        raise InputError("A lag needs the rows in one place. Make it a column, or compute() them.")
    calls = _calls(reader.formula)
    if any(call.options.get("shape", "free") != "free" for call in calls):
        raise InputError("A shape " + _IN_ONE_PLACE.format("Leave it out"))
    if len({call.argument for call in _with_levels(reader.formula)}) > 1:
        way_out = "Make the smaller one a plain factor"
        raise InputError("A second grouping " + _IN_ONE_PLACE.format(way_out))


def survey(
    formula: str, data: Any, options: dict[str, Any], per_row: dict[str, Any], missing: str
) -> Specification:
    """What `specify` is for a table in memory."""
    table, family = DaskTable(data), check_options(options, per_row)[0]
    reader = reader_for(formula, list(table.header), family, options, per_row, missing)
    _refuse_obstacles(reader)
    if not family.believed and reader.given.keys() & {"censored", "event", "entry"}:
        raise InputError("A censored quantile " + _IN_ONE_PLACE.format('Use family="cox"'))
    parsed = reader.formula
    table = table.keep([*parsed.columns.values(), *reader.columns.values()])
    table = for_fitting(table, [n for a, n in parsed.columns.items() if not is_factor_alias(a)])
    binary = isinstance(family.support, Successes) and "trials" not in reader.given
    outcomes = (
        parsed.names_in(parsed.response) if binary or isinstance(family.support, Ranks) else []
    )
    sampler = Sampler(reader, family, _strata(parsed, table.header), outcomes)
    with progress_bar(True, "Surveying the table"):
        found = table.reduce(sampler, sampler.combine)
    if not found or not found.kept:
        raise InputError("The Dask table has no rows that are complete and have a weight.")
    if found.dropped:
        warn(f"Dropped {found.dropped:,} of {found.kept + found.dropped:,} rows as incomplete.")
    chances = sampler.chances(found)
    expansion = np.where(found.keys <= chances, 1 / chances, 1)
    if (sampled := expansion > 1).any():  # so that the weights add up to the table's
        weights = found.values[:, 0] * expansion
        expansion[sampled] *= (found.weight - weights[~sampled].sum()) / weights[sampled].sum()
    subtracted = {name: 0 for name in parsed.mentioned if name not in found.rows}
    # Partitions whose categories differ have lost that type on the way.
    categories = {
        name: "category" for name, dtype in table.header.dtypes.items() if dtype == "category"
    }
    sample = found.rows.astype(categories).assign(**subtracted)
    specification = specify(formula, sample, options, per_row, missing)
    options = specification.options | {"table_rows": found.kept}
    return replace(specification, options=options, whole=Whole(table, reader, expansion))
