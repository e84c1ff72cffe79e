"""From the options of s() to the terms that it stands for."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import (
    InputError,
    check_choice,
    check_count,
    check_switch,
    holding_warnings,
    warn,
)
from cosreg.models.basics.memory import require_memory
from cosreg.models.columns.dates import to_days
from cosreg.models.columns.table import Column
from cosreg.models.data.widths import warn_of_size
from cosreg.models.formula.calls import Call
from cosreg.models.formula.dots import LEAST_DISTINCT
from cosreg.models.terms.base import Setting, Term, spelled, variable_name
from cosreg.models.terms.contrasts import Contrasts, contrasts_of
from cosreg.models.terms.distributed_lag import distributed_lag
from cosreg.models.terms.local import local_term
from cosreg.models.terms.periodic import Periodic
from cosreg.models.terms.shaped import SHAPED_GAMMA_RATE, SHAPED_TAU2, SHAPES, Shaped
from cosreg.models.terms.smooth import (
    DEFAULT_BASIS,
    MARGIN,
    STRETCH,
    By,
    Smooth,
    check_bounds,
    default_priors,
    rows_under,
)
from cosreg.models.terms.surface import surface_term
from cosreg.models.terms.turning import LEAN_SD, PSI_RANGE, Turning
from cosreg.models.terms.warp import learn_warp

_OPTIONS = ("basis", "linear", "bounds", "periodic", "by", "shape", "adaptive")
_ROWS_PER_COSINE = 4
_MARGIN_BASIS = 40
_SHAPED_BASIS = 20  # its square has twice the frequencies
_MANY_SHAPED = 100
_MOST_CURVES = 2000


class _Kind(NamedTuple):
    """What sets one kind of smooth apart."""

    make: Callable[..., Smooth]
    """Its class, with the fields that only it has."""
    tau2: tuple[float, float]
    gamma_rate: float
    largest_basis: int = DEFAULT_BASIS
    """These three are defaults."""
    margin: float = 0.0
    warped: bool = False
    waves: int = 1
    """How many coefficients each frequency has."""


@spelled("s", *_OPTIONS)
def smooth_terms(call: Call, setting: Setting) -> list[Term]:
    if call.second:
        return _surface_terms(call, setting)
    if call.slopes:
        return [distributed_lag(call, setting)]
    design, priors = setting.design, setting.priors
    name = stem = design.formula.spell(call.argument)
    label = f"s({name})"
    options = _checked_options(call, name, setting)
    x, column = setting.inputs[call.argument], design.column_of(call.argument)
    bounds, distinct = _bounds(options, x, column, label), np.unique(x)
    if len(distinct) < LEAST_DISTINCT:
        warn(
            f"{name!r} has only {len(distinct)} distinct values, so the prior decides the shape of "
            f"{label} between them. Consider {name} or C({name}) instead."
        )
    if options["periodic"] and _has_sibling(call, design.formula.calls):
        period = f"{bounds[1] - bounds[0]:g}"
        stem, label = f"{name}_period_{period}", f"s({name}, period={period})"
    kind, curves = _kind(options, x, setting), list(_multipliers(options, setting, label))
    sizes = _sizes(kind, options, x, (by for _, by in curves), setting, label)
    smooths = [
        kind.make(
            name=variable_name(stem + suffix),
            label=f"{label}:{by.label}" if by else label,
            input=call.argument,
            tau2=priors.tau2 or (kind.tau2[0], kind.tau2[1] / (by.square if by else 1)),
            gamma_rate=priors.gamma_rate or kind.gamma_rate,
            size=size,
            dated=column.kind == "date",
            zone=column.zone,
            bounds=bounds,
            line=None if not options["linear"] else f"{name}:{by.label}" if by else name,
            warp=learn_warp(distinct) if kind.warped else None,
            by=by,
            margin=kind.margin,
        )
        for (suffix, by), size in zip(curves, sizes, strict=True)
    ]
    adaptive = smooths if options["adaptive"] else []
    return [*smooths, *(local_term(smooth, setting.inputs, setting.unit) for smooth in adaptive)]


def _checked_options(call: Call, name: str, setting: Setting) -> dict[str, Any]:
    """Those that were given, and always `periodic`, `linear` and `adaptive`."""
    label = f"s({name})"
    try:
        setting.design.require_numbers(call.argument, setting.frame)
    except InputError as error:
        curves = f"s(x, by={name}); for curves that are alike, {name} + s(x, {name}); or for "
        curves += f"many groups, s(x) + (s(x) | {name})"
        raise InputError(
            f"{error} For a curve at each level of a factor, write {curves}."
        ) from None
    options = {option: value for option, value in call.options.items() if value is not None}
    periodic = check_switch(f"periodic in {label}", options.get("periodic", False))
    shape = SHAPES[check_choice("shape", options["shape"], SHAPES)] if "shape" in options else None
    if shape and periodic:
        raise InputError(f"{label} cannot both be periodic and have a shape.")
    adaptive = check_switch(f"adaptive in {label}", options.get("adaptive", False))
    if shape and adaptive:
        raise InputError(f"The free steps and bumps of adaptive would undo the shape of {label}.")
    lineless = periodic or bool(shape and (shape.monotone or shape.turning))
    linear = check_switch(f"linear in {label}", options.get("linear", not lineless))
    if lineless and (linear or (shape and name in setting.design.labels)):
        raise InputError(f"A free straight line in {name} would undo the constraint on {label}.")
    return options | {"periodic": periodic, "linear": linear, "adaptive": adaptive}


def _kind(options: dict[str, Any], x: Array, setting: Setting) -> _Kind:
    # A margin or a warp would change what stated bounds or a stated tau2 mean.
    free = not ("bounds" in options or setting.priors.tau2 or options["periodic"])
    if shape := SHAPES.get(options.get("shape", "")):
        middle = robust.median(x, setting.weights)
        turning = partial(Turning, lean_sd=LEAN_SD, psi_range=PSI_RANGE)
        make = partial(turning if shape.turning else Shaped, shape=options["shape"], middle=middle)
        # theta^2 is a slope or a curvature, so tau2 has the response's units, not their square.
        tau2 = SHAPED_TAU2[0], SHAPED_TAU2[1] * (setting.unit * 10 ** (shape.integrals - 1))
        warped = free and shape.integrals != 2  # a warp would bend a convex curve
        return _Kind(make, tau2, SHAPED_GAMMA_RATE, _SHAPED_BASIS, MARGIN * free, warped)

    # linear=False asks for the cosines as they are.
    margin = MARGIN if free and options["linear"] else 0.0
    tau2, gamma_rate = default_priors(margin)
    tau2 = tau2[0], tau2[1] * (1.0 if setting.scaled else setting.unit**2)
    if options["periodic"]:
        return _Kind(partial(Periodic, scaled=setting.scaled), tau2, gamma_rate, waves=2)
    basis = _MARGIN_BASIS if margin else DEFAULT_BASIS
    plain = partial(Smooth, scaled=setting.scaled, stretch=STRETCH if margin else 0.0)
    return _Kind(plain, tau2, gamma_rate, basis, margin, free)


def _sizes(
    kind: _Kind,
    options: dict[str, Any],
    x: Array,
    multipliers: Iterable[By | None],
    setting: Setting,
    label: str,
) -> list[int]:
    """How many frequencies each curve has."""
    sizes, largest = [], min(kind.largest_basis, setting.most_basis)
    for by in multipliers:
        rows = rows_under(by, setting.inputs)
        # With nearly a cosine for each row, a smooth could pass for the noise.
        room = int(setting.weights[rows].sum() / _ROWS_PER_COSINE + 1e-9)
        room = max(min(len(np.unique(x[rows])) - 1, room), 4)
        default = min(largest, int(room * (1 + 2 * kind.margin))) // kind.waves
        sizes.append(check_count(f"basis in {label}", options.get("basis", default), 1))
    count, way_out = sum(sizes) * kind.waves, "Use a smaller basis, or fewer levels in by."
    require_memory(16 * count**2, f"{label}, with {count:,} coefficients,", way_out)
    warn_of_size(count, label, way_out)
    if "shape" in options:
        warn_of_size(sizes[0], label, "A shape seldom needs a basis above 40.", _MANY_SHAPED)
    return sizes


def _bounds(options: dict[str, Any], x: Array, column: Column, label: str) -> tuple[float, float]:
    given, periodic = options.get("bounds"), options["periodic"]
    if given is not None and column.kind == "date":
        given = _bounds_in_days(given, column, periodic)
    bounds = check_bounds(label, x, given, must_hold=not periodic, column=column)
    if periodic and given is None:
        ends = " to ".join(map(column.spell, bounds))
        warn(f"{label} joins {ends}. If that is not one period, give bounds.")
    return bounds


def _surface_terms(call: Call, setting: Setting) -> list[Term]:
    first, second = map(setting.design.formula.spell, call.arguments)
    if extra := sorted(call.options.keys() - {"basis", "by"}):
        way_out = f"Give {extra[0]} to a margin, by adding s({first}, {extra[0]}=...)."
        raise InputError(f"s({first}, {second}) takes only basis and by. {way_out}")
    if len(call.sizes) != 2:
        raise InputError(f"basis in s({first}, {second}) must be one number, or one for each.")
    margins = [_margin(call, *own, setting) for own in zip(call.arguments, call.sizes, strict=True)]
    curves = _multipliers(call.options, setting, f"s({first}, {second})")
    return [surface_term(call, setting, margins, *curve) for curve in curves]


def _margin(call: Call, argument: str, size: object, setting: Setting) -> Smooth | Contrasts:
    design, formula = setting.design, setting.design.formula
    if size != 0 and (smooth := call.margin(argument, formula.calls)):
        with holding_warnings():  # the margin gives them
            return cast(Smooth, smooth_terms(smooth, setting)[0])
    if argument not in formula.main_effects and not call.margin(argument, formula.calls):
        name, whole = formula.spell(argument), ", ".join(map(formula.spell, call.arguments))
        raise InputError(f"s({whole}) is only the interaction, so add {name} to the formula.")
    return contrasts_of(argument, design.column_of(argument), setting.inputs, setting.weights)


def _multipliers(
    options: dict[str, Any], setting: Setting, label: str
) -> Iterator[tuple[str, By | None]]:
    """For each curve, what its name ends in and what multiplies it."""
    if options.get("by") is None:
        yield "", None
        return
    alias, design = options["by"], setting.design
    if not isinstance(alias, str) or alias not in design.columns:
        raise InputError(f"by in {label} must be a column's name, without quotes; got {alias!r}.")
    column, values = design.columns[alias], setting.inputs[alias]
    if values.min() == values.max():
        raise InputError(f"Column {column.name!r} is constant; leave by out of {label}.")
    if column.kind in ("number", "date"):
        if "shape" in options:
            raise InputError(f"With a shape, by in {label} must be a factor: by=C({column.name}).")
        square = float(np.average(values**2, weights=setting.weights))
        yield f"_{column.name}", By(alias, column.name, column.name, square=square)
        return
    if len(levels := np.unique(values)) > _MOST_CURVES:
        raise InputError(
            f"by in {label} has {len(levels):,} levels, and the limit is {_MOST_CURVES:,}. Merge "
            f"levels, or give each a line of its own with (x | {column.name})."
        )
    for index, level in enumerate(levels):
        text = column.spell(level)
        reference = index == 0 and "Intercept" in design.labels
        constant = (
            None if reference else f"{column.name}[{'T.' * ('Intercept' in design.labels)}{text}]"
        )
        yield f"_{column.name}_{text}", By(alias, f"{column.name}[{text}]", constant, float(level))


def _has_sibling(call: Call, calls: tuple[Call, ...]) -> bool:
    """Whether another smooth of this predictor, such as a season's trend, would share its name."""
    return any(
        other is not call
        and not (other.second or other.slopes)
        and (other.function, other.argument) == (call.function, call.argument)
        and other.options.get("by") == call.options.get("by")
        for other in calls
    )


def _bounds_in_days(bounds: object, column: Column, periodic: bool) -> tuple[float, float]:
    wrong = InputError(
        f"{column.name!r} holds dates, so bounds must be two dates in quotes, such as "
        f"('2024-01-01', '2025-01-01'); got {bounds!r}."
    )
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise wrong
    ends = pd.Series([str(end) for end in bounds], name=column.name)
    clock = to_days(ends, None)
    if np.isnan(clock).any():
        raise wrong
    low, high = column.numbers(ends)
    # A day or a week keeps its length, even if the clocks change between these two dates.
    return (low, clock[1] + (low - clock[0])) if periodic else (low, high)
