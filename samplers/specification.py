"""A formula, a table and options, checked and turned into the one regression that they fix."""

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.assembly import assemble
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import (
    InputError,
    check_choice,
    check_positive,
    check_switch,
    holding_warnings,
)
from cosreg.models.columns.frames import as_frame
from cosreg.models.data.dask_table import DaskTable
from cosreg.models.data.design import Design
from cosreg.models.data.history import History
from cosreg.models.data.neighbours import read_neighbours
from cosreg.models.data.per_row import SIDES, read_precisions
from cosreg.models.dependence import OPTIONS, Dependence
from cosreg.models.families import choose_family
from cosreg.models.families.quantile import Quantile
from cosreg.models.formula.parsing import parse_formula, with_further, with_terms
from cosreg.models.likelihood.family import Family
from cosreg.models.limits import entries_of, read_marks, widths_of
from cosreg.models.priors.given import NormalGamma, Priors
from cosreg.models.regression import Regression
from cosreg.models.response import censoring_direction, response_transform
from cosreg.models.rows import Reader
from cosreg.models.terms import BUILDERS
from cosreg.models.terms.smooth import FLEXIBLE_GAMMA_RATE, MARGIN_GAMMA_RATE, Smooth
from cosreg.samplers.calibration.noise import Noise, fit_noise
from cosreg.samplers.calibration.redistribution import Ladder, check_groups, redistribute
from cosreg.samplers.calibration.scale import calibrate
from cosreg.samplers.interactions.search import find_interactions

FURTHER = ("spread", "skew", "zero", "one")
"""The options that are right-hand sides."""
_OF_ANY_FAMILY = (
    "family priors weights counted falling select neighbours interactions searched found"
)


@dataclass(frozen=True, eq=False)
class Whole:
    """A Dask table, of which a specification holds a sample."""

    table: DaskTable | None
    """None in a copy."""
    reader: Reader
    expansion: Array
    """How many of its rows each of the sample's stands for."""


@dataclass(frozen=True, eq=False)
class Specification:
    design: Design
    frame: pd.DataFrame
    """The fitted rows of the formula's columns."""
    options: dict[str, Any]
    """`Model`'s family, its options and the priors, as they were given."""
    scale: str | float
    """Is "calibrated", "estimated" or a number."""
    row_columns: dict[str, str]
    """For an option such as precisions, the column that gives it."""
    assembled: Regression
    """The regression before its scale is set."""
    learnt: dict[str, Any] = field(default_factory=dict)
    """What was costly to learn from these rows, and serves every level."""
    whole: Whole | None = None

    @property
    def table_rows(self) -> int | None:
        """If `frame` is only a sample: how many rows the table has."""
        return self.options.get("table_rows")

    @property
    def table(self) -> DaskTable | None:
        return self.whole.table if self.whole else None

    @cached_property
    def regression(self) -> Regression:
        regression = self.assembled
        if self.scale == "estimated" or regression.scale_prior is None:  # or set, and then saved
            return regression
        scale = None if isinstance(self.scale, str) else self.scale
        plain = regression.without_offset()
        if regression.is_marked:
            ladder = self.learnt.setdefault("ladder", Ladder(plain, self.noise))
            found = redistribute(plain, ladder, scale)
        elif scale is None:
            found = calibrate(plain, self.noise)
        else:
            return replace(regression, scale_prior=None, row_scale=np.full_like(plain.y, scale))
        if plain is regression:
            return found  # itself, since its pilot is kept for the chains
        y, entry = regression.y, regression.entry
        return replace(found, y=y, entry=entry, predictors=regression.predictors)

    @property
    def noise(self) -> Noise:
        if "noise" not in self.learnt:
            plain = replace(self.assembled.without_offset(), censored=None, entry=None)
            self.learnt["noise"] = fit_noise(plain)
        noise: Noise = self.learnt["noise"]
        return noise

    @property
    def censoring_sign(self) -> int:
        """What turns a table's sides into the response's. Early saved fits did not turn them."""
        return -1 if self.options.get("falling") else 1

    def marks_of(self, table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Array]]:
        """New rows' censoring, and the table with the limits that go with it."""
        regression, named = self.assembled, self.row_columns.keys()
        if regression.censored is not None and not named & {"censored", "event"}:
            raise InputError("For new rows, give censored or event to Model as a column's name.")
        if regression.entry is not None and "entry" not in named:
            raise InputError("For new rows, give entry to Model as a column's name.")
        support = regression.family.support
        return read_marks(table, self.design, support, self.row_columns, self.censoring_sign)

    def on_rows(self, rows: Any, weights: Array | None = None) -> "Specification":
        """The same formula and options on some of the rows, perhaps with other `weights`."""
        self.require_rows("Fitting a part of the rows")
        regression, formula = self.assembled, self.design.formula
        per_row: dict[str, Any] = {
            "weights": regression.weights[rows] if weights is None else weights
        }
        if regression.family.scale.power == 2 and (regression.row_scale != 1).any():
            per_row["precisions"] = 1 / regression.row_scale[rows]
        if self.options.get("counted"):
            per_row["trials"] = np.rint(1 / regression.row_scale[rows])
        per_row |= regression.dependence.given(rows) if regression.dependence else {}
        if "sampling_weights" in per_row:
            per_row["weights"] = np.round(per_row["weights"] / per_row["sampling_weights"], 12)
        if regression.censored is not None:
            sides = censoring_direction(self.design, self.frame) * regression.censored[rows]
            per_row["censored"] = np.array(list(SIDES))[1 + sides.astype(int)]
        if regression.entry is not None:
            entry = self._in_column_units(regression.entry[rows])
            own = self.frame[formula.names_in(formula.response)[0]].to_numpy(float)[rows]
            per_row["entry"] = np.clip(entry, -1e300, own)  # which rounding may have passed
        if regression.widths is not None:
            far = regression.y + regression.marks["censored"] * regression.widths
            far = self._in_column_units(far[rows])
            far = np.rint(far) if regression.family.support.discrete else far
            per_row["censored"] = np.where(regression.widths[rows], "interval", per_row["censored"])
            per_row["upper"] = far
        frame = self.frame[rows].reindex(
            columns=list(dict.fromkeys([*formula.mentioned, *formula.lags]))
        )
        text = self.options.get("searched", formula.text)  # any search is made again
        return specify(text, frame, self.options, per_row, reserved=formula.reserved)

    def _in_column_units(self, values: Array) -> Array:
        if self.design.formula.response in self.design.formula.columns:
            return values
        transform = response_transform(self.design, self.frame)
        assert transform
        return np.where(np.isfinite(values), transform.inverse(values), values)

    def at_level(self, level: float) -> "Specification":
        """The same quantile model at another level."""
        family = Quantile(level)
        family.check_level(self.assembled.weights)
        options = self.options | {"quantile": level}
        assembled = _with_flexibility(replace(self.assembled, family=family), options)
        return replace(self, options=options, assembled=assembled)

    def require_rows(self, request: str) -> None:
        if self.table_rows:
            raise InputError(
                f"{request} needs the rows in one place, and this model keeps only a sample of its "
                "Dask table. Fit table.sample(frac=...).compute() for that; to compare models, "
                "predict a held-out table."
            )

    def require_independence(self, request: str, way_out: str) -> None:
        self.require_rows(f"The {request}" if request != "loo" else request)
        if dependence := self.assembled.dependence:
            raise InputError(
                f"With {dependence.options} there is no likelihood, so no {request}. {way_out}"
            )

    def row_scale(self, data: Any) -> Array:
        """What multiplies the scale at these rows, for new observations."""
        if self.scale == "calibrated":
            raise InputError(
                "A calibrated quantile fit describes one quantile, not the noise. For the range of "
                "a new observation, use fit_quantiles with levels such as [0.05, 0.95]."
            )
        if data is None:
            return self.regression.row_scale
        if self.options.get("counted") and "trials" not in self.row_columns:
            raise InputError("For new rows' counts, give trials to Model as a column's name.")
        return (1.0 if isinstance(self.scale, str) else self.scale) / read_precisions(
            self.row_columns, as_frame(data)
        )


def specify(
    formula: str,
    data: Any,
    options: dict[str, Any],
    per_row: dict[str, Any],
    missing: str = "raise",
    reserved: tuple[str, ...] = (),
) -> Specification:
    """`per_row` holds the options that are a column's name or an array."""
    if isinstance(data, str) and not isinstance(formula, str):
        raise InputError("The formula comes first, and then the data.")
    family, scale, priors, select = check_options(options, per_row)
    table = as_frame(data)
    reader = reader_for(formula, list(table.columns), family, options, per_row, missing, reserved)
    history = History.learn(reader.formula.lags.values(), table)
    frame, numbers = replace(reader, history=history).read(table)
    design = Design(reader.formula, frame, None, weights := numbers["weights"], history)
    row_scale = 1 / (numbers["precisions"] * numbers["trials"])
    sides = numbers.get("censored")
    if sides is not None and censoring_direction(design, frame) < 0:
        sides, options = 0 - sides, options | {"falling": True}
    widths = widths_of(design, frame, numbers["upper"]) if "upper" in numbers else None
    if sides is not None and sides.all() and not np.any(0 if widths is None else widths):
        _check_limits(sides, design.evaluate(design.formula.response, frame))
    if neighbours := read_neighbours(options.get("neighbours"), design):
        options = options | {"neighbours": neighbours}
    entry = None
    if "entry" in numbers:
        design.require_numbers(design.formula.response, frame)
        entry = entries_of(design, frame, family.support, numbers["entry"])
    given = frame, weights, family, priors, row_scale, sides, select, widths, neighbours, entry
    dependence = Dependence.of(numbers)
    regression = replace(assemble(design, *given), dependence=dependence)
    check_groups(regression)
    if check_switch("interactions", options.get("interactions", False)):
        found = find_interactions(design, frame, regression)
        options = options | {"searched": design.formula.text, "found": tuple(found)}
        if found:
            with holding_warnings():  # they have been given
                design = Design(with_terms(design.formula, found), frame, None, weights, history)
                regression = replace(assemble(design, *given), dependence=dependence)
    _check_sandwich(regression)
    options = options | {"priors": priors} | ({"counted": True} if "trials" in reader.given else {})
    regression = _with_flexibility(regression, options)
    return Specification(design, frame, options, scale, reader.columns, regression)


def _with_flexibility(regression: Regression, options: dict[str, Any]) -> Regression:
    """At an outer level a smooth shrinks to its line less readily.

    Few rows' worth of data then hide a real bend, and the band around a line would miss it.
    """
    if options.get("select") or getattr(options["priors"], "gamma_rate", None):
        return regression
    level = regression.family.constant if isinstance(regression.family, Quantile) else 0.5
    rate = min(MARGIN_GAMMA_RATE / (4 * level * (1 - level)) ** 1.5, FLEXIBLE_GAMMA_RATE)
    return regression.with_terms(
        lambda t: replace(t, gamma_rate=rate) if type(t) is Smooth and t.margin else t
    )


def check_options(
    options: dict[str, Any], per_row: dict[str, Any]
) -> tuple[Family, str | float, Priors | NormalGamma, bool]:
    """The family, the scale, the priors and `select`, for which no data is needed."""
    family = choose_family(
        options["family"],
        {
            k: v
            for k, v in (options | per_row).items()
            if k not in (*_OF_ANY_FAMILY.split(), *OPTIONS)
        },
    )
    scale = "estimated" if family.believed else _check_scale(options["scale"])
    if scale != "estimated" and options.get("spread") is not None:
        raise InputError(
            "spread is a model of the scale, which cannot also be fixed or calibrated; a "
            'calibrated one follows the noise already. Leave spread out, or give scale="estimated".'
        )
    marked = any(per_row.get(option) is not None for option in ("censored", "event", "entry"))
    if marked and scale == "estimated" and not family.believed:
        raise InputError(
            "An estimated scale is the mean pinball loss, which censoring or delayed entry hides. "
            "Leave scale and spread out."
        )
    priors = _check_priors(options["priors"], scale)
    return family, scale, priors, check_switch("select", options.get("select", False))


def reader_for(
    formula: str,
    columns: list[str],
    family: Family,
    options: dict[str, Any],
    per_row: dict[str, Any],
    missing: str,
    reserved: tuple[str, ...] = (),
) -> Reader:
    given = {option: values for option, values in per_row.items() if values is not None}
    # A dot leaves out the columns that options name, except time, which is often a predictor.
    reserved += tuple(v for option, v in given.items() if isinstance(v, str) and option != "serial")
    further = {name: options[name] for name in FURTHER if options.get(name) is not None}
    further = dict.fromkeys(family.further, "1") | further
    parsed = with_further(parse_formula(formula, columns, BUILDERS, reserved), further, columns)
    return Reader(parsed, family.support, given, missing)


def specification_of(model: Any, refusal: str = "This needs a cosreg.Model.") -> Specification:
    """What a `cosreg.Model` stands for. The lower layers take one, and may not import its class."""
    if not hasattr(model, "__specification__"):
        raise InputError(refusal)
    specification: Specification = model.__specification__()
    return specification


def _check_limits(sides: Array, limits: Array) -> None:
    """For rows that are all censored. Limits that vary, and have rows on both sides, suffice."""
    if not (np.ptp(sides) and np.ptp(limits)):
        how = "at the same limit" if np.ptp(sides) else "on the same side"
        raise InputError(
            f"Every row is censored {how}: no value or event was seen, so the data cannot tell "
            "the distribution."
        )


def _check_sandwich(regression: Regression) -> None:
    obstacle = None
    if not regression.linear_or_shaped:
        obstacle = "the sandwich needs terms that are linear in their coefficients, or shapes"
    if len(regression.predictors) > 1 and not regression.family.believed:
        obstacle = (
            "the sandwich needs the noise's own density at the quantile, and spread describes only "
            "the pinball loss. Leave spread and scale out; a calibrated scale follows the noise"
        )
    if obstacle and regression.dependence:
        raise InputError(f"{regression.dependence.options} cannot be used here: {obstacle}.")


def _check_scale(scale: str | float) -> str | float:
    if isinstance(scale, str):
        return check_choice("scale", scale, ("calibrated", "estimated"))
    return check_positive("scale", scale)


def _check_priors(given: object, scale: str | float) -> Priors | NormalGamma:
    priors = Priors() if given is None else given
    if not isinstance(priors, Priors | NormalGamma):
        raise InputError(f"priors must be a Priors or a NormalGamma, not {type(priors).__name__}.")
    if isinstance(priors, Priors) and priors.sigma and scale != "estimated":
        raise InputError('A prior for sigma needs scale="estimated".')
    return copy.deepcopy(priors)
