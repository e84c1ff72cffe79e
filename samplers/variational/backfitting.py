"""The coefficients' factor, in blocks where they are many: the cost is then linear in the terms.

q = q(b | the rest) prod_k q(block k): each block of terms is fitted jointly with the linear
coefficients b, to what the others leave (Goplerud, Papaspiliopoulos and Zanella 2023). The mean is
that of the joint Gaussian. Only the covariance between blocks is lost.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.samplers.gaussian.blocks import cut
from cosreg.samplers.gaussian.factor import ROUGH, Gaussian
from cosreg.samplers.gaussian.quadratic import row_covariance, sum_moment, sum_quadratic, times
from cosreg.samplers.planning.plan import Blocks
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.problem import BLOCK
from cosreg.samplers.target.sums import Sums

_REMEMBERED = 4  # steps


class Part:
    """A block, or the whole, with the sums for the rows' W and Wz that it was last given."""

    def __init__(self, whole: Layout, names: tuple[str, ...] | None = None) -> None:
        self.layout, self.terms = whole, np.arange(len(whole.terms))
        self.index = np.arange(whole.cells.size)
        """Where its coefficients stand among all of them."""
        if names is not None:
            self.layout, place = cut(whole, names)
            self.terms, self.index = place.terms, np.r_[whole.span(-1), place.coefficients]
        self._given = np.zeros(0), np.zeros(0)
        self.sums: Sums

    @cached_property
    def reach(self) -> tuple[Indices, Layout] | None:
        """The rows in which its terms are not zero, and their layout, if those are few."""
        layout, inputs = self.layout, self.layout.regression.covariates.inputs
        reached = np.any([term.multiplier(inputs) != 0 for term in layout.terms], axis=0)
        if not 0 < reached.mean() < 0.5:
            return None
        kept = np.zeros(len(layout.cells.columns) * BLOCK, dtype=bool)
        kept[layout.rows.cell[reached[layout.origin]]] = True
        return np.flatnonzero(kept[layout.rows.cell]), layout.keep_cells(kept)

    def sum(self, precision: Array, weighted: Array) -> "Part":
        """Only what has changed is summed again."""
        same = [
            a is b or np.array_equal(a, b)
            for a, b in zip(self._given, (precision, weighted), strict=True)
        ]
        if not same[0]:
            self.sums = sum_quadratic(self.layout, precision, weighted)
        elif not same[1]:
            self.sums = self.sums._replace(moment=sum_moment(self.layout, weighted))
        self._given = precision, weighted
        return self


class BlockedGaussian:
    """What a `Gaussian` gives of the whole, from one for each block.

    Each holds the doubt of b given the rest, so the last, of b alone, takes the surplus away.
    """

    def __init__(self, parts: list[Part], gaussians: list[Gaussian], mean: Array) -> None:
        self.mean, self._linear = mean, len(parts[-1].index)
        counts = [1] * (len(parts) - 1) + [2 - len(parts)]
        self._parts = list(zip(counts, parts, gaussians, strict=True))
        self.log_determinant = sum(n * own.log_determinant for n, _, own in self._parts)
        self.sd = self._gathered(lambda _, own: own.sd)

    def _gathered(self, values: Callable[[Indices, Gaussian], Array]) -> Array:
        total = np.zeros(len(self.mean))
        for count, part, own in self._parts:
            total[part.index] += count * values(part.index, own)
        return total

    @property
    def white_variance(self) -> Array:
        return self._gathered(lambda _, own: own.white_variance)

    def white(self, coefficients: Array) -> Array:
        return self._gathered(lambda index, own: own.white(coefficients[index]))

    def row_covariance(self, layout: Layout, least_share: float = 0.0) -> Array:
        """For the rows that were cut, and always rough, as blocks lose more."""
        alone, total = self._parts[-1][1].layout, np.zeros(())
        for count, part, own in self._parts:
            if part.reach:  # as for a level of `by`; the other rows have only the doubt of b
                rows, reached = part.reach
                found = row_covariance(alone, np.linalg.qr(own.root[:, : self._linear], "r"))
                found[rows] = own.row_covariance(reached, ROUGH)
            else:
                found = own.row_covariance(part.layout, ROUGH)
            total = total + count * found
        np.maximum(variances := np.einsum("ikk->ik", total), 0, out=variances)
        return total

    def deviations(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        linear, alone = self._linear, self._parts[-1][2]
        total = np.empty((*shape, len(self.mean)))
        total[..., :linear] = alone.deviations(rng, shape)
        for _, part, own in self._parts[:-1]:
            drawn = own.deviations(rng, shape)[..., linear:]
            total[..., part.index[linear:]] = drawn
            pull = own.factor * own.sums.gram[linear:, :linear]
            total[..., :linear] -= drawn @ (pull @ alone.root.T @ alone.root)
        return total


class Backfitting:
    """The blocks, and then one of b alone."""

    def __init__(self, layout: Layout, blocks: Blocks) -> None:
        self.layout, self.parts = layout, [Part(layout, names) for names in (*blocks, ())]
        self._steps: list[tuple[Array, Array]] = []

    def solve(
        self,
        precision: Array,
        weighted: Array,
        factor: float,
        mean: Array,
        fit: Callable[[Part], Gaussian],
    ) -> BlockedGaussian:
        """One round from `mean`, for the rows' W and Wz.

        Correlated blocks would crawl, so the mean then goes to the best in the last steps' span.
        """
        start, mean, gaussians = mean, mean.copy(), []
        before = eta = self.layout.fitted(mean)
        for part in self.parts:
            others = eta - part.layout.fitted(mean[part.index])
            gaussians.append(fit(part.sum(precision, weighted - times(precision, others))))
            mean[part.index] = gaussians[-1].mean
            eta = others + part.layout.fitted(mean[part.index])
        gaussian = BlockedGaussian(self.parts, gaussians, mean)

        self._steps = [(mean - start, eta - before), *self._steps[: _REMEMBERED - 1]]
        pull = weighted - times(precision, eta)
        step, shift = self.best_step(gaussian, mean, factor * precision, factor * pull)
        gaussian.mean, self._steps[0] = mean + step, (mean + step - start, eta + shift - before)
        return gaussian

    def best_step(
        self, gaussian: Gaussian | BlockedGaussian, mean: Array, precision: Array, pull: Array
    ) -> tuple[Array, Array]:
        """Within the last steps' span, for the rows' curvatures and pulls; and eta's change."""
        steps, shifts = (np.array(part) for part in zip(*self._steps, strict=True))
        white, flat = gaussian.white(mean), shifts.reshape(len(shifts), -1)
        changes = np.array([gaussian.white(mean + step) - white for step in steps])
        bends = np.array([times(precision, shift).ravel() for shift in shifts])
        curvature = bends @ flat.T + changes @ changes.T
        rise = flat @ pull.ravel() - changes @ white
        if not np.isfinite(curvature + rise).all():
            return 0 * mean, 0 * pull
        shares = np.linalg.lstsq(curvature, rise, rcond=1e-10)[0]
        return shares @ steps, np.tensordot(shares, shifts, 1)
