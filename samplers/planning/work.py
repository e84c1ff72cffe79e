"""The one model of the work, in multiply-adds.

With n rows in m cells, p dense coefficients of which a are active, and T terms, a pass over the
rows costs m p + 10 n and a factorisation a^3 / 12. Then a sweep costs

    by the latents:       100 n + X'WX + (T + 2) factorisations
    by the general moves: (3 + T / 3) passes + T factorisations + k (2 passes + 2 p^2),

where k kicks make one path. Both need about as many sweeps for an independent draw, except that the
latents drag more at a quantile's outer levels q, by the factor 0.3 / sqrt(q (1 - q)).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.models.terms.nesting import nests
from cosreg.samplers.target.joined import joined

CROWDED = 0.6
"""Levels for each observation, from which they pin the residuals."""
_LOSS, _LATENT = 10, 100  # for one row
_ACTIVE = 0.4  # the share of a smooth's cosines that its prior leaves switched on
_KICKS_FOR_KINKS = 15  # times p / n: the fewer rows to a coefficient, the more each kink is felt
_STUCK = 100  # kicks, from which a chain does not move at all
_VISIT = 50_000  # the fixed cost of a block's moves


class Work(NamedTuple):
    """For some terms that move together."""

    rows: float
    cells: float
    terms: int
    linear: int
    smooths: list[int]
    """Their sizes."""
    levels: int
    crossed: int
    """The coefficients of the largest nest of groupings, and of the others."""
    quantile: float | None
    """The level, if the loss has a kink."""

    @classmethod
    def of(cls, regression: Regression, terms: Sequence[Term] | None = None) -> "Work":
        """Of a block of terms, or else of all. Smooths alone take just their own lines and rows."""
        covariates, mixture = regression.covariates, regression.mixture
        is_block, terms = terms is not None, joined(regression.terms if terms is None else terms)
        grouped = nests(terms, covariates.inputs)
        sizes = [sum(term.prior.size for term in nest) for nest in grouped]
        smooths = [t.prior.size for t in terms if not any(t is own for n in grouped for own in n)]
        linear, share = len(regression.labels), 1.0
        if is_block and terms and not grouped:
            linear = min(linear, 2 * len(terms))
            share = min(sum(np.mean(t.multiplier(covariates.inputs) != 0) for t in terms), 1)
        rows = len(regression.y) * (1 if regression.shifts is None else 1 + len(regression.shifts))
        return cls(
            rows=share * rows,
            cells=share * (covariates.cell_of_row.max() + 1),
            terms=len(terms),
            linear=linear,
            smooths=smooths,
            levels=sum(sizes[:1]),
            crossed=sum(sizes[1:]),
            quantile=mixture.constant if mixture and mixture.kinked else None,
        )

    @property
    def dense(self) -> int:
        return self.linear + sum(self.smooths) + self.crossed

    @property
    def crowded(self) -> bool:
        """Whether about each row has a level of its own."""
        return self.levels > CROWDED * self.rows

    @property
    def one_pass(self) -> float:
        return self.cells * (self.linear + sum(self.smooths)) + _LOSS * self.rows

    def _factorisations(self, more: int) -> float:
        active = self.linear + _ACTIVE * sum(self.smooths) + self.crossed
        return (self.terms + more) * active**3 / 12 + self.levels * self.dense**2 / 2

    def gibbs(self, latents: bool) -> float:
        """A cosine series' own block of X'WX takes two columns' work; the other blocks take all."""
        if not latents:
            return self._factorisations(2)
        width = self.linear + sum(self.smooths)
        gram = self.cells * (3 * width + (width**2 - sum(size**2 for size in self.smooths)) / 2)
        drag = max(0.3 / np.sqrt(self.quantile * (1 - self.quantile)), 1) if self.quantile else 1
        return float(drag * (_LATENT * self.rows + gram + self._factorisations(2)))

    def general(self) -> float:
        """Before any tuning. A smooth loss is nearly its surrogate, and needs hardly any kicks."""
        kicks = _KICKS_FOR_KINKS * self.dense / self.rows if self.quantile else 0.0
        return (3 + self.terms / 3) * self.one_pass + self._factorisations(0) + self.path([kicks])

    def path(self, kicks: list[float], near_share: float = 1.0) -> float:
        """From the kicks that each chain needs. They visit only the rows that are near the fit."""
        each = 2 * (near_share * self.one_pass + self.dense**2)
        return float(np.median(kicks)) * each if max(kicks) < _STUCK else np.inf

    def visit_by_rows(self) -> float:
        """What it adds to a block's sweep to take the others' fit from the rows."""
        return _VISIT + 3 * self.one_pass

    def visit_by_products(self, whole: "Work") -> float:
        """Or from X'WX between the blocks, which has an entry for each row between groupings."""
        smooth = sum(self.smooths)
        with_groups = 10 * self.rows * bool(self.levels and whole.crossed)
        return (
            _VISIT + smooth * (2 * (whole.dense - whole.crossed) + 10 * whole.levels) + with_groups
        )
