"""Successes in a number of trials, with the log odds eta. A row's scale is one over its trials."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.arrays import Array, Flags, Indices
from cosreg.models.compiled import kernel
from cosreg.models.compiled.elementary import exp, log
from cosreg.models.compiled.primitives import plus
from cosreg.models.data.design import Design
from cosreg.models.data.table import Column
from cosreg.models.families.base import Distribution, Family, Parameters, Scale, Typical
from cosreg.models.families.binary import Binary
from cosreg.models.families.linked import Linked


@dataclass(frozen=True)
class Logit(Linked, Binary):
    counted: bool = False
    """Whether the response counts successes. If not, it has any two values."""

    name = "logit"
    scale = Scale("scale", prior=None, power=0)
    link = "log odds"
    beta_sd = 3.0
    options = ("trials",)

    @classmethod
    def of(cls, options: dict[str, Any]) -> Family:
        return cls(counted=options.get("trials") is not None)

    def describe(self) -> str:
        return "probability of a success" if self.counted else super().describe()

    def estimate(self, at: Parameters) -> Array:
        from scipy.special import expit

        return np.asarray(expit(at["eta"]))

    def observed_estimate(self, at: Parameters) -> Array:
        return np.asarray(self.estimate(at) * np.rint(1 / at["scale"]))

    def overdispersion_remedy(self) -> str | None:
        if not self.counted:
            return None
        return "Number the rows in a column, and add (1 | row) or give it as cluster=."

    def log_density(self, y: Array, at: Parameters) -> Array:
        from scipy.special import betaln

        trials = np.rint(1 / at["scale"])
        choices = -betaln(y + 1, trials - y + 1) - np.log1p(trials) if self.counted else 0.0
        return np.asarray(choices + y * at["eta"] - trials * np.logaddexp(0, at["eta"]))

    def simulate(self, rng: np.random.Generator, at: Parameters, size: tuple[int, ...]) -> Array:
        shape = np.broadcast_shapes(np.shape(at["eta"]), size)
        return rng.binomial(np.rint(1 / at["scale"]).astype(int), self.estimate(at), shape).astype(
            float
        )

    def noise(self, at: Parameters) -> Any:
        from scipy import stats

        return stats.binom(np.rint(1 / at["scale"]), self.estimate(at))

    def distribution(self, at: Parameters) -> Distribution:
        import pymc as pm

        if not self.counted:
            return Distribution(pm.Bernoulli, {"logit_p": at["eta"]})
        return Distribution(
            pm.Binomial, {"n": pm.math.round(1 / at["scale"]), "logit_p": at["eta"]}
        )

    def loss_rows(self, y: Array, row_scale: Array) -> tuple[Indices, Array, Array]:
        """One row for the successes and one for the failures, where there are any."""
        shares = np.column_stack([np.rint(1 / row_scale) - y, y]) * row_scale[:, None]
        origin, outcome = np.nonzero(shares)
        return origin, outcome.astype(float), shares[origin, outcome]

    def first_eta(self, y: Array) -> Array:
        return 2 * y - 1

    def typical(self, y: Array, weights: Array, offset: Array, row_scale: Array) -> Typical:
        odds = (weights @ y + 0.5) / (weights @ (1 / row_scale - y) + 0.5)
        return Typical(float(np.log(odds) - np.average(offset, weights=weights)), 1.5)

    def information(self, y: Array, row_scale: Array, noise: float) -> Array:
        share = (y.sum() + 0.5) / (np.sum(1 / row_scale) + 1)
        return np.asarray(0.7 * share * (1 - share) / row_scale)

    def shown(self, y: Array, row_scale: Array) -> Array:
        return y * row_scale

    def carry(self, y: Array, old: Array, new: Array) -> Array:
        return np.asarray(y / (y + (1 - y) * np.exp(np.clip(old[0] - new[0], -50, 50))))

    def side(self, y: Array, row_scale: Array) -> Array:
        return np.where(y == 0, -1.0, y == np.rint(1 / row_scale))

    def check_column(self, design: Design, frame: pd.DataFrame) -> None:
        if self.counted:
            design.require_numbers(design.formula.response, frame)

    def read_response(self, column: Column, values: Array, weights: Array) -> tuple[Family, Array]:
        return (self, values) if self.counted else super().read_response(column, values, weights)

    def impossible(self, y: Array, row_scale: Array) -> dict[str, Flags]:
        return {
            "must not be negative": y < 0,
            "must be whole (a count of successes, not a share)": y % 1 != 0,
            "must not exceed the trials": y > np.rint(1 / row_scale),
        }

    @staticmethod
    @kernel
    def total_loss(y: Array, eta: Array, weight: Array, scale: float, constant: float) -> float:
        """sum_i weight_i log(1 + e^z_i), with z = -eta where y is 1 and eta where it is 0."""
        total = 0.0
        for i in range(len(y)):
            z = (1 - 2 * y[i]) * eta[i]
            total = plus(total, weight[i] * (log(1 + exp(-abs(z))) + (z if z > 0 else 0.0)))
        return total

    @staticmethod
    @kernel
    def loss_slope(
        y: Array, eta: Array, weight: Array, scale: float, constant: float, slope: Array
    ) -> float:
        for i in range(len(y)):
            slope[i] = weight[i] * (1 / (1 + exp(-eta[i])) - y[i])
        return 0.0
