"""Dask tables, on two worker processes of 1 GiB: python benchmarks/partitions.py [PART ...]

agreement  A million rows beside the fit in memory: the gap in its sds, and the bands' ratio.
growth     5 and 50 million rows of Parquet at level 0.9, with three smooths; bam on the fewer.

The files, 1.7 GB, go in a temporary folder. bam fits the mean, on one thread, and needs Rscript.
"""

import resource
import sys
import tempfile
import time
from collections.abc import Iterator

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client
from peers import seconds_in_r
from shared import show

import cosreg
from cosreg.samplers.posterior import posterior_of

Rows = Iterator[dict[str, object]]
RUN = {"seed": 101, "progressbar": False}
TERMS, PART = "s(a) + s(b) + s(c)", 500_000


def curve(table: pd.DataFrame) -> pd.Series:
    return np.sin(7 * table["a"]) + np.exp(-8 * table["b"] ** 2) + 0.4 * np.log1p(table["c"])


def table(rows: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng([202, seed])
    made = pd.DataFrame({"a": rng.random(rows), "b": rng.normal(0, 0.5, rows)})
    made["c"] = rng.exponential(2, rows)
    return made.assign(y=curve(made) + (0.4 + made["a"]) * rng.normal(size=rows))


def agreement(client: Client) -> Rows:
    data, grid = table(1_000_000, 0), table(1000, 1)
    data["count"] = np.random.default_rng(1).poisson(np.exp(curve(data)))
    parts = dd.from_pandas(data.sort_values("a", ignore_index=True), 8).persist()
    for y, options in (
        ("y", {"quantile": 0.9}),
        ("y", {"quantile": 0.5}),
        ("y", {"family": "gaussian", "spread": "s(a)"}),
        ("count", {"family": "poisson"}),
    ):
        fits = [cosreg.Model(f"{y} ~ {TERMS}", own, **options).fit(**RUN) for own in (parts, data)]
        ours, memory = (fit.predict(grid, extrapolate="allow") for fit in fits)
        widths = [band["upper"] - band["lower"] for band in (ours, memory)]
        gaps, ratios = (
            3.29 * (ours["estimate"] - memory["estimate"]) / widths[1],
            widths[0] / widths[1],
        )
        yield {
            "fit": str(options),
            "rms gap": np.sqrt(np.mean(gaps**2)),
            "largest gap": gaps.abs().max(),
            "width": ratios.mean(),
            "least": ratios.min(),
            "most": ratios.max(),
        }


def peak() -> float:
    """This process's, in GiB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def growth(client: Client) -> Rows:
    grid, formula = table(1000, 1000), f"y ~ {TERMS}"
    truth = curve(grid) + 1.2815516 * (0.4 + grid["a"])
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{k:03}.parquet" for k in range(100)]
        for seed, file in enumerate(files):
            table(PART, seed).to_parquet(file)
        for count in 2, 10, 100:  # the first loads the kernels
            began = time.perf_counter()
            fit = cosreg.Model(formula, dd.read_parquet(files[:count]), quantile=0.9).fit(**RUN)
            seconds, band = time.perf_counter() - began, fit.predict(grid, extrapolate="allow")
            yield {
                "rows": count * PART,
                "seconds": seconds,
                "microseconds a row": 1e6 * seconds / (count * PART),
                "passes": posterior_of(fit).sample.notes["passes"],
                "covered": truth.between(band["lower"], band["upper"]).mean(),
                "driver GiB": peak(),
                "worker GiB": max(client.run(peak).values()),
            }
        data = pd.read_parquet(files[:10])
    seconds = seconds_in_r("library(mgcv)", f"bam({formula}, data = data, discrete = TRUE)", data)
    yield {"rows": "bam", "seconds": seconds, "microseconds a row": 1e6 * seconds / len(data)}


PARTS = {"growth": growth, "agreement": agreement}

if __name__ == "__main__":
    size = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GiB"}
    with Client(**size, dashboard_address=None) as client:
        for part in sys.argv[1:] or PARTS:
            show(list(PARTS[part](client)))
