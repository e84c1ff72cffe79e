"""The errors and warnings that users see, and the checks on options that raise them."""

import difflib
import inspect
import math
import numbers
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType


class InputError(ValueError):
    """The data, the formula or an option cannot be used; the message says what to change."""


class CosregWarning(UserWarning):
    """The base of every warning that cosreg gives."""


class ConvergenceWarning(CosregWarning):
    """The computation has not settled, so its result cannot be trusted yet."""


_HELD: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)
_Alike = dict[tuple[str, type[CosregWarning]], list[tuple[str, float | None]]]
_ALIKE: ContextVar[_Alike | None] = ContextVar("warnings alike", default=None)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Gather their messages instead. Unlike `warnings.catch_warnings`, it is safe in threads."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


@contextmanager
def warning_once(*, by_level: bool = False) -> Iterator[None]:
    """Of several fits: warnings that open alike, apart from their numbers, come once at the end."""
    alike: _Alike = {}
    token = _ALIKE.set(alike)
    try:
        yield
    finally:
        _ALIKE.reset(token)
    for (_, category), found in alike.items():
        # Where the advice is a size, the largest serves all.
        message = max(found, key=lambda own: [*map(float, re.findall(r"=(\d+)", own[0]))])[0]
        levels = sorted({level for _, level in found if level})
        named = len(levels) == 1 and f"{levels[0]:g} quantile" in message
        if by_level and levels and not named:
            message += f" This holds at the level{'s' * (len(levels) > 1)} {listing(levels, 30)}."
        warn(message, category)


def warn(
    message: str, category: type[CosregWarning] = CosregWarning, level: float | None = None
) -> None:
    """Warn, pointing at the first line outside cosreg. `level` is the quantile that it is about."""
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    if (alike := _ALIKE.get()) is not None:
        opening = re.split(r"[:,.] | \(", re.sub(r"\b\d+([.,]\d+)*", "", message))[0]
        alike.setdefault((opening, category), []).append((message, level))
        return
    depth, inside = 1, ("cosreg", "functools", "contextlib")
    frame: FrameType | None = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in inside:
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items for a message, quoted, and cut short when there are many."""
    shown = [repr(item.item() if hasattr(item, "item") else item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(name: object, known: Collection[str]) -> str:
    """The nearest known name as a question, or else all of them."""
    lowered = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    return (
        f"Did you mean {lowered[nearest[0]]!r}?" if nearest else f"Use one of {listing(known, 30)}."
    )


def check_choice(option: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{option}={value!r} is not known. {suggestion(value, choices)}")
    return value


def check_count(option: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def check_switch(option: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{option} must be True or False; got {value!r}.")
    return value


def check_positive(option: str, value: object) -> float:
    if not 0 < _as_float(value) < math.inf:
        raise InputError(f"{option} must be a positive, finite number; got {value!r}.")
    return _as_float(value)


def check_probability(option: str, value: object) -> float:
    number = _as_float(value)
    if not 0 < number < 1:
        hint = f" For {number:g}% write {number / 100:g}." if 1 < number < 100 else ""
        if option == "quantile" and isinstance(value, list | tuple):
            hint = " For several levels, use fit_quantiles."
        raise InputError(f"{option} must lie strictly between 0 and 1; got {value!r}.{hint}")
    return number


def _as_float(value: object) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return float(value) if is_number else math.nan  # type: ignore[arg-type]
