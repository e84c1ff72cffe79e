"""With select=True each linear term has a variance of its own. Samplers see it as an ordinary term,
which every method can fit, and its draws are then put back into beta.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.data.covariates import Covariates
from cosreg.models.priors.given import SELECTED_TAU2, StandardisedBeta
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.samplers.runtime.sample import Sample

_SHIFT = "linear: shift"


@dataclass(frozen=True, kw_only=True)
class Linear(Term):
    inputs: tuple[str, ...]

    @property
    def orders(self) -> Array:
        return np.zeros(len(self.inputs))

    @property
    def coordinates(self) -> list[str]:
        return list(self.inputs)

    def basis(self, inputs: dict[str, Array]) -> Array:
        return np.column_stack([inputs[name] for name in self.inputs])


def _free(regression: Regression) -> list[int]:
    taken = {j for term in regression.beta_prior.selected for j in term.columns}
    return [j for j in range(len(regression.labels)) if j not in taken]


def as_terms(regression: Regression) -> Regression:
    """The same posterior, in the standardised coefficients."""
    prior, covariates = regression.beta_prior, regression.covariates
    if not prior.selected:
        return regression
    columns, free = covariates.linear @ prior.root, _free(regression)
    inputs, predictors = dict(covariates.inputs), []
    for own in regression.predictors:
        labels = tuple(label for label, j in own.positions.items() if j in free)
        changed = replace(own, labels=labels, first=int(np.searchsorted(free, own.first)))
        for term in (t for t in prior.selected if t.columns[0] in own.positions.values()):
            named = {f"linear: {regression.labels[j]}": columns[:, j] for j in term.columns}
            inputs |= named
            given: Any = {"name": term.name, "label": term.name, "input": next(iter(named))}
            linear = Linear(**given, tau2=SELECTED_TAU2, inputs=tuple(named))
            changed = replace(
                changed, terms=(*changed.terms, linear), offsets=(*own.offsets, _SHIFT)
            )
        predictors.append(changed)
    first, count = regression.predictors[0], regression.classes[-1].span.stop
    inputs[_SHIFT] = covariates.linear[:, first.span] @ prior.shift[first.span]
    # The other predictors keep their own columns, shifts and roots.
    kept, shift, root = columns[:, free], np.zeros(len(free)), np.eye(len(free))
    rest, later = slice(int(np.searchsorted(free, count)), None), slice(count, None)
    kept[:, rest], shift[rest] = covariates.linear[:, later], prior.shift[later]
    root[rest, rest] = prior.root[later, later]
    return replace(
        regression,
        covariates=Covariates(kept, inputs),
        predictors=tuple(predictors),
        beta_prior=StandardisedBeta(shift, root, prior.mean[free], prior.scaled),
    )


def as_beta(regression: Regression, sample: Sample) -> Sample:
    """The sample of `as_terms(regression)`, in the regression's own variables."""
    prior, draws = regression.beta_prior, sample.draws
    if not prior.selected:
        return sample
    b, count = np.zeros((*sample.shape, len(prior.mean))), regression.classes[-1].span.stop
    b[..., _free(regression)] = draws["beta"]
    for term in prior.selected:
        b[..., term.columns] = draws[f"{Linear.symbol}_{term.name}"]
    beta = np.concatenate([prior.to_beta(b)[..., :count], b[..., count:]], axis=-1)
    draws = {name: draws[name] for name in regression.variables} | {"beta": beta}
    return replace(sample, draws=draws, convergence=None)  # which was of other quantities
