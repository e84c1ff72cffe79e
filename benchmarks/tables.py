"""The tables that several benchmarks time, and the clock."""

import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from shared import read

THREE = "y ~ s(a) + s(b) + s(c) + g"


def simulated(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(2024)
    (a, b, c), g = rng.random((3, rows)), rng.integers(5, size=rows)
    y = np.sin(6 * a) + 4 * (b - 0.5) ** 2 + np.exp(-30 * (c - 0.4) ** 2) + 0.5 * (g == 1)
    y += (0.3 + 0.5 * a) * rng.gamma(3, size=rows) / 2
    return pd.DataFrame(
        {"a": a, "b": b, "c": c, "g": pd.Categorical.from_codes(g, [*"pqrst"]), "y": y}
    )


CASES = {
    "mcycle": ("accel ~ s(times)", lambda: read("mcycle")),
    "1,000 rows": (THREE, lambda: simulated(1000)),
    "london": ("death ~ s(tmean) + s(rh)", lambda: read("london_mortality")),
    "10,000 rows": (THREE, lambda: simulated(10_000)),
}


def timed(run: Callable[[], object]) -> tuple[float, object]:
    began = time.process_time()
    result = run()
    return time.process_time() - began, result
