"""Assembling a regression from a design, a table and priors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array, Flags
from cosreg.models.basics.errors import InputError, listing, warn
from cosreg.models.basics.matrices import unit_triangle
from cosreg.models.data.covariates import Covariates
from cosreg.models.data.design import Design
from cosreg.models.data.neighbours import Neighbours
from cosreg.models.likelihood.censoring import MARKS
from cosreg.models.likelihood.family import Family
from cosreg.models.likelihood.supports import Classes, OrZero, Ranks, Successes, Typical
from cosreg.models.predictor import Predictor
from cosreg.models.priors.given import (
    SELECTED_TAU2,
    NormalGamma,
    Priors,
    Selected,
    StandardisedBeta,
    beta_prior,
    selecting,
)
from cosreg.models.regression import Regression
from cosreg.models.terms import BUILDERS
from cosreg.models.terms.base import Setting, Term
from cosreg.models.terms.group import Group
from cosreg.models.terms.offset import OFFSET

_SPREAD_UNIT = 0.5  # a typical change of a log spread
_WIDEST_SD = 5.0  # of a further predictor's coefficients, which are logs or log odds
_FEW_SEEN = 10  # rows that are not censored


def assemble(
    design: Design,
    frame: pd.DataFrame,
    weights: Array,
    family: Family,
    priors: Priors | NormalGamma,
    row_scale: Array,
    censored: Array | None = None,
    select: bool = False,
    widths: Array | None = None,
    neighbours: Neighbours | None = None,
    entry: Array | None = None,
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
    middles, sides = y, np.zeros(len(y)) if censored is None else censored
    if widths is not None:
        far = y + sides * widths
        family.refuse_impossible("upper", far, row_scale, frame.index)
        widths = widths * (family.support.side(far, row_scale) != sides)  # it reaches the end
        middles, sides = y + sides * widths / 2, sides * (widths == 0)
    marks = zip(MARKS, (censored, widths, entry), strict=True)
    family = family.learn(column.name, y, {k: v for k, v in marks if v is not None}, weights)
    if entry is not None:
        _refuse_instant_events((y == entry) & (sides <= 0), frame.index)
    centre, unit = family.support.typical(middles, weights, offset, row_scale)
    # A row's trials are observations apart, unless the row has a noise of its own.
    count = weights * family.support.trials(row_scale) if family.if_overdispersed else weights
    # Limits on one side alone do not show where the responses lie.
    telling = float(min(count[sides <= 0].sum(), count[sides >= 0].sum()))
    if sides.any():
        _refuse_idle_limits(family.support.side(y, row_scale) == -sides, sides, frame.index)
        rough = family.support.rough_eta(middles, row_scale)  # limits hide how far that varies
        unit = max(unit, robust.censored_spread(rough - offset, weights, sides))
        if telling < _FEW_SEEN:  # whose spread may be far below the truth
            unit = max(unit, 1.0) if family.predictor else unit * _FEW_SEEN / max(telling, 1)
        _check_zeros_beside_limits(family, y, sides)
    has_scale = bool(family.scale.prior) and not (
        family.scale.spread and "spread" in design.further
    )
    if isinstance(priors, Priors) and priors.sigma and not has_scale:
        raise InputError("This model has no scale, so leave out the prior for sigma.")
    conjugate = priors if isinstance(priors, NormalGamma) else None
    if isinstance(priors, NormalGamma):
        if family.scale.power != 2 or not has_scale:
            raise InputError(
                "NormalGamma is a prior for one noise variance, which only the gaussian and "
                "student families have, without spread."
            )
        priors = Priors(sigma=(priors.d / 2, priors.eta / 2))
    # Only where the noise is plain to see can it set the size of the smooths.
    scaled = family.scale.of_theta and has_scale and censored is None and entry is None

    setting = Setting(design, frame, inputs, count, priors, unit, scaled, select)
    ranked = isinstance(family.support, Successes | Ranks) and not family.scale.label
    setting = replace(setting, believed=family.believed, neighbours=neighbours, ranked=ranked)
    setting = replace(setting, noisy=ranked or bool(family.scale.prior))
    if has_scale and family.scale.power == 2:
        setting = replace(setting, variance=(family.scale.name, robust.median(row_scale, weights)))
    predictor, covariates = assemble_predictor(setting)
    labels = list(predictor.labels)
    needed = 5 * (len(labels) + len(predictor.terms))
    if count.sum() < min(needed, 30) or telling < min(needed, _FEW_SEEN):
        rows = f"{telling:g} of its rows not censored" if sides.any() else f"{telling:g} rows"
        warn(f"With only {rows}, the priors decide much of this fit.")

    spare_rows = telling - len(labels)
    if spare_rows < 2 and min(telling, weights.sum()) >= 30:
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
            count,
            conjugate or priors,
            centre=centre,
            sd=family.support.link.beta_sd * unit,
            scaled=family.scale.of_beta or conjugate is not None,
        ),
        scale_prior=priors.sigma
        or (family.scale.default_prior(unit, spare_rows) if has_scale else None),
        row_scale=row_scale,
        censored=censored,
        widths=widths,
        entry=entry,
    )
    prior = with_selection(regression.beta_prior, setting, predictor, covariates, conjugate)
    regression = replace(regression, beta_prior=prior)
    if isinstance(family.support, Classes):
        regression = _for_each_class(regression, family.support)
    for parameter, its_design in design.further.items():
        change = family.further.get(parameter, _SPREAD_UNIT)
        is_width = parameter == "spread" and (family.scale.power or parameter in family.further)
        setting = Setting(its_design, frame, inputs, weights, Priors(), change, False)
        setting = replace(setting, neighbours=neighbours)
        one_sided = parameter in family.one_sided
        own, columns = assemble_predictor(replace(setting, most_basis=6) if one_sided else setting)
        typical = Typical(np.log(unit) * bool(is_width), change)
        if one_sided:  # a large or rough term would switch it off in all but a few rows
            terms = (replace(t, tau2=(3.0, 12 * t.tau2[1] / t.tau2[0])) for t in own.terms)
            own, typical = replace(own, terms=tuple(terms)), Typical(-1.0, change)
        regression = _with_predictor(
            regression, replace(own, parameter=parameter), columns, typical
        )
    for parameter, typical in family.uniform.items():
        own = Predictor(("Intercept",), (), parameter)
        ones = Covariates(np.ones((len(y), 1)), inputs)
        regression = _with_predictor(regression, own, ones, typical)
    return regression


def _refuse_idle_limits(at_end: Flags, censored: Array, index: pd.Index) -> None:
    if (idle := at_end & (censored != 0)).any():
        raise InputError(
            f"Row {listing(index[idle][:1])} is censored at the end of the counts' range, on the "
            "side that holds every count, so it says nothing. Leave such rows out."
        )


def _refuse_instant_events(instant: Flags, index: pd.Index) -> None:
    if instant.sum() > max(0.01 * len(index), 1):
        raise InputError(
            f"In {instant.sum():,} rows the event is at the time of entry, so they were never at "
            f"risk: row {listing(index[instant], 4)}. If the times were rounded down, as ages are, "
            "add one unit to each event's time."
        )


def _check_zeros_beside_limits(family: Family, y: Array, sides: Array) -> None:
    """If every small amount is censored but zeros are not, the censored rows are no zeros."""
    least = y[sides < 0].min(initial=np.inf)
    if isinstance(family.support, OrZero) and least == y[y > 0].min():
        warn(
            'The rows marked "left" count as possible zeros, although zeros are recorded '
            'exactly. If they are positive, mark them "interval", from 0 to their limit.'
        )


def _for_each_class(regression: Regression, support: Classes) -> Regression:
    (first,), covariates = regression.predictors, regression.covariates
    prior = regression.beta_prior
    none = StandardisedBeta(np.zeros(0), np.zeros((0, 0)), np.zeros(0), False)
    columns = replace(covariates, linear=covariates.linear[:, :0])
    regression = replace(regression, predictors=(), covariates=columns, beta_prior=none)
    # With a smoothness for each class, any one class could leave its curve to the others.
    plain = [t for t in first.terms if not (t.prior.local or isinstance(t, Group))]
    terms = tuple(replace(t, shared=t.name) if t in plain else t for t in first.terms)
    for k, (parameter, title) in enumerate(zip(support.parameters, support.levels, strict=True), 1):
        own = replace(first, terms=terms, parameter=parameter, title=title)
        regression = _appended(regression, own, covariates, prior, f"class{k}")
    return regression


def _with_predictor(
    regression: Regression, predictor: Predictor, covariates: Covariates, typical: Typical
) -> Regression:
    weights = regression.weights
    centre = typical.centre - float(np.average(predictor.offset(covariates), weights=weights))
    given = covariates.linear, list(predictor.labels), weights, Priors()
    prior = beta_prior(*given, centre=centre, sd=min(10 * typical.unit, _WIDEST_SD), scaled=False)
    return _appended(regression, predictor, covariates, prior, predictor.parameter)


def _appended(
    regression: Regression,
    predictor: Predictor,
    covariates: Covariates,
    prior: StandardisedBeta,
    tag: str,
) -> Regression:
    """Its variables' names start with the `tag`."""
    from scipy.linalg import block_diag

    old, first = regression.beta_prior, len(regression.beta_prior.mean)
    terms = tuple(
        replace(t.renamed(lambda name: f"{tag}_{name}"), label=predictor.prefix + t.label)
        for t in predictor.terms
    )
    selected = (
        Selected(f"{tag}_{own.name}", tuple(first + j for j in own.columns))
        for own in prior.selected
    )
    shift, mean = np.r_[old.shift, prior.shift], np.r_[old.mean, prior.mean]
    root = block_diag(old.root, prior.root)
    return replace(
        regression,
        predictors=(*regression.predictors, replace(predictor, terms=terms, first=first)),
        covariates=Covariates(
            np.hstack([regression.covariates.linear, covariates.linear]), covariates.inputs
        ),
        beta_prior=StandardisedBeta(shift, root, mean, False, (*old.selected, *selected)),
    )


def assemble_predictor(setting: Setting) -> tuple[Predictor, Covariates]:
    """The formula's right-hand side, and its columns at the fitted rows."""
    design, inputs = setting.design, setting.inputs
    terms = [
        term for call in design.formula.calls for term in BUILDERS[call.function](call, setting)
    ]
    if setting.select and not setting.priors.tau2:
        terms = [_shrinkable(term, setting) for term in terms]
    _check_terms(terms, setting.priors)
    _check_bases(terms, inputs)
    labels, linear = _linear_columns(design, setting.frame, terms, inputs)
    predictor = Predictor(tuple(labels), tuple(terms), offsets=_offsets(design))
    return predictor, Covariates(linear, inputs)


def _shrinkable(term: Term, setting: Setting) -> Term:
    """A smooth's line is selected by itself, so its cosines need not stand in for it."""
    if not (term.gamma_rate and term.conjugate):
        return term
    by = getattr(term, "by", None)
    variance = (1.0 if term.scaled else setting.unit**2) / (by.square if by else 1)
    tau2 = SELECTED_TAU2[0], SELECTED_TAU2[1] * variance
    gamma_rate = setting.priors.gamma_rate or max(term.gamma_rate, 1.0)
    return replace(term, tau2=tau2, gamma_rate=gamma_rate)


def with_selection(
    prior: StandardisedBeta,
    setting: Setting,
    predictor: Predictor,
    covariates: Covariates,
    conjugate: NormalGamma | None = None,
) -> StandardisedBeta:
    if not setting.select:
        return prior
    if conjugate or setting.priors.beta_cov is not None or setting.priors.beta_mean is not None:
        raise InputError("select gives the linear terms their prior, so leave out that for beta.")
    terms = linear_terms(setting.design, predictor)
    return selecting(prior, covariates.linear, setting.weights, terms, setting.unit)


def linear_terms(design: Design, predictor: Predictor) -> dict[str, list[int]]:
    """The places in beta of the formula's linear terms, and of those that smooths have added."""
    names = {label: name for name, labels in design.linear_terms.items() for label in labels}
    for by in filter(None, (getattr(term, "by", None) for term in predictor.terms)):
        names.setdefault(by.constant, design.columns[by.input].name)
    terms: dict[str, list[int]] = {}
    for label, place in predictor.positions.items():
        if label != "Intercept":
            terms.setdefault(names.get(label, label), []).append(place)
    return terms


def _offsets(design: Design) -> tuple[str, ...]:
    return tuple(call.argument for call in design.formula.calls if call.function == OFFSET)


def covariates_for(
    design: Design, frame: pd.DataFrame, predictors: Sequence[Predictor]
) -> Covariates:
    """The predictors of any complete rows, with the linear columns that were fitted."""
    inputs = design.inputs(frame)
    designs = {predictors[0].parameter: design, **design.further}
    designs |= {own.parameter: design for own in predictors if own.title is not None}
    parts = [
        _fitted_columns(designs[own.parameter], frame, own, inputs)
        if own.parameter in designs
        else [np.ones(len(frame))]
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
    linear = np.array([*design.linear(frame).T, *lines.values()]).reshape(-1, len(frame)).T
    if not labels and not terms:
        raise InputError("The formula has no terms. For a constant, write 'y ~ 1'.")
    if len(design.labels) > len(frame):
        raise InputError(
            f"The formula has {len(design.labels)} linear columns but the data only "
            f"{len(frame)} rows. Use fewer terms, or (1 | group) for a factor with many levels."
        )
    # Unshifted, a column such as epoch seconds looks like a copy of the intercept.
    shifted = linear - np.r_[0, linear[0, 1:]] if labels[:1] == ["Intercept"] else linear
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
    return [labels[index] for index in kept], linear[:, kept] if len(kept) < len(labels) else linear
