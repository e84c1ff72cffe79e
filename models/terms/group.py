"""(1 | g) and (x | g): a term for the groups' intercepts, and one for each of their slopes.

Each is alpha_g ~ N(0, tau2). Correlated ones are a chain of regressions, in which alpha_g has the
mean sum_k phi_k (the k-th earlier term's alpha_g). That can give any covariance matrix.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosreg.models.basics.arrays import Array, Draws, Indices, Tensor
from cosreg.models.basics.errors import InputError
from cosreg.models.formula.bars import GROUP
from cosreg.models.formula.calls import Call
from cosreg.models.priors.prior import Links, Phi, Power, Prior
from cosreg.models.terms.base import Setting, Term, spelled, variable_name
from cosreg.models.terms.random_effects import RandomEffects, default_tau2
from cosreg.models.terms.slopes import Slope, Wave, waves

_WAVE_DECAY = 0.3  # of tau2's rate, from each wave to the next
_MOST_CORRELATED = 12
PHI_SD = 2.0
"""Of the prior for the regression of one standardised group effect on another."""


@dataclass(frozen=True, kw_only=True)
class Group(RandomEffects):
    groups: tuple[str, ...]
    slope: Slope | None = None
    previous: "Group | None" = None
    """The last of the earlier terms that this one is correlated with."""
    curve: str = ""
    """The label of the group curves that it is a part of, if any."""

    @property
    def whole(self) -> str:
        return self.label.partition("(")[0] + self.curve if self.curve else self.label

    @property
    def size(self) -> int:
        return len(self.groups)

    @property
    def coordinates(self) -> list[str]:
        return list(self.groups)

    @property
    def earlier(self) -> list["Group"]:
        """The terms that this one is regressed on, the nearest first."""
        return [self.previous, *self.previous.earlier] if self.previous else []

    @property
    def phi_names(self) -> list[str]:
        earlier = self.earlier
        return [f"phi_{self.name}" + f"_on_{term.name}" * (len(earlier) > 1) for term in earlier]

    def make_prior(self) -> Prior:
        each = np.arange(len(self.groups))
        links = (
            Links(each, each, Power(factor=1.0, phi=Phi(name, PHI_SD)), term.coefficient_name)
            for name, term in zip(self.phi_names, self.earlier, strict=True)
        )
        return replace(super().make_prior(), links=tuple(links))

    def levels(self, inputs: dict[str, Array]) -> Indices:
        return inputs[self.input].astype(np.intp)

    def multiplier(self, inputs: dict[str, Array]) -> Array:
        return self.slope.values(inputs) if self.slope else super().multiplier(inputs)

    def new_effect(self, level: int, draws: Draws) -> Array:
        effects: list[Array] = []
        for term in [*self.earlier[::-1], self]:
            seed = [-level, zlib.crc32(term.name.encode())] if term.slope else -level
            sd = np.sqrt(draws[term.tau2_name])
            effect = sd * np.random.default_rng(seed).standard_normal(len(sd))
            effect += sum(draws[phi] * c for phi, c in zip(term.phi_names, effects, strict=True))
            effects.insert(0, effect - effect.mean())
        return effects[0]

    def renamed(self, rename: Callable[[str], str]) -> "Group":
        previous = self.previous and self.previous.renamed(rename)
        return replace(self, name=rename(self.name), previous=previous)

    def for_pilot(self, unit: float) -> Term:
        return replace(self, tau2=default_tau2(unit), previous=None)

    def describe(self) -> str:
        text, slope = f"{len(self.groups):,} groups", self.slope
        if not slope:
            return text
        if isinstance(slope, Wave):
            return f"{text}, times a bend whose mean square is 1"
        shifted = f"({slope.label} {'-+'[slope.centre < 0]} {abs(slope.centre):.6g})"
        return f"{text}, times {shifted if slope.centre else slope.label} / {slope.spread:.4g}"

    def graph_data(self, inputs: dict[str, Array]) -> dict[str, NDArray[Any]]:
        multiplier = {"multiplier": self.multiplier(inputs)} if self.slope else {}
        return super().graph_data(inputs) | multiplier

    def add_new_to_graph(
        self, name: str, dimension: str, known: dict[str, Tensor], inputs: dict[str, Array]
    ) -> Tensor:
        import pymc as pm

        mean = sum(
            known[phi] * known[f"{earlier.coefficient_name}_new"]
            for phi, earlier in zip(self.phi_names, self.earlier, strict=True)
        )
        return pm.Normal(name, mean, known[self.tau2_name] ** 0.5, dims=dimension)


@spelled(GROUP, "intercept", "correlated", "curves", grouping="")
def group_terms(call: Call, setting: Setting) -> list[Term]:
    formula, column = setting.design.formula, setting.design.grouping(call.argument)
    if len(column.levels) < 2:
        raise InputError(
            f"Column {column.name!r} has only one group; leave (1 | {column.name}) out."
        )
    smoothed = [formula.spell(other.argument) for other in formula.calls if other.function != GROUP]
    name = variable_name(column.name) + ("_group" if column.name in smoothed else "")
    slopes = [*([None] if call.options["intercept"] else []), *_slopes(call, setting)]
    correlated = call.options["correlated"]
    if correlated and len(slopes) > _MOST_CORRELATED:
        raise InputError(
            f"The groups of {column.name!r} have {len(slopes)} correlated effects, and the limit "
            f"is {_MOST_CORRELATED}. For a factor f, write (1 | {column.name}/f)."
        )
    terms: list[Group] = []
    for slope in slopes:
        group = Group(
            name=f"{name}_{variable_name(slope.label)}" if slope else name,
            label=f"({slope.label if slope else 1} | {column.name})",
            input=call.argument,
            tau2=default_tau2(setting.unit),
            groups=tuple(map(str, column.levels)),
            slope=slope,
            previous=terms[-1] if terms and correlated else None,
        )
        terms.append(group)
    return _with_curves(terms, call, setting) if call.options["curves"] else list(terms)


def _with_curves(lines: list[Group], call: Call, setting: Setting) -> list[Term]:
    """The level and the line may be correlated. Each wave is independent, with its own variance."""
    spell, groups = setting.design.formula.spell, setting.design.grouping(call.argument).name
    effects = [f"s({spell(x)})" if x in call.options["curves"] else spell(x) for x in call.slopes]
    curve, terms = f"({' + '.join(effects)} | {groups})", list[Group]()
    for term in lines:
        terms.append(replace(term, curve=curve, previous=term.previous and terms[-1]))
    first, stem = terms[0], variable_name(groups)
    for x, basis in call.options["curves"].items():
        for order, wave in enumerate(waves(x, basis, first.levels(setting.inputs), setting), 1):
            named = replace(first, name=f"{stem}_{variable_name(wave.label)}", slope=wave)
            tau2 = first.tau2[0], first.tau2[1] * _WAVE_DECAY**order
            terms.append(replace(named, label=f"({wave.label} | {groups})", tau2=tau2))
    return list(terms)


def _slopes(call: Call, setting: Setting) -> list[Slope]:
    """Only where a correlation with the intercept makes up for it may x be centred."""
    design, intercept = setting.design, call.options["intercept"]
    slopes: list[Slope] = []
    spanned = intercept
    for expression in call.slopes:
        label, column = design.formula.spell(expression), design.columns.get(expression)
        if np.ptp(setting.inputs[expression]) == 0:
            raise InputError(f"{label!r} is constant, so groups cannot have a slope in it.")
        if not column or column.kind != "factor":
            slopes.append(Slope(expression, label))
            continue
        if not call.options["correlated"]:
            raise InputError(f"With ||, slopes must be numbers, but {label!r} is a factor. Use |.")
        levels = list(enumerate(column.levels))[int(spanned) :]
        slopes += [Slope(expression, f"{label}[{level}]", place) for place, level in levels]
        spanned = True

    def standardised(slope: Slope) -> Slope:
        x, centred = slope.values(setting.inputs), intercept and call.options["correlated"]
        centre = float(np.average(x, weights=setting.weights)) if centred else 0.0
        spread = float(np.sqrt(np.average((x - centre) ** 2, weights=setting.weights)))
        return replace(slope, centre=centre, spread=spread)

    return list(map(standardised, slopes))
