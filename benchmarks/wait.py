"""Time to an answer: python benchmarks/wait.py [seeds rows levels start]

Each time is the CPU time of Model(...).fit() on the defaults at level 0.9, in a process that has
fitted once already. A convergence warning is an error. growth.py has the peers.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from shared import read, show
from threadpoolctl import threadpool_limits

import cosreg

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


def timed(run: Callable[[], object]) -> float:
    began = time.process_time()
    run()
    return time.process_time() - began


def ours(formula: str, data: pd.DataFrame, seed: int) -> float:
    return timed(
        lambda: cosreg.Model(formula, data, quantile=0.9).fit(seed=seed, progressbar=False)
    )


def seeds() -> None:
    results = []
    for name, (formula, load) in CASES.items():
        data = load()
        times = np.array([ours(formula, data, seed) for seed in range(200, 220)])
        results.append(
            {
                "data": name,
                "fastest": times.min(),
                "slowest": times.max(),
                "ratio": times.max() / times.min(),
            }
        )
    show(results)


def rows() -> None:
    """In a fresh process each, for its peak memory."""
    results = []
    for count in (100_000, 1_000_000):
        printed = subprocess.check_output([sys.executable, __file__, str(count)], text=True)
        seconds, peak = map(float, printed.split())
        results.append({"rows": count, "seconds": seconds, "peak_gib": peak})
    show(results)
    print(f"Ten times the rows cost {results[1]['seconds'] / results[0]['seconds']:.1f} times")


def levels() -> None:
    data, wanted = simulated(10_000), np.arange(1, 20) / 20
    one = np.median([ours(THREE, data, seed) for seed in range(100, 103)])
    many = timed(lambda: cosreg.fit_quantiles(THREE, data, wanted, seed=100, progressbar=False))
    show([{"one level": one, "nineteen": many, "ratio": many / one}])


def start() -> None:
    """The README's command by the clock, with no kernels compiled and then with them."""
    command = [sys.executable, "-m", "cosreg", "fit", "mcycle", "accel ~ s(times)", "--quantile"]
    command += ["0.1", "0.5", "0.9", "--plot", "fit.png"]
    times = {}
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/kernels"}
        for name in "cold", "warm":
            began = time.perf_counter()
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            times[name] = time.perf_counter() - began
    show([times])


if __name__ == "__main__":
    warnings.simplefilter("ignore", cosreg.CosregWarning)
    warnings.simplefilter("error", cosreg.ConvergenceWarning)
    parts = {part.__name__: part for part in (seeds, rows, levels, start)}
    with threadpool_limits(1):
        ours(THREE, simulated(4000), 0)
        for name in sys.argv[1:] or parts:
            if name.isdigit():
                print(ours(THREE, simulated(int(name)), 100))
                print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
            else:
                parts[name]()
