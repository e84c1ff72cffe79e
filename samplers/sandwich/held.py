"""A smooth whose prior variances are fixed, in place of one that would follow dependent noise."""

from dataclasses import dataclass

import numpy as np

from cosreg.models.basics.arrays import Array, Draws
from cosreg.models.terms.base import Term

_FIXED = 2000.0  # a shape and rate that hold tau2 at 1


@dataclass(frozen=True, kw_only=True, eq=False)
class Held(Term):
    term: Term
    sd: Array
    design_effect: float
    """It divides the prior's variances, which is like counting the rows for that much less."""
    smoothness: Draws
    """Draws of the term's tau2 and gammas, from the fit that chose `sd`."""

    @classmethod
    def of(cls, term: Term, variance: Array, design_effect: float, smoothness: Draws) -> "Held":
        return cls(
            name=term.name,
            label=term.label,
            input=term.input,
            tau2=(_FIXED, _FIXED),
            term=term,
            sd=np.sqrt(np.maximum(variance, 1e-16 * variance.max()) / design_effect),
            design_effect=design_effect,
            smoothness=smoothness,
        )

    @property
    def orders(self) -> Array:
        return np.zeros(len(self.sd))

    def basis(self, inputs: dict[str, Array]) -> Array:
        return self.term.basis(inputs) * self.sd

    def multiplier(self, inputs: dict[str, Array]) -> Array:
        return self.term.multiplier(inputs)

    def released(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """The variables of the term itself."""
        theta = draws[self.coefficient_name] * self.sd
        found = {name: rng.choice(values, len(theta)) for name, values in self.smoothness.items()}
        return found | {self.term.coefficient_name: theta}
