"""Group effects as lme4 reports them: slopes per unit of x, and intercepts at x = 0."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from cosreg.models.basics.arrays import Array, Draws
from cosreg.models.terms.base import Term
from cosreg.models.terms.group import Group
from cosreg.models.terms.random_effects import RandomEffects
from cosreg.models.terms.slopes import Wave


def group_effects(term: RandomEffects, terms: Sequence[Term], draws: Draws) -> Array:
    """Groups by draws."""
    if not isinstance(term, Group):
        return term.effects(draws)
    together = next(members for members in _correlated_sets(terms) if term in members)
    effects = [draws[member.coefficient_name].T for member in together]
    return np.tensordot(_to_data_units(together)[together.index(term)], effects, 1)


def group_spreads(terms: Sequence[Term], draws: Draws) -> Draws:
    """The sds and correlations of the effects, where the hyperparameters are not plain."""
    sloped = {term.input for term in terms if isinstance(term, Group) and term.slope}
    found: Draws = {}
    for own in terms:
        found |= own.spreads(draws) if isinstance(own, RandomEffects) else {}
    for together in _correlated_sets([term for term in terms if term.input in sloped]):
        size = len(together)
        root = np.zeros((*draws[together[0].tau2_name].shape, size, size))
        for j, term in enumerate(together):
            root[..., j, j] = np.sqrt(draws[term.tau2_name])
            for back, phi in enumerate(term.phi_names, 1):
                root[..., j, :] += draws[phi][..., None] * root[..., j - back, :]
        root = _to_data_units(together) @ root
        covariance, sd = root @ root.mT, np.linalg.norm(root, axis=-1)
        found |= {f"sd{term.label}": sd[..., j] for j, term in enumerate(together)}
        for (j, one), (k, other) in combinations(enumerate(together), 2):
            name = f"corr({one.slope.label if one.slope else 1}, {other.label[1:]}"
            found[name] = covariance[..., j, k] / (sd[..., j] * sd[..., k])
    return found


def _correlated_sets(terms: Sequence[Term]) -> list[list[Group]]:
    sets: list[list[Group]] = []
    for term in terms:
        if isinstance(term, Group) and not isinstance(term.slope, Wave):
            sets.append([*(sets.pop() if term.previous else []), term])
    return sets


def _to_data_units(together: list[Group]) -> Array:
    matrix = np.eye(len(together))
    for j, term in enumerate(together):
        if term.slope:
            matrix[j, j] = 1 / term.slope.spread
            matrix[0, j] -= term.slope.centre / term.slope.spread
    return matrix
