"""Terms whose coefficients are linked, each as a user would write it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cosreg.models.priors.prior import Links, Phi, Power
from cosreg.models.terms.base import Indicators, Term


@dataclass(frozen=True, kw_only=True)
class Chain(Term):
    """An autoregression over the distinct values of x. Its correlation falls with the gap."""

    times: tuple[float, ...]

    @property
    def orders(self):
        return np.zeros(len(self.times))

    def make_prior(self):
        rho, gaps = Phi(f"rho_{self.name}", 1.0, 0.5, 0, 1), np.diff(self.times)
        later, gaps = np.arange(1, len(self.times)), gaps / gaps.mean()
        variance = Power(1.0, np.r_[0, -np.ones(len(gaps))], rho, np.r_[1, 2 * gaps])
        links = Links(later, later - 1, Power(factor=1.0, phi=rho, exponent=gaps))
        return replace(super().make_prior(), variance=variance, links=(links,))

    def columns(self, inputs):
        return Indicators(np.searchsorted(self.times, inputs[self.input]))

    def basis(self, inputs):
        return 1.0 * (inputs[self.input][:, None] == np.array(self.times))


def lattice(side):
    """A proper precision on a square of this many nodes each way."""
    steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    return sparse.kronsum(steps.T @ steps, steps.T @ steps) + 0.2 * sparse.eye_array(side**2)


@dataclass(frozen=True, kw_only=True)
class Sheet(Term):
    """Hats along x in [0, 1], so that a row has two coefficients, under a lattice's precision."""

    side: int

    @property
    def orders(self):
        return np.zeros(self.side**2)

    def make_prior(self):
        return super().make_prior().with_precision(lattice(self.side))

    def basis(self, inputs):
        away = inputs[self.input][:, None] * (self.side**2 - 1) - np.arange(self.side**2)
        return np.maximum(1 - np.abs(away), 0)


def _named(call, setting, label):
    name = f"{label}_{setting.design.formula.spell(call.argument)}"
    return {"name": name, "label": name, "input": call.argument, "tau2": (3.0, 2.0)}


BUILT = {
    "chain": lambda call, setting: [
        Chain(
            **_named(call, setting, "chain"), times=tuple(np.unique(setting.inputs[call.argument]))
        )
    ],
    "sheet": lambda call, setting: [Sheet(**_named(call, setting, "sheet"), side=3)],
}
