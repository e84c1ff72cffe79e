"""The coefficients in blocks, for a cost that is linear in the terms and the levels.

q = q(b | the rest) prod_k q(block k): each block of terms is fitted jointly with the linear
coefficients b, to what the others leave (Goplerud, Papaspiliopoulos and Zanella 2023). The mean is
that of the joint Gaussian. Only the covariance between blocks is lost.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cosreg.models.arrays import Array, Indices
from cosreg.models.terms.nesting import nested_terms
from cosreg.samplers.kernels.passes import predict_cells
from cosreg.samplers.kernels.problem import Cells
from cosreg.samplers.kernels.sums import Sums, new_sums, sum_cells
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.variational.coefficients import CoefficientFactor

NARROW, WIDE = 90, 1500
"""Dense coefficients in a block: for the many sweeps of an ascent, and for the last few."""
_MOST_JOINT = 260  # dense coefficients besides b; with fewer, blocks save nothing
_MOST_DENSE_LEVELS = 300
_FEWEST_CELLS = 3  # for each level
_REMEMBERED = 4  # steps


@dataclass(frozen=True)
class Block:
    layout: Layout
    sums: Sums
    terms: list[int]
    index: Indices
    """Where its terms and its coefficients stand among all of them."""

    def predict(self, coefficients: Array) -> Array:
        predict_cells(self.layout.cells, coefficients, self.sums.eta)
        return self.sums.eta


def group_terms(layout: Layout, width: int) -> list[tuple[list[int], list[int]]]:
    """For each block, its dense terms and the nested ones that are its block of levels."""
    cells, sizes, starts = layout.cells, np.diff(layout.prior.bounds), layout.prior.bounds[:-1]
    linear, dense = layout.prior.bounds[0], np.flatnonzero(starts < cells.dense).tolist()
    groups: list[tuple[list[int], list[int]]] = [([], list(range(len(dense), len(sizes))))]
    # With few rows for each level, blocks would give one grouping the variance of another.
    sparse = layout.rows.cell[-1] < _FEWEST_CELLS * (cells.size - cells.series[-1])
    most_joint = WIDE if sparse and cells.dense > cells.series[-1] else _MOST_JOINT
    if cells.dense - linear <= max(most_joint, linear) or len(layout.regression.predictors) > 1:
        return [(dense, groups[0][1])]
    most = min(width, _MOST_DENSE_LEVELS)
    crossed = [k for k in dense if starts[k] >= cells.series[-1] and sizes[k] > most]
    for k in (k for k in dense if k not in crossed):
        if groups[-1][0] and sizes[[*groups[-1][0], k]].sum() > max(width, linear):
            groups.append(([], []))
        groups[-1][0].append(k)
    while crossed:
        left = {layout.terms[k].name: k for k in crossed}
        chain = nested_terms(
            [layout.terms[k] for k in crossed], layout.regression.covariates.inputs
        )
        groups.append(([], [left.pop(term.name) for term in chain]))
        crossed = list(left.values())
    return groups


def block_of(layout: Layout, dense: list[int], nested: list[int]) -> Block:
    """The layout of b and these terms alone."""
    cells, prior, terms = layout.cells, layout.prior, dense + nested
    spans = [np.arange(cells.size)[layout.span(k)] for k in (-1, *terms)]
    index, bounds = np.concatenate(spans), np.cumsum([len(span) for span in spans])
    place = np.full(cells.size, -1)
    place[index] = np.arange(len(index))

    stored, series = index[index < cells.series[0]], np.flatnonzero(place[cells.series[:-1]] >= 0)
    indicators = np.array(terms, dtype=np.intp) - (len(layout.terms) - cells.levels.shape[1])
    indicators = indicators[indicators >= 0]
    triples = (cells.series[0] + 3 * series[:, None] + np.arange(3)).ravel()
    columns = np.concatenate([stored, triples, indicators - cells.levels.shape[1]])
    levels, first = place[cells.levels.take(indicators, axis=1)], int(bounds[len(dense)])
    ancestors = np.full((len(index) - first, max(len(nested) - 1, 0)), -1)
    for depth in range(1, len(nested)):
        level, *outer = levels.swapaxes(0, 1)[-len(nested) :][depth::-1] - first
        ancestors[level, :depth] = np.stack(outer, axis=-1)
    part = Cells(
        columns=cells.columns.take(columns, axis=1),
        levels=levels,
        series=np.cumsum([len(stored), *np.diff(cells.series)[series]]),
        cosine=cells.cosine[series],
        dense=first,
        size=len(index),
        predictor=cells.predictor[index],
        ancestors=ancestors,
    )
    by_term = {k: getattr(prior, k)[terms] for k in ("free", "phis", "smoothness", "scaled")}
    order = prior.order.take(index, axis=1)
    prior = prior._replace(mean=prior.mean[index], order=order, bounds=bounds, **by_term)
    kept = tuple(layout.terms[k] for k in terms)
    return Block(replace(layout, cells=part, prior=prior, terms=kept), new_sums(part), terms, index)


class Partition:
    """The blocks, and then one of b alone."""

    def __init__(self, layout: Layout, groups: list[tuple[list[int], list[int]]]) -> None:
        self.groups = groups
        self.blocks = [block_of(layout, *group) for group in (*groups, ([], []))]
        self._steps: list[tuple[Array, Array]] = []

    def solve(
        self, sums: Sums, factor: float, mean: Array, fit: Callable[[Block], CoefficientFactor]
    ) -> "BlockedFactor":
        """One round of backfitting from `mean`, for the cells' W and Wz in `sums`.

        Correlated blocks would crawl, so the mean then goes to the best in the last steps' span.
        """
        start, mean, factors = mean, mean.copy(), []
        linear = len(self.blocks[-1].index)
        eta = self.blocks[-1].predict(mean[:linear]) * (2 - len(self.blocks))
        before = eta = sum((block.predict(mean[block.index]) for block in self.blocks[:-1]), eta)
        for block in self.blocks:
            others = eta - block.predict(mean[block.index])
            stale = not np.array_equal(block.sums.precision, sums.precision)
            block.sums.precision[:] = sums.precision
            block.sums.weighted[:] = sums.weighted - sums.precision * others
            sum_cells(block.layout.cells, block.sums, stale)
            factors.append(fit(block))
            mean[block.index] = factors[-1].mean
            eta = others + block.predict(mean[block.index])
        gaussian = BlockedFactor(self.blocks, factors, mean)

        self._steps = [(mean - start, eta - before), *self._steps[: _REMEMBERED - 1]]
        slope = sums.weighted - sums.precision * eta
        step, shift = self.newton_step(gaussian, mean, factor * sums.precision, factor * slope)
        gaussian.mean, self._steps[0] = mean + step, (mean + step - start, eta + shift - before)
        return gaussian

    def newton_step(
        self, gaussian: "BlockedFactor", mean: Array, precision: Array, slope: Array
    ) -> tuple[Array, Array]:
        """Within the last steps' span, for the cells' curvatures and slopes; and eta's change."""
        steps, shifts = (np.array(part) for part in zip(*self._steps, strict=True))
        white = gaussian.penalised(mean)
        changes = np.array([gaussian.penalised(mean + step) - white for step in steps])
        curvature = (shifts * precision) @ shifts.T + changes @ changes.T
        rise = shifts @ slope - changes @ white
        if not np.isfinite(curvature + rise).all():
            return 0 * mean, 0 * slope
        shares = np.linalg.lstsq(curvature, rise, rcond=1e-10)[0]
        return shares @ steps, shares @ shifts


class BlockedFactor:
    """What a `CoefficientFactor` gives of the whole, from one for each block.

    Each block's factor holds the doubt of b given the rest, so the last, of b alone, takes the
    surplus away again.
    """

    def __init__(self, blocks: list[Block], factors: list[CoefficientFactor], mean: Array) -> None:
        self.mean, self._linear = mean, len(blocks[-1].index)
        counts = [1] * (len(blocks) - 1) + [2 - len(blocks)]
        self._parts = list(zip(counts, blocks, factors, strict=True))
        self.log_determinant = sum(n * part.log_determinant for n, _, part in self._parts)
        self.log_precision = self._total(lambda _, part: part.log_precision)
        self.prior_mean = self._total(lambda _, part: part.prior_mean)
        self.sd = self._total(lambda _, part: part.sd)

    def _total(self, values: Callable[[Indices, CoefficientFactor], Array]) -> Array:
        total = np.zeros(len(self.mean))
        for count, block, part in self._parts:
            total[block.index] += count * values(block.index, part)
        return total

    @property
    def white_variance(self) -> Array:
        return self._total(lambda _, part: part.white_variance)

    def white_square(self, mean: Array) -> Array:
        return self._total(lambda index, part: part.white_square(mean[index]))

    def penalised(self, mean: Array) -> Array:
        """b's are taken once, from the last block."""
        found = [part.penalised(mean[block.index]) for _, block, part in self._parts]
        return np.hstack([*(values[:, self._linear :] for values in found), found[-1]]).ravel()

    def cell_variance(self, cells: Cells, *, rough: bool = False) -> Array:
        """For the cells that were partitioned, and always rough, as blocks lose more."""
        found = (n * part.cell_variance(b.layout.cells, rough=True) for n, b, part in self._parts)
        return np.maximum(sum(found), 0)

    def deviations(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        linear, alone = self._linear, self._parts[-1][2]
        total = np.empty((*shape, len(self.mean)))
        total[..., :linear] = alone.deviations(rng, shape)
        for _, block, part in self._parts[:-1]:
            drawn = part.deviations(rng, shape)[..., linear:]
            total[..., block.index[linear:]] = drawn
            pull = part.factor * block.sums.gram[linear:, :linear]
            total[..., :linear] -= drawn @ (pull @ alone.root.T @ alone.root)
        return total
