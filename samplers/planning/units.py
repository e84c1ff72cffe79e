"""Which terms must move together, if a model is to be cut into blocks.

Blocks that can mimic one another drag: if the others explain the share r of some curve of a block,
it needs about 1 / (1 - r) sweeps.
"""

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.models.terms.nesting import levels_of, nests

_SAMPLE = 3000  # rows, on which terms are compared
_CURVES = 4  # of each term's smoothest, which the data rather than the prior decide
_ALIKE = 0.6  # a share explained, above which two terms move together


def units_of(regression: Regression) -> tuple[list[list[Term]], float]:
    """The smooths' units, then the groupings' from the largest down; and the drag between them."""
    grouped = nests(regression.terms, regression.covariates.inputs)
    taken = {term.name for nest in grouped for term in nest}
    smooths = [term for term in regression.terms if not (term.name in taken or term.prior.local)]
    rows = np.linspace(0, len(regression.y) - 1, min(len(regression.y), _SAMPLE)).astype(int)
    clusters, drag = _cluster(regression, smooths, _curves(regression, smooths, rows))
    free = []
    for cluster in clusters:  # a smooth of what the groups have in common moves with them
        unit = [smooths[index] for index in cluster]
        shares = [max(_grouped(regression, term, nest[-1]) for term in unit) for nest in grouped]
        if max(shares, default=0) > _ALIKE:
            grouped[int(np.argmax(shares))][:0] = unit
        else:
            free.append(unit)
    local = {term.whole: [term] for term in regression.terms if term.prior.local}
    return [sum((local.get(t.whole, []) for t in unit), unit) for unit in free + grouped], drag


def _smoothest(term: Term, inputs: dict[str, Array]) -> Array:
    count = _CURVES ** max(len(term.prior.gammas), 1)
    return term.basis(inputs)[:, np.argsort(term.orders, kind="stable")[:count]]


def _curves(regression: Regression, smooths: list[Term], rows: Array) -> list[Array]:
    """Each term's smoothest curves, less what the linear columns can do. The faint ones are cut."""
    covariates = regression.covariates.take(rows)
    linear, curves = np.linalg.qr(covariates.linear)[0], []
    for term in smooths:
        basis = _smoothest(term, covariates.inputs)
        vectors, lengths, _ = np.linalg.svd(basis - linear @ (linear.T @ basis), False)
        curves.append(vectors[:, lengths > 0.05 * np.linalg.norm(basis, 2)])
    return curves


def _cluster(
    regression: Regression, smooths: list[Term], curves: list[Array]
) -> tuple[list[list[int]], float]:
    """Terms that are alike, directly or through others; and the drag that remains."""
    if not smooths:
        return [], 1.0
    owner = np.repeat(np.arange(len(smooths)), [own.shape[1] for own in curves])
    # The classes' curves mimic one another, since only their differences matter.
    predictors = map(regression.predictor_of, smooths)
    names = np.array([own.parameter * (own.title is None) for own in predictors])[owner]
    gram = np.hstack(curves).T @ np.hstack(curves) * (names == names[:, None])
    members = owner == np.arange(len(smooths))[:, None]
    label = np.arange(len(smooths))
    for one, other in np.argwhere(np.tril(members @ gram**2 @ members.T, -1) > _ALIKE):
        if np.linalg.norm(gram[np.ix_(members[one], members[other])], 2) ** 2 > _ALIKE:
            label[label == label[one]] = label[other]
    gram += 0.02 * np.eye(len(gram))  # for the prior
    within = gram * (label[owner] == label[owner][:, None])
    drag = np.linalg.eigvals(np.linalg.solve(gram, within)).real.max(initial=1)
    return [list(np.flatnonzero(label == value)) for value in np.unique(label)], float(drag)


def _grouped(regression: Regression, smooth: Term, grouping: Term) -> float:
    """The share of the variance of a smooth's input that lies between the groups."""
    inputs = regression.covariates.inputs
    levels, x = levels_of(grouping, inputs), smooth.multiplier(inputs) * inputs[smooth.input]
    if levels is None:
        return 0.0
    sizes = np.bincount(levels)
    means = np.bincount(levels, x) / np.maximum(sizes, 1)
    within = np.sum((x - means[levels]) ** 2) / max(len(x) - int(np.count_nonzero(sizes)), 1)
    return 1 - float(within) / float(np.var(x))
