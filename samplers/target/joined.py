"""The classes' copies of a term share its hyperparameters, so samplers see them as one term."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.priors.prior import Links, Power, Prior
from cosreg.models.terms.base import Columns, Term


@dataclass(frozen=True, kw_only=True)
class Joined(Term):
    copies: tuple[Term, ...]

    @property
    def parts(self) -> list[tuple[Term, slice]]:
        """Linked copies take turns, which keeps their factor as sparse as one copy's."""
        count, size = len(self.copies), self.copies[0].prior.size
        if self.copies[0].prior.links:
            return [(own, slice(k, count * size, count)) for k, own in enumerate(self.copies)]
        return [(own, slice(k * size, (k + 1) * size)) for k, own in enumerate(self.copies)]

    def _for_all(self, values: Array | float) -> Any:
        """From one copy's values, by coefficient or by link along the last axis."""
        if not np.ndim(values):
            return values
        count, linked = len(self.copies), self.copies[0].prior.links
        return np.repeat(values, count, axis=-1) if linked else np.tile(values, count)

    @property
    def orders(self) -> Array:
        return np.asarray(self._for_all(self.copies[0].orders))

    def make_prior(self) -> Prior:
        def power(own: Power) -> Power:
            constant, factor, exponent = map(
                self._for_all, (own.constant, own.factor, own.exponent)
            )
            return Power(constant, factor, own.phi, exponent)

        one, count = self.copies[0].prior, len(self.copies)
        gammas = tuple(own._replace(orders=self._for_all(own.orders)) for own in one.gammas)
        places = np.arange(count * one.size).reshape(-1, count)
        links = tuple(
            Links(places[own.children].ravel(), places[own.parents].ravel(), power(own.weight))
            for own in one.links
        )
        return Prior(count * one.size, one.tau2, one.scaled, gammas, power(one.variance), links)

    def basis(self, inputs: dict[str, Array]) -> Array:
        return np.asarray(self._for_all(self.copies[0].basis(inputs)))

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
    kept = "name", "label", "input", "tau2", "gamma_rate", "shared"
    return [
        Joined(copies=(first, *rest), **{k: getattr(first, k) for k in kept}) if rest else first
        for first, *rest in groups.values()
    ]
