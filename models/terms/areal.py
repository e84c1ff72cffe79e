"""areal(g): the scaled BYM2 model (Riebler, Sorbye, Simpson and Rue 2016).

    alpha_i ~ N(sqrt(share) u_i, tau2 (1 - share))
    log p(u) = -s / (2 tau2) times the sum of (u_i - u_j)^2 over the pairs of neighbours

In each connected part of the map u sums to zero, and s makes the geometric mean of its variances
tau2. An island is N(0, tau2) (Freni-Sterrantino, Ventrucci and Rue 2018).

A sum is dense, so u is written as what flows in and out along the edges of a spanning tree. Any
flows give a sum of zero, and their prior is proper and sparse. They are the first coefficients.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cosreg.models.basics.arrays import Array, Draws, Indices
from cosreg.models.basics.errors import InputError
from cosreg.models.data.design import Design
from cosreg.models.data.neighbours import AREAL, Neighbours, places_in
from cosreg.models.formula.calls import Call
from cosreg.models.priors.prior import Links, Phi, Power, Prior, sparse_factor, sparse_order
from cosreg.models.terms.base import Setting, Term, spelled, variable_name
from cosreg.models.terms.random_effects import (
    RandomEffects,
    beside_noise,
    default_tau2,
    is_unrepeated,
)

_SHARE = 2.5, 1.0  # the sd and mean of its logit; a smooth map must be able to take it near 1
_LEAST_RATIO = 0.01
_LEAST_OWN = 1e-4  # of the variance, for an area to be a coefficient still
_MOST_SOLVED = 1000  # areas of a part, whose variances give its scale to about 1%
_MOST_AREAS = 100_000


@dataclass(frozen=True, kw_only=True)
class Areal(RandomEffects):
    neighbours: Neighbours
    codes: Array
    """Each area's value of the input."""
    scales: Array
    """s, for each pair of neighbours."""
    tree: Indices
    """For each flow, its two areas."""
    mixed: bool = True
    """False where the noise cannot be told from an area's own part, and takes it: share is 1."""

    @property
    def share(self) -> Phi:
        return Phi(f"share_{self.shared or self.name}", *_SHARE, 0.0, 1.0)

    @property
    def size(self) -> int:
        return len(self.tree) + len(self.codes)

    @property
    def coordinates(self) -> list[str]:
        areas = list(map(str, self.neighbours.areas))
        return [f"flow from {areas[one]} to {areas[other]}" for one, other in self.tree] + areas

    def make_prior(self) -> Prior:
        prior, count, flows = super().make_prior(), len(self.codes), len(self.tree)
        precision = _flow_precision(self.neighbours, self.scales, self.tree)
        of_flows = replace(prior, size=flows).with_precision(precision)
        into = _differences(self.tree, count).tocoo()
        constant = np.r_[of_flows.variance.constant, np.ones(count)]
        factor = np.r_[np.zeros(flows), -1.0 * np.isin(np.arange(count), self.tree)]
        variance, weight = Power(constant, factor, self.share), Power(0, into.data, self.share, 0.5)
        if not self.mixed:
            variance, weight = Power(constant + (1 - _LEAST_OWN) * factor), Power(into.data)
        shared = Links(flows + into.col, into.row, weight)
        return replace(prior, variance=variance, links=(*of_flows.links, shared))

    @cached_property
    def _areas(self) -> pd.Index:
        return pd.Index(self.codes)

    def levels(self, inputs: dict[str, Array]) -> Indices:
        area = self._areas.get_indexer(pd.Index(inputs[self.input]))
        return np.where(area < 0, inputs[self.input].astype(np.intp), len(self.tree) + area)

    def effects(self, draws: Draws) -> Array:
        return super().effects(draws)[len(self.tree) :]

    def index(self, design: Design) -> pd.Index:
        return pd.Index(self.neighbours.areas, name=design.grouping(self.input).name)

    def spreads(self, draws: Draws) -> Draws:
        shares = {f"spatial share of {self.label}": draws[self.share.name]} if self.mixed else {}
        return {f"sd of {self.label}": np.sqrt(self.variance(draws))} | shares

    def describe(self) -> str:
        pairs, count = self.neighbours.pairs, len(self.codes)
        islands = count - len(np.unique(pairs))
        parts = f"connected parts: {count - len(self.tree) - islands:,}; islands: {islands:,}"
        return f"{count:,} areas with {len(pairs):,} pairs of neighbours ({parts})"


def _differences(pairs: Indices, count: int) -> Any:
    """A row for each pair: its second area less its first."""
    signs, starts = np.tile([-1.0, 1.0], len(pairs)), 2 * np.arange(len(pairs) + 1)
    return sparse.csr_array((signs, pairs.ravel(), starts), (len(pairs), count))


def _flow_precision(neighbours: Neighbours, scales: Array, tree: Indices) -> Any:
    count = len(neighbours.areas)
    across = _differences(neighbours.pairs, count) @ _differences(tree, count).T
    return across.T @ sparse.diags_array(scales) @ across


def _scales(laplacian: Any, pairs: Indices) -> Array:
    """A part's variances are those with its first area held at zero, once they are centred."""
    from scipy.sparse.csgraph import connected_components

    part = connected_components(laplacian, directed=False)[1]
    scales = np.ones(part.max() + 1)
    for number in np.unique(part[pairs[:, 0]]):
        areas = np.flatnonzero(part == number)
        solve = sparse_factor(laplacian[areas[1:]][:, areas[1:]]).solve
        chosen, logs = np.arange(0, len(areas), 1 + len(areas) // _MOST_SOLVED), []
        for some in np.array_split(chosen, 1 + len(chosen) // 50):
            centred = (np.arange(1, len(areas))[:, None] == some) - 1 / len(areas)
            logs += [*np.log(np.sum(centred * solve(centred), axis=0))]
        scales[number] = np.exp(np.mean(logs))
    return np.asarray(scales[part[pairs[:, 0]]])


def _spanning_tree(laplacian: Any, pairs: Indices) -> Indices:
    """Between areas that are eliminated at about the same time, which keeps the factor sparse."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    turn = np.argsort(sparse_order(laplacian + sparse.eye_array(laplacian.shape[0])))
    ends = tuple(pairs.T.astype(np.int32))
    lengths = sparse.csr_array((np.ptp(turn[pairs], axis=1), ends), laplacian.shape)
    return np.column_stack(minimum_spanning_tree(lengths).nonzero()).astype(np.intp)


@spelled(AREAL, grouping="")
def areal_terms(call: Call, setting: Setting) -> list[Term]:
    neighbours, column = setting.neighbours, setting.design.grouping(call.argument)
    assert neighbours
    if (count := len(neighbours.areas)) > _MOST_AREAS:
        raise InputError(
            f"neighbours has {count:,} areas, and the limit is {_MOST_AREAS:,}. Merge areas, or "
            "write a surface of their centres, s(x, z)."
        )
    steps = _differences(neighbours.pairs, count)
    laplacian = sparse.csr_array(steps.T @ steps)
    scales, tree = _scales(laplacian, neighbours.pairs), _spanning_tree(laplacian, neighbours.pairs)
    term = Areal(
        name=variable_name(f"areal_{column.name}"),
        label=f"areal({column.name})",
        input=call.argument,
        tau2=default_tau2(setting.unit),
        neighbours=neighbours,
        codes=places_in(column, neighbours.areas),
        scales=scales,
        tree=tree[sparse_order(_flow_precision(neighbours, scales, tree))],
    )
    if not (setting.noisy and is_unrepeated(term, setting)):
        return [term]
    if not setting.believed:
        raise InputError(
            f"With one row to an area, a quantile cannot tell {term.label} from the noise. Give a "
            'family that describes the noise, such as family="gaussian" or "poisson"; or write a '
            "surface of the areas' centres, s(x, z)."
        )
    return [beside_noise(replace(term, mixed=False), setting, _LEAST_RATIO)]
