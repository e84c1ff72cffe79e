"""The classes' copies of a smooth share its hyperparameters, so samplers see them as one term."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.priors.prior import Prior
from cosreg.models.terms.base import Columns, Term


@dataclass(frozen=True, kw_only=True)
class Joined(Term):
    copies: tuple[Term, ...]

    @property
    def parts(self) -> tuple[Term, ...]:
        return self.copies

    @property
    def orders(self) -> Array:
        return np.tile(self.copies[0].orders, len(self.copies))

    def make_prior(self) -> Prior:
        one, count = self.copies[0].prior, len(self.copies)
        gammas = tuple(own._replace(orders=np.tile(own.orders, count)) for own in one.gammas)
        constant = np.resize(one.variance.constant, count * one.size)
        variance = one.variance._replace(constant=constant)
        return replace(one, size=count * one.size, gammas=gammas, variance=variance)

    def basis(self, inputs: dict[str, Array]) -> Array:
        return np.tile(self.copies[0].basis(inputs), len(self.copies))

    def columns(self, inputs: dict[str, Array]) -> Columns:
        own = self.copies[0].columns(inputs)
        return own * len(self.copies) if isinstance(own, list) else self.basis(inputs)

    def multiplier(self, inputs: dict[str, Array]) -> Array:
        return self.copies[0].multiplier(inputs)


def joined(terms: Sequence[Term]) -> list[Term]:
    """Each goes by its first copy's name."""
    groups: dict[tuple[bool, str], list[Term]] = {}
    for term in terms:
        groups.setdefault((bool(term.shared), term.shared or term.name), []).append(term)
    return [
        Joined(
            name=t.name,
            label=t.label,
            input=t.input,
            tau2=t.tau2,
            gamma_rate=t.gamma_rate,
            copies=(t, *rest),
        )
        if rest
        else t
        for t, *rest in groups.values()
    ]
