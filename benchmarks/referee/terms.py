"""Terms. A recipe gets a uniform column x, and gives the term's text and its true effect."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from cosreg.models.formula.bars import GROUP
from cosreg.models.terms.base import BUILDERS
from cosreg.models.terms.shaped import SHAPES

CYCLE = "_cycle"
MAP = {
    f"a{k}": [f"a{k - step}" for step in (1, 7) if k % 21 >= step and (step > 1 or k % 7)]
    for k in range(42)
}
"""Two grids of 3 by 7 areas, with each pair listed once, and an island."""
MAP["island"] = []


def series(rng, rows: int, correlation: float) -> np.ndarray:
    """A stationary autoregression with unit variance."""
    shocks = rng.normal(size=rows) * np.r_[1, np.full(rows - 1, np.sqrt(1 - correlation**2))]
    return lfilter([1], [1, -correlation], shocks)


def wave(rng, x):
    return np.sin(rng.uniform(4, 13) * x + rng.uniform(0, 6))


def _smooth(options: str = ""):
    return lambda table, rng, x: (f"s({x}{options})", wave(rng, table[x]))


def _cosines(table, rng, x):
    return f"s({x}, linear=False)", np.cos(np.pi * rng.integers(1, 4) * table[x])


def _periodic(table, rng, x):
    effect = np.sin(2 * np.pi * (table[x] + rng.random()))
    return f"s({x}, periodic=True, bounds=(0, 1))", effect


def _skewed(table, rng, x):
    effect, table[x] = wave(rng, table[x] / 2), -np.log1p(-table[x])
    return f"s({x})", effect


def _seasonal(table, rng, x):
    """Like heat: it follows the season and the weather, and matters only when it is high."""
    rows = np.arange(len(table))
    table[x] = np.sin(8 * np.pi * rows / len(rows)) + 0.45 * series(rng, len(rows), 0.5)
    return f"s({x})", np.clip(table[x] - 1, 0, None) ** 2 - 0.2 * table[x]


def _trend(table, rng, x):
    """It rises with the time, and is the same throughout a cluster."""
    table[x] = (table["unit"] + 0.5) / (table["unit"].max() + 1)
    return f"s({x})", wave(rng, table[x] / 2)


def _jump(table, rng, x):
    return f"s({x}, adaptive=True)", table[x] - 1.5 * (table[x] > rng.uniform(0.3, 0.7))


def _shape(table, rng, x):
    name = str(rng.choice(list(SHAPES)))
    shape = SHAPES[name]
    u = 1 - table[x] if shape.reflected else table[x]
    if not shape.monotone:
        effect = (u - 0.45) ** 2
    elif shape.turning:
        effect = np.tanh(5 * (u - 0.5))
    else:
        effect = u + 0.1 * np.sin(6 * u) if shape.integrals == 1 else u * u + 0.3 * u
    return f"s({x}, shape='{name}')", shape.sign * effect


def _by_factor(table, rng, x):
    curves = [wave(rng, table[x] / 2) for _ in "ab"]
    return f"s({x}, by=f)", np.where(table["f"] == "a", *curves)


def _by_number(table, rng, x):
    table[f"{x}b"] = rng.normal(size=len(table))
    return f"s({x}, by={x}b)", wave(rng, table[x] / 2) * table[f"{x}b"]


def _surface(table, rng, x):
    other = table[f"{x}b"] = rng.random(len(table))
    return f"s({x}, {x}b)", np.sin(3 * table[x] + 2 * other)


def _departures(table, rng, x):
    """Each level's curve, or its slope, about the common one."""
    own = table[x] * table["f"].map({"a": -0.5, "b": 0.3, "c": 0.6}).astype(float)
    if rng.random() < 0.4:
        return f"{x} + s({x}, f, basis=0)", table[x] + own
    return f"s({x}, f)", wave(rng, table[x] / 2) + 2 * own * table[x]


def _two_factors(table, rng, x):
    table[f"{x}b"] = np.array(list("pqrs"))[(4 * table[x]).astype(int)]
    return f"{x}b + s({x}b, f)", _per_group(rng, table["f"] + table[f"{x}b"])


def _levels(table, rng, name: str, size: int) -> np.ndarray:
    """Adds a grouping with about `size` rows a group, and gives each row its group's effect."""
    count = max(len(table) // size, 8)
    codes = rng.permutation(len(table)) % count
    table[name] = [f"g{code}" for code in codes]
    return rng.normal(size=count)[codes]


def _per_group(rng, labels) -> np.ndarray:
    codes, levels = pd.factorize(labels)
    return rng.normal(size=len(levels))[codes]


def _groups(*sizes: int):
    return lambda table, rng, x: (f"(1 | {x}g)", _levels(table, rng, f"{x}g", rng.choice(sizes)))


def _slopes(table, rng, x):
    level = _levels(table, rng, f"{x}g", max(15, len(table) // 40))
    slope = 0.5 * level + _per_group(rng, table[f"{x}g"])
    if rng.random() < 0.3:
        return f"{x} + ({x} || {x}g)", level + 2 * (slope - 0.5 * level) * table[x]
    return f"{x} + ({x} | {x}g)", level + 2 * slope * (table[x] - 0.5)


def _group_curves(table, rng, x):
    level = _levels(table, rng, f"{x}g", max(25, len(table) // 20))
    bend = _per_group(rng, table[f"{x}g"]) * np.cos(np.pi * table[x])
    return f"s({x}) + (s({x}) | {x}g)", wave(rng, table[x] / 2) + 0.5 * (level + bend)


def _crossed(size: int):
    def recipe(table, rng, x):
        effect = _levels(table, rng, f"{x}g", size) + _levels(table, rng, f"{x}h", size + 1)
        return f"(1 | {x}g) + (1 | {x}h)", effect

    return recipe


def _nested(table, rng, x):
    outer = _levels(table, rng, f"{x}g", 40)
    table[f"{x}h"] = rng.choice(list("pqr"), len(table))
    return f"(1 | {x}g/{x}h)", outer + _per_group(rng, table[f"{x}g"] + table[f"{x}h"])


def _sites(table, rng, x):
    """Of unequal size, and numbered within the levels of f."""
    table[f"{x}site"] = [f"s{code}" for code in (8 * table[x] ** 2).astype(int)]
    return f"(1 | f:{x}site)", _per_group(rng, table["f"] + table[f"{x}site"])


def _times(table, rng, x, size: int) -> np.ndarray:
    """Adds times with about `size` rows each, in no order."""
    times = table[f"{x}t"] = rng.permutation(len(table)) // size
    return times


def _autoregression(*sizes: int):
    def recipe(table, rng, x):
        times = _times(table, rng, x, rng.choice(sizes))
        table[f"{x}t"] = times = times + 5 * (times > times.max() / 3)  # a gap
        return f"ar({x}t)", series(rng, times.max() + 1, rng.choice([0.7, 0.95]))[times]

    return recipe


def _panel(table, rng, x):
    """Three series of weeks."""
    member, week = np.divmod(times := _times(table, rng, x, 3), len(table) // 9 + 1)
    table[f"{x}g"], table[f"{x}t"] = member, np.datetime64("2020-01-06") + 7 * week
    return f"ar({x}t, by={x}g)", series(rng, times.max() + 1, 0.8)[times]


def _areal(table, rng, x):
    """One area of the map has no rows."""
    areas = rng.permutation(len(table)) % (len(MAP) - 1)
    table[f"{x}g"], (north, east) = np.array(list(MAP))[1 + areas], np.divmod(areas + 1, 7)
    shared = np.sin(0.6 * north + rng.uniform(0, 6)) + np.cos(0.5 * east + rng.uniform(0, 6))
    return f"areal({x}g)", shared + 0.5 * rng.normal(size=len(MAP))[areas]


def _lagged(table, rng, x, depth: int) -> list[np.ndarray]:
    """x at each lag. The times run round a circle, so the last ones can supply the first's lags."""
    times = _times(table, rng, x, 2)
    values = series(rng, times.max() + 1, 0.5)
    table[x], table[f"{x}{CYCLE}"], table[f"{x}{CYCLE}_depth"] = values[times], len(values), depth
    return [values[times - k] for k in range(depth + 1)]


def _lag(table, rng, x):
    earlier = _lagged(table, rng, x, 2)[2]
    if rng.random() < 0.5:
        return f"lag({x}, 2, time={x}t)", earlier
    return f"s(lag({x}, 2, time={x}t))", wave(rng, earlier / 6)


def _distributed_lag(table, rng, x):
    parts = (0.6**k * (own + 0.3 * own**2) for k, own in enumerate(_lagged(table, rng, x, 4)))
    return f"s({x}, lags=4, time={x}t)", sum(parts)


def with_history(table: pd.DataFrame) -> pd.DataFrame:
    """With rows that give the first times their lags, and are left out for want of their own."""
    for name in (name for name in table if name.endswith(CYCLE)):
        time = name.removesuffix(CYCLE) + "t"
        earlier = table.assign(**{time: table[time] - table[name]})
        table = pd.concat(
            [table, earlier[earlier[time] >= -table[f"{name}_depth"]]], ignore_index=True
        )
    return table


def _any_other(function: str):
    """No effect is the one truth that every term can state. Whole numbers serve as times too."""

    def recipe(table, rng, x):
        table[x] = np.floor(30 * table[x])
        return f"{function}({x})", 0 * table[x]

    return recipe


_WRITTEN = {
    "line": lambda table, rng, x: (x, table[x]),
    "product": lambda table, rng, x: (f"{x} + {x}:f", table[x] * (table["f"] == "b")),
    "offset": lambda table, rng, x: (f"offset({x})", table[x]),
    "smooth": _smooth(),
    "idle smooth": lambda table, rng, x: (f"s({x})", 0 * table[x]),
    "basis": _smooth(", basis=15"),
    "bounds": _smooth(", bounds=(-0.25, 1.25)"),
    "cosines": _cosines,
    "periodic": _periodic,
    "skewed": _skewed,
    "seasonal": _seasonal,
    "trend": _trend,
    "adaptive": _jump,
    "shape": _shape,
    "by factor": _by_factor,
    "by number": _by_number,
    "surface": _surface,
    "departures": _departures,
    "two factors": _two_factors,
    "groups": _groups(20, 60),
    "small groups": _groups(4, 8),
    "slopes": _slopes,
    "group curves": _group_curves,
    "crossed": _crossed(30),
    "finely crossed": _crossed(6),
    "nested": _nested,
    "sites": _sites,
    "ar": _autoregression(1, 1, 5),
    "ar by": _panel,
    "areal": _areal,
    "lag": _lag,
    "distributed lag": _distributed_lag,
}


def term_recipes() -> dict[str, Callable]:
    others = BUILDERS.keys() - {"s", "offset", GROUP, *_WRITTEN}
    return _WRITTEN | {function: _any_other(function) for function in sorted(others)}
