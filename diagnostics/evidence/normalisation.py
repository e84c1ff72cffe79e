"""The densities of a PyMC model that do not integrate to one, and so shift its evidence."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import IntervalTransform
from pytensor.graph import ancestors

from cosreg.models.basics.errors import listing
from cosreg.models.priors.centring import PartlyCentred
from cosreg.samplers.pymc.compatibility import misnormalised_distributions

_FLAT = {"flat", "halfflat"}
_WITH_ATOMS = {"censored", "hurdle"}  # as priors, they have mass that no integral finds
_draw = partial(pm.draw, draws=300, random_seed=0, mode="FAST_COMPILE")


def improper(graph: pm.Model) -> list[str]:
    """The variables that are flat, or are built on a flat distribution as a random walk may be."""
    return [rv.name for rv in graph.basic_RVs if _FLAT & _distributions(graph, rv)]


def normalisation_problems(graph: pm.Model) -> Iterator[str]:
    cancels = "That cancels only between models that share it."
    if names := improper(graph):
        yield (
            f"The density of {listing(names)} is improper, so the evidence has an arbitrary "
            f"constant. {cancels}"
        )
    for rv in graph.basic_RVs:
        kinds, free = _distributions(graph, rv), rv in graph.free_RVs
        causes = [
            f"PyMC does not normalise the {title} density of {rv.name!r}"
            for kind, title in misnormalised_distributions(free).items()
            if kind in kinds
        ]
        if free and kinds & _WITH_ATOMS:
            causes.append(f"The prior of {rv.name!r} has point masses, which are left out")
        if "lkjcholeskycov" in kinds and _has_signed_scales(rv):
            causes.append(f"Only the positive part of the sd_dist of {rv.name!r} counts")
        if free and rv.name not in names and _loses_mass(rv, graph.rvs_to_transforms[rv]):
            causes.append(
                f"The transform of {rv.name!r} cuts off part of its prior, and PyMC does not "
                "normalise the rest"
            )
        for cause in causes:
            yield f"{cause}, so the evidence is off by a constant. {cancels}"


def _distributions(graph: pm.Model, rv: Any) -> set[str]:
    """The names of the operations that make a variable from the model's other variables."""
    others = set(graph.basic_RVs) - {rv}
    pending, names = [v for v in ancestors([rv], others) if v not in others], set()
    while pending:
        if node := pending.pop().owner:
            op = getattr(node.op, "core_op", node.op)
            names.add(type(op).__name__.strip("_").removesuffix("RV").lower())
            pending += ancestors(getattr(op, "inner_outputs", []))
    return names


def _has_signed_scales(rv: Any) -> bool:
    try:
        return bool((_draw(rv.owner.inputs[-1]) < 0).any())
    except NotImplementedError:  # improper, which is reported already
        return False


def _loses_mass(rv: Any, transform: Any) -> bool:
    """Whether the prior gives values that the transform cannot reach, as `ordered` does."""
    if transform is None or isinstance(transform, PartlyCentred):
        return False
    usual = type(transform) is type(_default_transform(rv.owner.op, rv))
    if usual and not isinstance(transform, IntervalTransform) and transform.name != "chain":
        return False
    inputs = rv.owner.inputs
    returned = transform.backward(transform.forward(rv, *inputs), *inputs)
    try:
        with np.errstate(all="ignore"):
            before, after = _draw([rv, returned])
    except (NotImplementedError, ValueError):  # the prior cannot be drawn from
        return not usual
    # A vague prior's draws may overflow, or round onto a bound.
    lost = ~np.isclose(before, after, atol=1e-6 * np.abs(before).mean()) & np.isfinite(before)
    return bool(lost.any())
