"""How far apart two sets of draws are, in posterior sds, beside their Monte Carlo error."""

from collections.abc import Iterator

import numpy as np
from arviz_stats.base import array_stats

from referee.case import Answer

_ERRORS = 4.5  # Monte Carlo errors; a run makes some thousands of comparisons
_CLEAR, _KEPT = 5, 0.5  # an effect of so many sds must keep this share of its size


def rms(values) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def centre_and_sd(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From quantiles, since a mean on a log link can have a very long tail."""
    low, centre, high = np.quantile(draws, [0.1, 0.5, 0.9], axis=(0, 1))
    return centre, np.maximum((high - low) / 2.563, 1e-300)


def _error(draws: np.ndarray) -> float:
    """Of a median, in sds."""
    some = np.moveaxis(draws[..., :: max(draws.shape[-1] // 10, 1)], -1, 0)
    return 1.25 * rms([array_stats.ess(own, method="bulk") ** -0.5 for own in some])


def differences(
    what: str, one: np.ndarray, other: np.ndarray, gap: float, widths: tuple[float, float]
) -> Iterator[str]:
    """`gap` bounds the centres' distance in the wider sd, and `widths` the other's relative sd."""
    (centre, sd), (other_centre, other_sd) = centre_and_sd(one), centre_and_sd(other)
    chance = _ERRORS * np.hypot(_error(one), _error(other))
    found = rms((other_centre - centre) / np.maximum(sd, other_sd))
    if not found <= gap + chance:
        yield f"the {what} moves by {found:.2f} sds (limit {gap + chance:.2f})"
    ratio, slack = np.exp(np.mean(np.log(other_sd / sd))), np.exp(0.6 * chance)
    if not widths[0] / slack <= ratio <= widths[1] * slack:
        yield f"the band of the {what} is {ratio:.2f} times as wide"


def erasures(one: Answer, other: Answer) -> Iterator[str]:
    """The true effects, less their straight parts, that one fit shows clearly and the other not."""
    rows = one.rows
    effects = [name for name in rows if name.startswith("effect_")]
    for name in effects:
        x = name.removeprefix("effect_")
        rest = rows[["z", x, *(own for own in effects if own != name)]].to_numpy(float)
        rest = np.c_[rest, rows["f"].to_numpy()[:, None] == np.array(list("abc"))]
        bend = rows[name].to_numpy() - rest @ np.linalg.lstsq(rest, rows[name])[0]
        if rms(bend) < 0.01:
            continue
        (size, sd), (kept, _) = (centre_and_sd(own.curve @ bend) for own in (one, other))
        size = min(size, rows["truth"] @ bend)  # what luck has added to it may be taken away
        if size > _CLEAR * sd and kept < _KEPT * size:
            yield f"the effect of {x}, {size / sd:.0f} sds from none, keeps {kept / size:.0%}"
