"""From the options of s() to the terms that it stands for."""

import warnings
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import pandas as pd

from cosreg.models import robust
from cosreg.models.data.calls import Call
from cosreg.models.data.dates import to_days
from cosreg.models.data.table import Column
from cosreg.models.errors import (
    CosregWarning,
    InputError,
    check_choice,
    check_count,
    check_switch,
    suggestion,
    warn,
)
from cosreg.models.memory import require_memory
from cosreg.models.names import variable_name
from cosreg.models.terms.base import Setting, Term, spelled
from cosreg.models.terms.periodic import Periodic
from cosreg.models.terms.shaped import SHAPED_GAMMA_RATE, SHAPED_TAU2, SHAPES, Shaped
from cosreg.models.terms.smooth import (
    DEFAULT_BASIS,
    MARGIN,
    By,
    Smooth,
    check_bounds,
    default_priors,
)
from cosreg.models.terms.surface import surface_term
from cosreg.models.terms.turning import Turning
from cosreg.models.terms.warp import learn_warp

_OPTIONS = ("basis", "linear", "bounds", "periodic", "by", "shape")
_ROWS_PER_COSINE = 4
_MARGIN_BASIS = 40
_SHAPED_BASIS = 20  # its square has twice the frequencies


@spelled("s")
def smooth_terms(call: Call, setting: Setting) -> list[Term]:
    if call.second:
        return _surface_terms(call, setting)
    design, priors = setting.design, setting.priors
    options = {option: value for option, value in call.options.items() if value is not None}
    name = design.formula.spell(call.argument)
    label = f"s({name})"
    for option in call.options:
        if option not in _OPTIONS:
            raise InputError(f"{label} has no option {option!r}. {suggestion(option, _OPTIONS)}")
    design.require_numbers(call.argument, setting.frame)
    x = setting.inputs[call.argument]
    periodic = _switch(options, "periodic", False, label)
    shape = SHAPES[check_choice("shape", options["shape"], SHAPES)] if "shape" in options else None
    if shape and periodic:
        raise InputError(f"{label} cannot both be periodic and have a shape.")
    lineless = periodic or bool(shape and (shape.monotone or shape.turning))
    linear = _switch(options, "linear", not lineless, label)
    if lineless and (linear or (shape and name in design.labels)):
        raise InputError(f"A free straight line in {name} would undo the constraint on {label}.")

    column = design.column_of(call.argument)
    given = _numeric_bounds(options.get("bounds"), column, periodic)
    bounds = check_bounds(label, x, given, must_hold=not periodic, column=column)
    distinct = np.unique(x)
    if len(distinct) < 5:
        warn(
            f"{name!r} has only {len(distinct)} distinct values, so the prior decides the shape of "
            f"{label} between them. Consider {name} or C({name}) instead."
        )
    if periodic and "bounds" not in options:
        ends = " to ".join(map(column.spell, bounds))
        warn(f"{label} joins {ends}. If that is not one period, give bounds.")
    stem = name
    if periodic and _has_sibling(call, design.formula.calls):
        period = f"{bounds[1] - bounds[0]:g}"
        stem, label = f"{name}_period_{period}", f"s({name}, period={period})"
    curves = list(_multipliers(options, setting, label))
    # A margin or a warp would change what stated bounds or a stated tau2 mean.
    published = "bounds" in options or priors.tau2 or periodic
    flat_ends = not linear and not shape  # linear=False asks for the cosines as they are
    margin = 0.0 if published or flat_ends else MARGIN
    most = _SHAPED_BASIS if shape else _MARGIN_BASIS if margin else DEFAULT_BASIS

    def size(by: By | None) -> int:
        own = setting.inputs[by.input] == by.level if by and by.level is not None else slice(None)
        # With nearly a cosine for each row, a smooth could pass for the noise.
        room = min(
            len(np.unique(x[own])) - 1, int(setting.weights[own].sum() / _ROWS_PER_COSINE + 1e-9)
        )
        default = min(most, int(max(room, 4) * (1 + 2 * margin))) // (1 + periodic)
        return check_count(f"basis in {label}", options.get("basis", default), 1)

    count = sum(size(by) for _, by in curves) * (1 + periodic)
    require_memory(
        16 * count**2,
        f"{label}, with {count:,} coefficients,",
        "Use a smaller basis, or fewer levels in by.",
    )
    plain = published or (shape and shape.integrals == 2)  # a warp would bend a convex curve

    kind: type[Smooth] = Periodic if periodic else Smooth
    variance = 1.0 if setting.scaled else setting.unit**2
    tau2, gamma_rate = default_priors(margin)
    own: dict[str, Any] = {"scaled": setting.scaled}
    if shape:
        # theta^2 is a slope or a curvature, so tau2 has the response's units, not their square.
        kind = Turning if shape.turning else Shaped
        variance = setting.unit * 10 ** (shape.integrals - 1)
        tau2, gamma_rate = SHAPED_TAU2, SHAPED_GAMMA_RATE
        own = {"shape": options["shape"], "middle": robust.median(x, setting.weights)}
    return [
        kind(
            name=variable_name(stem + suffix),
            label=f"{label}:{by.label}" if by else label,
            input=call.argument,
            tau2=priors.tau2 or (tau2[0], tau2[1] * variance / (by.square if by else 1)),
            gamma_rate=priors.gamma_rate or gamma_rate,
            size=size(by),
            dated=column.kind == "date",
            zone=column.zone,
            bounds=bounds,
            line=None if not linear else f"{name}:{by.label}" if by else name,
            warp=None if plain else learn_warp(distinct),
            by=by,
            margin=margin,
            **own,
        )
        for suffix, by in curves
    ]


def _surface_terms(call: Call, setting: Setting) -> list[Term]:
    formula, arguments = setting.design.formula, (call.argument, call.second)
    first, second = (formula.spell(str(argument)) for argument in arguments)
    if extra := sorted(call.options.keys() - {"basis", "by"}):
        raise InputError(
            f"s({first}, {second}) takes only basis and by. Give {extra[0]} to a margin, by adding "
            f"s({first}, {extra[0]}=...) to the formula."
        )
    with warnings.catch_warnings(action="ignore", category=CosregWarning):  # the margins say it
        margins = [
            smooth_terms(call.margin(str(own), formula.calls) or call, setting)[0]
            for own in arguments
        ]
    options = {option: value for option, value in call.options.items() if value is not None}
    curves = _multipliers(options, setting, f"s({first}, {second})")
    return [surface_term(call, setting, cast(list[Smooth], margins), *curve) for curve in curves]


def _multipliers(
    options: dict[str, Any], setting: Setting, label: str
) -> Iterator[tuple[str, By | None]]:
    """For each curve, what its name ends in and what multiplies it."""
    if "by" not in options:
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
    for index, level in enumerate(np.unique(values)):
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
        and not other.second
        and (other.function, other.argument) == (call.function, call.argument)
        and other.options.get("by") == call.options.get("by")
        for other in calls
    )


def _numeric_bounds(bounds: object, column: Column, periodic: bool) -> object:
    """The bounds, with a date column's given as days."""
    if column.kind != "date" or bounds is None:
        return bounds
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


def _switch(options: dict[str, Any], option: str, default: bool, label: str) -> bool:
    return check_switch(f"{option} in {label}", options.get(option, default))
