"""Cost, memory, threads and start-up: python benchmarks/scaling.py [rows groups memory cores start]

Times are the least of several runs. Peak memory is that of a fresh process.
"""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable

import numba
import numpy as np
import pandas as pd
from shared import show
from threadpoolctl import threadpool_limits

import cosreg
from cosreg.samplers.gibbs.chain import Chain
from cosreg.samplers.gibbs.driver import Driver, Ensemble
from cosreg.samplers.layout import lay_out
from cosreg.samplers.moves.pcn import CrankNicolson


def table(rows: int, groups: int = 1) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, group = rng.random(rows), rng.integers(groups, size=rows)
    y = np.sin(6 * x) + 0.3 * rng.standard_normal(rows) + 0.5 * rng.standard_normal(groups)[group]
    return pd.DataFrame({"x": x, "g": group, "y": y})


def least(run: Callable[[], object], repeat: int = 7) -> float:
    return min(timeit.repeat(run, number=1, repeat=repeat))


@numba.njit
def floor(rng: np.random.Generator, count: int) -> float:
    total = 0.0
    for _ in range(count):
        total += rng.standard_normal() + rng.random()
    return total


def tuned_chain(formula: str, data: pd.DataFrame) -> Chain:
    model = cosreg.Model(formula, data, quantile=0.9, scale="estimated")
    chain = Chain(lay_out(model._specification.regression), np.random.default_rng(1))
    Driver([Ensemble([chain])]).tune(60)
    return chain


def rows() -> None:
    """A sweep over distinct rows, without and with pCN, beside its two random draws a row."""
    results = []
    for count in (100_000, 1_000_000):
        chain, sweeps = tuned_chain("y ~ s(x, basis=30)", table(count)), 3_000_000 // count
        with_pcn = least(lambda: chain.advance(1, sweeps)) / sweeps  # noqa: B023
        others = [move for move in chain.moves if not isinstance(move, CrankNicolson)]
        chain = Chain(chain.layout, chain.rng, chain.state, others)
        plain = least(lambda: chain.advance(1, sweeps)) / sweeps  # noqa: B023
        draws = least(lambda: floor(chain.rng, 3_000_000)) / sweeps  # noqa: B023
        results.append(
            {
                "rows": count,
                "floor_ns": 1e9 * draws / count,
                "sweep_ns": 1e9 * plain / count,
                "over_floor": plain / draws,
                "with_pcn_over_floor": with_pcn / draws,
            }
        )
    show(results)
    print(
        f"Ten times the rows cost {10 * results[1]['sweep_ns'] / results[0]['sweep_ns']:.1f} times"
    )


def groups() -> None:
    times = []
    for count in (500, 5000):
        chain = tuned_chain("y ~ s(x) + (1 | g)", table(20 * count, count))
        times.append(least(lambda: chain.advance(10)) / 10)  # noqa: B023
    show([{"ms_500": 1e3 * times[0], "ms_5000": 1e3 * times[1], "ratio": times[1] / times[0]}])
    began = time.perf_counter()
    model = cosreg.Model("y ~ s(x) + (1 | g)", table(100_000, 5000))
    fit = model.fit(chains=2, draws=300, tune=200, seed=1, progressbar=False)
    show([{"fit_seconds": time.perf_counter() - began, "r_hat": fit.summary()["r_hat"].max()}])


def memory() -> None:
    """Four chains on a million rows, whose length does not matter; then bands from 4,000 draws."""
    start = "import cosreg, resource; from scaling import table; "
    end = "; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)"
    scripts = {
        "fit": "cosreg.Model('y ~ s(x)', table(10**6), quantile=0.9).fit(draws=20, tune=60)",
        "predict": "cosreg.Model('y ~ s(x)', table(1000)).fit().predict(table(10**6))",
    }
    results = []
    for name, script in scripts.items():
        began = time.perf_counter()
        peak = subprocess.check_output(
            [sys.executable, "-Wignore", "-c", start + script + end], cwd=os.path.dirname(__file__)
        )
        results.append(
            {"task": name, "peak_gib": float(peak), "seconds": time.perf_counter() - began}
        )
    show(results)


def cores() -> None:
    model = cosreg.Model("y ~ s(x)", table(5000), quantile=0.9, scale="estimated")
    one, two = (
        least(lambda c=c: model.fit(chains=2, cores=c, draws=4000, seed=1, progressbar=False), 3)
        for c in (1, 2)
    )
    show([{"one_core": one, "two_cores": two, "ratio": two / one}])


def start() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def run(*arguments: str) -> None:
            environment = os.environ | {"NUMBA_CACHE_DIR": folder}
            subprocess.run(
                [sys.executable, *arguments],
                cwd=folder,
                env=environment,
                check=True,
                capture_output=True,
            )

        command = [
            "-m",
            "cosreg",
            "fit",
            "mcycle",
            "accel ~ s(times)",
            "--quantile",
            "0.1",
            "0.5",
            "0.9",
            "--plot",
            "fit.png",
        ]
        cold, warm = least(lambda: run(*command), 1), least(lambda: run(*command), 5)
        imports = least(lambda: run("-c", "import numba, pandas, xarray, matplotlib.pyplot"), 5)
    show([{"cold": cold, "warm": warm, "imports": imports, "ratio": warm / imports}])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rows, groups, memory, cores, start)}
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()
