"""Models and fits as text."""

import numpy as np

from cosreg.models.data.repeats import are_counts
from cosreg.models.priors.given import SELECTED_TAU2
from cosreg.samplers.specification import Specification


def headline(specification: Specification, subject: str | None = None) -> str:
    formula, regression = specification.design.formula.text, specification.assembled
    formula += "".join(
        f", {name} ~ {part.text}" for name, part in specification.design.formula.further.items()
    )
    rows = specification.table_rows or len(regression.y)
    text = f"{formula}: {subject or regression.family.describe()}, {rows:,} rows"
    dependence = regression.dependence
    if not specification.table_rows:
        counts = are_counts(regression.weights) and not dependence
        copies = regression.weights if counts else np.ones(rows)
        total = copies @ regression.family.support.trials(regression.row_scale)
        if total > rows:
            text += f" of {total:,.0f} {'trials' if total > copies.sum() else 'observations'}"
        if regression.censored is not None:
            text += f", {copies @ (regression.censored != 0):,.0f} censored"
    text += ", with delayed entry" * (regression.entry is not None)
    if (history := specification.design.history) and history.starting:
        text += f" ({history.starting:,} left out at the start, for want of lags)"
    if dependence and dependence.sampling_weights is not None:
        text += " with sampling weights"
    if dependence and dependence.cluster is not None:
        text += f" in {dependence.cluster.max() + 1:,} clusters"
    return text + (", serially dependent" if dependence and dependence.serial is not None else "")


def describe_model(specification: Specification) -> str:
    """The terms and their priors, in the data's units."""
    regression, scale = specification.assembled, specification.scale
    name, prior = regression.family.scale.name, regression.beta_prior
    lines = [headline(specification)]
    if regression.labels:
        lines.append("Linear terms, jointly normal")
    width = max(map(len, regression.labels), default=0)
    times = f" sqrt({name})" if prior.scaled else ""
    means, sds = prior.to_beta(prior.mean), np.linalg.norm(prior.root, axis=1)
    factors = {j: f" sqrt({term.tau2_name})" for term in prior.selected for j in term.columns}
    for j, (label, centre, sd) in enumerate(zip(regression.labels, means, sds, strict=True)):
        lines.append(f"  {label:<{width}}  mean {centre:.4g}, sd {sd:.4g}{factors.get(j, times)}")
    if prior.selected:
        lines.append("  each tau2_linear ~ InverseGamma({:.4g}, {:.4g})".format(*SELECTED_TAU2))
    spell = specification.design.formula.spell
    lines += [f"offset({spell(offset)})" for offset in regression.predictors[0].offsets]
    for term in regression.terms:
        lines.append(f"{term.label}: {term.describe()}")
        lines.append(f"  {term.coefficient_name}[j] ~ {term.prior.describe(name)}")
        lines += [f"  {own.name} ~ {own.describe()}" for own in term.prior.hyperparameters]
    if scale == "estimated" and regression.scale_prior:
        shape, rate = regression.scale_prior
        lines.append(f"{name} ~ InverseGamma({shape:.4g}, {rate:.4g})")
    elif scale != "estimated":
        lines.append(
            f"{name}: calibrated row by row" if scale == "calibrated" else f"{name} = {scale:g}"
        )
    return "\n".join(lines)
