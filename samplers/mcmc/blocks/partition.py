"""Which terms move together, and whether moving them in blocks costs less than moving them all.

The costs are in multiply-adds for an independent draw. Blocks that can mimic one another drag: if
the others explain the share r of some curve of a block, it needs about 1 / (1 - r) sweeps.
"""

from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Indicators, Term
from cosreg.models.terms.nesting import nested_terms
from cosreg.samplers.target.layout import is_grouping

_FEW = 130  # dense coefficients, which are always factored together
_SAMPLE = 3000  # rows, on which terms are compared
_CURVES = 4  # of each term's smoothest, which the data rather than the prior decide
_ALIKE = 0.6  # a share explained, above which two terms move together
_ACTIVE = 0.4  # the share of a smooth's cosines that its prior leaves switched on
_VISIT = 50_000  # the fixed cost of a block's moves


class Partition(NamedTuple):
    blocks: list[list[Term]]
    rowless: bool
    """Whether the products between the blocks cost less than the rows."""


def partition(regression: Regression) -> Partition | None:
    """None if all terms had better move together."""
    smooths = [term for term in regression.terms if not is_grouping(term, regression)]
    smooths = [term for term in smooths if not term.sparse]  # these go with their curves
    groupings, left = [], [term for term in regression.terms if is_grouping(term, regression)]
    while left:
        groupings.append(nested_terms(left, regression.covariates.inputs))
        left = [term for term in left if all(term is not other for other in groupings[-1])]
    needed = regression.correlation_obstacle() is not None
    crossed = sum(map(_size, groupings[1:]))
    if regression.term_obstacle() or not (needed or _size(smooths) + 3 * crossed > _FEW):
        return None

    rows = np.linspace(0, len(regression.y) - 1, min(len(regression.y), _SAMPLE)).astype(int)
    curves = _curves(regression, smooths, rows)
    clusters, drag = _cluster(regression, smooths, curves)
    free = []
    for cluster in clusters:  # a smooth of what the groups have in common moves with them
        block = [smooths[index] for index in cluster]
        shares = [max(_grouped(regression, term, own[-1]) for term in block) for own in groupings]
        if max(shares, default=0) > _ALIKE:
            groupings[int(np.argmax(shares))][:0] = block
        else:
            free.append(block)

    count, linear = len(regression.likelihood_rows().y), len(regression.labels)
    active = linear + _ACTIVE * _size(smooths) + crossed
    levels = _size(list(regression.terms)) - _size(smooths) - crossed
    dense = linear + _size(smooths) + crossed
    together = len(regression.terms) * active**3 / 12 + levels * dense**2 / 2
    by_rows = _VISIT * len(free + groupings) + 100.0 * count * len(groupings)
    for block in free:
        share = min(sum(np.mean(t.multiplier(regression.covariates.inputs) != 0) for t in block), 1)
        by_rows += share * count * (60 + 5 * _size(block)) + len(block) * _size(block) ** 3 / 100
    by_products = _VISIT * len(free + groupings) + 2.0 * dense * _size(smooths)
    by_products += 10 * count * len(groupings) * (len(groupings) - 1) + 10 * _size(smooths) * levels
    if not regression.quadratic:
        together += (4 + len(smooths) / 3) * count * (10 + _size(smooths))
        by_products = np.inf
    if not needed and together < drag * min(by_rows, by_products):
        return None
    local = {term.whole: [term] for term in regression.terms if term.sparse}
    blocks = [sum((local.get(t.whole, []) for t in block), block) for block in free + groupings]
    return Partition(blocks, by_products < by_rows)


def _size(terms: list[Term]) -> int:
    return sum(len(term.orders) for term in terms)


def _smoothest(term: Term, inputs: dict[str, Array]) -> Array:
    count = _CURVES ** max(len(term.gamma_names), 1)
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
    names = np.array([regression.predictor_of(term).parameter for term in smooths])[owner]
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
    columns, x = grouping.columns(inputs), smooth.multiplier(inputs) * inputs[smooth.input]
    assert isinstance(columns, Indicators)
    sizes = np.bincount(columns.levels)
    means = np.bincount(columns.levels, x) / np.maximum(sizes, 1)
    within = np.sum((x - means[columns.levels]) ** 2) / max(
        len(x) - int(np.count_nonzero(sizes)), 1
    )
    return 1 - float(within) / float(np.var(x))
