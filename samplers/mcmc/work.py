"""What each set of moves costs, in multiply-adds. Tuning chooses by this and never by the clock.

With n rows in m cells, p dense coefficients and T terms, a pass over the rows costs m p + 10 n and
a factorisation p^3 / 6. Then a sweep costs

    by the latents:       100 n + X'WX + (T + 2) factorisations
    by the general moves: 2 passes + T factorisations + k (2 passes + 2 p^2),

where k kicks make one path. Both need about as many sweeps for an independent draw, except that the
latents drag more at a quantile's outer levels q, by the factor 0.3 / sqrt(q (1 - q)).
"""

from dataclasses import dataclass

import numpy as np

from cosreg.samplers.target.layout import Layout

_LOSS, _LATENT = 10, 100  # for one row
_KICKS_FOR_KINKS = 15  # times p / n: the fewer rows to a coefficient, the more each kink is felt
_STUCK = 100  # kicks, from which a chain does not move at all


@dataclass(frozen=True)
class Work:
    layout: Layout

    @property
    def one_pass(self) -> float:
        cells, rows = self.layout.cells, self.layout.rows
        return float((rows.cell[-1] + 1) * cells.dense + _LOSS * len(rows.y))

    @property
    def groups(self) -> float:
        """A Metropolis step for each level, which does not vectorise."""
        return 4 * self.one_pass

    @property
    def latent_sweep(self) -> float:
        """A cosine series' own block of X'WX takes two columns' work; the other blocks take all."""
        cells, rows = self.layout.cells, self.layout.rows
        between = (cells.dense**2 - np.sum(np.diff(cells.series) ** 2)) / 2
        gram = (rows.cell[-1] + 1) * (3 * cells.dense + between)
        mixture, drag = self.layout.regression.mixture, 1.0
        if mixture and mixture.kinked:
            drag = max(0.3 / np.sqrt(mixture.constant * (1 - mixture.constant)), 1)
        return float(drag * (_LATENT * len(rows.y) + gram + self._factorisations(2)))

    def kicks(self, count: float, near_share: float = 1.0) -> float:
        """They visit only the rows that are near the fit."""
        each = 2 * (near_share * self.one_pass + self.layout.cells.dense**2)
        return count * each if count < _STUCK else np.inf

    def general_sweep(self, kicks: float) -> float:
        return 2 * self.one_pass + self._factorisations(0) + self.kicks(kicks)

    def path(self, kicks: list[float], near_share: float = 1.0) -> float:
        """From the kicks that each chain has needed."""
        needed = max(kicks) if max(kicks) >= _STUCK else float(np.median(kicks))
        return self.kicks(needed, near_share)

    def favours_latents(self) -> bool:
        return self.latent_sweep < self.general_sweep(self.expected_kicks())

    def expected_kicks(self) -> float:
        """Before any tuning. A smooth loss is nearly its surrogate."""
        layout, mixture = self.layout, self.layout.regression.mixture
        kinked = mixture is not None and mixture.kinked
        return _KICKS_FOR_KINKS * layout.cells.dense / len(layout.rows.y) if kinked else 0.0

    def _factorisations(self, more: int) -> float:
        return float((len(self.layout.terms) + more) * self.layout.cells.dense**3 / 6)
