"""Assembling a regression from a design, a table and priors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cosreg.models.arrays import Array
from cosreg.models.data.covariates import Covariates
from cosreg.models.data.design import Design
from cosreg.models.errors import InputError, listing, warn
from cosreg.models.families.base import Family
from cosreg.models.predictor import Predictor
from cosreg.models.priors import NormalGamma, Priors, StandardisedBeta, beta_prior
from cosreg.models.regression import Regression
from cosreg.models.terms import BUILDERS
from cosreg.models.terms.base import Setting, Term
from cosreg.models.terms.offset import OFFSET
from cosreg.models.triangle import unit_triangle


def assemble(
    design: Design,
    frame: pd.DataFrame,
    weights: Array,
    family: Family,
    priors: Priors | NormalGamma,
    row_scale: Array,
) -> Regression:
    """The regression with an estimated scale, and defaults wherever `priors` is silent."""
    name = design.formula.spell(design.formula.response)
    family.check_column(design, frame)
    column = design.column_of(design.formula.response)
    family, y = family.read_response(
        column, design.evaluate(design.formula.response, frame), weights
    )
    family.refuse_impossible(name, y, row_scale, frame.index)
    inputs = design.inputs(frame)
    offset = sum((inputs[own] for own in _offsets(design)), np.zeros(len(y)))
    centre, unit = family.typical(y, weights, offset, row_scale)
    if isinstance(priors, Priors) and priors.sigma and not family.default_scale_prior(1, 2):
        raise InputError("This model has no scale, so leave out the prior for sigma.")
    conjugate = priors if isinstance(priors, NormalGamma) else None
    if isinstance(priors, NormalGamma):
        if family.scale.power != 2 or family.stacked:
            raise InputError(
                "NormalGamma is a prior for the gaussian and student families only, "
                "without spread or censored."
            )
        priors = Priors(sigma=(priors.d / 2, priors.eta / 2))

    setting = Setting(design, frame, inputs, weights, priors, unit, family.scale.of_theta)
    predictor, covariates = assemble_predictor(setting)
    labels = list(predictor.labels)
    if weights.sum() < 5 * (len(labels) + len(predictor.terms)) and weights.sum() < 30:
        warn(f"With only {weights.sum():g} rows, the priors decide much of this fit.")

    spare_rows = weights.sum() - len(labels)
    if spare_rows < 2 and weights.sum() >= 30:
        warn(f"With {len(labels)} linear columns, too few rows are left to measure the noise.")
    regression = Regression(
        family=family,
        response=name,
        y=y,
        weights=weights,
        covariates=covariates,
        predictors=(predictor,),
        beta_prior=beta_prior(
            covariates.linear,
            labels,
            weights,
            conjugate or priors,
            centre=centre,
            sd=family.beta_sd * unit,
            scaled=family.scale.of_beta or conjugate is not None,
        ),
        scale_prior=priors.sigma or family.default_scale_prior(unit, spare_rows),
        row_scale=row_scale,
    )
    for parameter, typical in family.further(unit).items():
        own = Setting(
            design.further[parameter], frame, inputs, weights, Priors(), typical.unit, False
        )
        regression = _with_predictor(regression, parameter, own, typical.centre)
    return regression


def _with_predictor(
    regression: Regression, parameter: str, setting: Setting, centre: float
) -> Regression:
    from scipy.linalg import block_diag

    predictor, covariates = assemble_predictor(setting)
    terms = tuple(
        replace(t.renamed(lambda name: f"{parameter}_{name}"), label=f"{parameter}: {t.label}")
        for t in predictor.terms
    )
    predictor = replace(predictor, terms=terms, parameter=parameter, first=len(regression.labels))
    centre -= float(np.average(predictor.offset(covariates), weights=setting.weights))
    given = covariates.linear, list(predictor.labels), setting.weights, Priors()
    old = regression.beta_prior
    own = beta_prior(*given, centre=centre, sd=10 * setting.unit, scaled=False)
    root = block_diag(old.root, own.root)
    return replace(
        regression,
        predictors=(*regression.predictors, predictor),
        covariates=Covariates(
            np.hstack([regression.covariates.linear, covariates.linear]), setting.inputs
        ),
        beta_prior=StandardisedBeta(np.r_[old.shift, own.shift], root, np.r_[old.mean, own.mean]),
    )


def assemble_predictor(setting: Setting) -> tuple[Predictor, Covariates]:
    """The formula's right-hand side, and its columns at the fitted rows."""
    design, inputs = setting.design, setting.inputs
    terms = [
        term for call in design.formula.calls for term in BUILDERS[call.function](call, setting)
    ]
    _check_terms(terms, setting.priors)
    _check_bases(terms, inputs)
    labels, linear = _linear_columns(design, setting.frame, terms, inputs)
    predictor = Predictor(tuple(labels), tuple(terms), offsets=_offsets(design))
    return predictor, Covariates(linear, inputs)


def _offsets(design: Design) -> tuple[str, ...]:
    return tuple(call.argument for call in design.formula.calls if call.function == OFFSET)


def covariates_for(
    design: Design, frame: pd.DataFrame, predictors: Sequence[Predictor]
) -> Covariates:
    """The predictors of any complete rows, with the linear columns that were fitted."""
    inputs = design.inputs(frame)
    parts = [
        _fitted_columns(design.further.get(own.parameter, design), frame, own, inputs)
        for own in predictors
    ]
    return Covariates(np.column_stack([column for part in parts for column in part]), inputs)


def _fitted_columns(
    design: Design, frame: pd.DataFrame, predictor: Predictor, inputs: dict[str, Array]
) -> list[Array]:
    lines, labels = _lines(predictor.terms, inputs), predictor.labels
    linear, fitted = design.linear(frame), list(labels[: len(design.labels)])
    # Early files lack the table's order of columns, on which the order of a dot's terms depends.
    if fitted != design.labels and sorted(fitted) == sorted(set(design.labels)):
        linear = linear[:, [design.labels.index(label) for label in fitted]]
    return [linear, *(lines[label] for label in labels[len(design.labels) :])]


def _lines(terms: Sequence[Term], inputs: dict[str, Array]) -> dict[str, Array]:
    return {label: column for term in terms for label, column in term.lines(inputs).items()}


def _check_terms(terms: list[Term], priors: Priors) -> None:
    names = [term.name for term in terms]
    for term in terms:
        if names.count(term.name) > 1:
            raise InputError(f"The formula has more than one term in {term.name!r}; keep one.")
    if (priors.tau2 or priors.gamma_rate) and not any(term.gamma_rate for term in terms):
        raise InputError("Priors for tau2 or gamma_rate need a smooth, s(x), in the formula.")


def _check_bases(terms: list[Term], inputs: dict[str, Array]) -> None:
    row = {name: values[:1] for name, values in inputs.items()}
    for term in terms:
        if term.conjugate and np.shape(term.basis(row)) != (1, len(term.orders)):
            raise TypeError(
                f"The basis of {term.label} must have one column for each of its orders."
            )


def _linear_columns(
    design: Design, frame: pd.DataFrame, terms: list[Term], inputs: dict[str, Array]
) -> tuple[list[str], Array]:
    """The formula's columns, then those of the terms' lines that they do not already span."""
    lines = _lines(terms, inputs)
    labels = [*design.labels, *lines]
    linear = np.column_stack([design.linear(frame), *lines.values()])
    if not labels and not terms:
        raise InputError("The formula has no terms. For a constant, write 'y ~ 1'.")
    if len(design.labels) > len(frame):
        raise InputError(
            f"The formula has {len(design.labels)} linear columns but the data only "
            f"{len(frame)} rows. Use fewer terms, or (1 | group) for a factor with many levels."
        )
    shifted = linear.copy()
    if labels[:1] == ["Intercept"]:
        # Otherwise a column such as epoch seconds looks like a copy of the intercept.
        shifted[:, 1:] -= linear[0, 1:]
    triangle, sizes = unit_triangle(shifted)
    kept: list[int] = []
    orthogonal = np.empty((len(triangle), 0))
    for index, column in enumerate(triangle.T):
        left = column - orthogonal @ (orthogonal.T @ column)
        left -= orthogonal @ (orthogonal.T @ left)
        if np.linalg.norm(left) > 1e-9:
            kept.append(index)
            orthogonal = np.column_stack([orthogonal, left / np.linalg.norm(left)])
        elif index < len(design.labels):
            if sizes[index] == 0:
                raise InputError(f"Column {labels[index]!r} is constant; leave it out.")
            scaled = linear / np.maximum(np.linalg.norm(linear, axis=0), 1e-300)
            shares = np.linalg.lstsq(scaled[:, kept], scaled[:, index])[0]
            others = [labels[i] for i, share in zip(kept, shares, strict=True) if abs(share) > 1e-6]
            remedy = "Leave one of them out."
            if labels[index].startswith(("cr(", "cc(")):
                remedy = "Give the spline constraints='center'."
            raise InputError(
                f"The columns are linearly dependent: {labels[index]!r} follows from "
                f"{listing(others)}. {remedy}"
            )
    return [labels[index] for index in kept], linear[:, kept]
