"""A formula, a table and options, checked and turned into the one regression that they fix."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.arrays import Array
from cosreg.models.assembly import assemble
from cosreg.models.data.design import Design
from cosreg.models.data.formula import parse_formula, with_further
from cosreg.models.data.frames import as_frame
from cosreg.models.data.per_row import SIDES, read_precisions
from cosreg.models.data.rows import usable_rows
from cosreg.models.dependence import Dependence
from cosreg.models.errors import InputError, check_choice, check_positive
from cosreg.models.families import choose_family
from cosreg.models.families.quantile import Quantile
from cosreg.models.priors import NormalGamma, Priors
from cosreg.models.regression import Regression
from cosreg.models.terms import BUILDERS
from cosreg.samplers.calibration.noise import Noise, fit_noise
from cosreg.samplers.calibration.scale import calibrate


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

    @cached_property
    def regression(self) -> Regression:
        regression = self.assembled
        if self.scale == "estimated" or regression.scale_prior is None:  # or set, and then saved
            return regression
        if self.scale == "calibrated":
            found = calibrate(regression.without_offset(), self.noise)
            return replace(found, y=regression.y, predictors=regression.predictors)
        row_scale = np.full_like(regression.y, self.scale)
        return replace(regression, scale_prior=None, row_scale=row_scale)

    @property
    def noise(self) -> Noise:
        if "noise" not in self.learnt:
            self.learnt["noise"] = fit_noise(self.assembled.without_offset())
        noise: Noise = self.learnt["noise"]
        return noise

    def on_rows(self, rows: Any) -> "Specification":
        """The same formula and options on some of the rows."""
        regression, formula = self.assembled, self.design.formula
        per_row: dict[str, Any] = {"weights": regression.weights[rows]}
        if "precisions" in regression.family.options:
            per_row["precisions"] = 1 / regression.row_scale[rows]
        if self.options.get("counted"):
            per_row["trials"] = np.rint(1 / regression.row_scale[rows])
        per_row |= regression.dependence.given(rows) if regression.dependence else {}
        if regression.censored is not None:
            per_row["censored"] = np.array(list(SIDES))[1 + regression.censored[rows].astype(int)]
        frame = self.frame[rows].reindex(columns=list(formula.mentioned))
        return specify(formula.text, frame, self.options, per_row, reserved=formula.reserved)

    def at_level(self, level: float) -> "Specification":
        """The same quantile model at another level."""
        family = Quantile(level)
        family.check_level(self.assembled.weights)
        options = self.options | {"quantile": level}
        return replace(self, options=options, assembled=replace(self.assembled, family=family))

    def require_independence(self, request: str, way_out: str) -> None:
        if self.assembled.dependence:
            raise InputError(
                f"With cluster or serial there is no likelihood, so no {request}. {way_out}"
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
    given = {option: values for option, values in per_row.items() if values is not None}
    columns = {option: name for option, name in given.items() if isinstance(name, str)}
    dependent = given.keys() & {"cluster", "serial"}
    of_any_family = "family", "priors", "weights", "counted", *dependent
    family = choose_family(
        options["family"], {k: v for k, v in (options | given).items() if k not in of_any_family}
    )
    scale = _check_scale(options["scale"]) if "scale" in family.options else "estimated"
    priors = _check_priors(options["priors"], scale)

    table = as_frame(data)
    # A dot leaves out the columns that options name, except time, which is often a predictor.
    reserved += tuple(name for option, name in columns.items() if option != "serial")
    parsed = parse_formula(formula, list(table.columns), BUILDERS, reserved)
    further = {
        name: "1" if options.get(name) is None else options[name] for name in family.further(1)
    }
    parsed = with_further(parsed, further, list(table.columns), BUILDERS)
    if dependent and family.stacked:
        raise InputError(
            "cluster and serial cannot yet go with spread, censored or shash. Use (1 | group)."
        )
    ones = dict.fromkeys(["weights", "precisions", "trials"])
    frame, numbers = usable_rows(table, parsed, ones | given, missing)
    if "censored" in given and numbers["censored"].all():
        raise InputError("Every row is censored, so the data cannot tell the noise's spread.")
    design = Design(parsed, frame)
    row_scale = 1 / (numbers["precisions"] * numbers["trials"])
    regression = replace(
        assemble(design, frame, numbers["weights"], family, priors, row_scale),
        dependence=Dependence.of(numbers),
        censored=numbers.get("censored"),
    )
    options = options | {"priors": priors} | ({"counted": True} if "trials" in given else {})
    return Specification(design, frame, options, scale, columns, regression)


def specification_of(model: Any, refusal: str) -> Specification:
    """What a `cosreg.Model` stands for. The lower layers take one, and may not import its class."""
    if not hasattr(model, "__specification__"):
        raise InputError(refusal)
    specification: Specification = model.__specification__()
    return specification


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
    return priors
