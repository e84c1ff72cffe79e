"""Threads, many groups, and bands for a million rows: python benchmarks/scaling.py [PART ...]

Peak memory is that of a fresh process.
"""

import os
import subprocess
import sys
import time
import timeit
from collections.abc import Callable

import numpy as np
import pandas as pd
from shared import show
from threadpoolctl import threadpool_limits

import cosreg


def table(rows: int, groups: int = 1) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, group = rng.random(rows), rng.integers(groups, size=rows)
    y = np.sin(6 * x) + 0.3 * rng.standard_normal(rows) + 0.5 * rng.standard_normal(groups)[group]
    return pd.DataFrame({"x": x, "g": group, "y": y})


def least(run: Callable[[], object], repeat: int = 7) -> float:
    return min(timeit.repeat(run, number=1, repeat=repeat))


def groups() -> None:
    times = []
    for count in (500, 5000):
        model = cosreg.Model("y ~ s(x) + (1 | g)", table(20 * count, count))
        began = time.process_time()
        model.fit(seed=1, progressbar=False)
        times.append(time.process_time() - began)
    show([{"500 groups": times[0], "5,000 groups": times[1], "ratio": times[1] / times[0]}])


def bands() -> None:
    script = (
        "import cosreg, resource; from scaling import table; "
        "cosreg.Model('y ~ s(x)', table(1000)).fit().predict(table(10**6), extrapolate='allow'); "
        "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)"
    )
    began = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-c", script], cwd=os.path.dirname(__file__))
    show([{"peak_gib": float(peak), "seconds": time.perf_counter() - began}])


def cores() -> None:
    model = cosreg.Model("y ~ s(x)", table(5000), quantile=0.9, scale="estimated")
    one, two = (
        least(lambda c=c: model.fit(chains=2, cores=c, draws=4000, seed=1, progressbar=False), 3)
        for c in (1, 2)
    )
    show([{"one_core": one, "two_cores": two, "ratio": two / one}])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cores, groups, bands)}
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()
