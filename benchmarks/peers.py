"""Running a peer in R, on one thread."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

# A first fit loads what the package needs, which then costs no measured time.
QGAM = "library(qgam); invisible(capture.output(qgam(dist ~ s(speed), data = cars, qu = 0.9)))"
MGCV = "library(mgcv); invisible(bam(dist ~ s(speed), data = cars, discrete = TRUE))"


def with_basis(formula: str, size: int) -> str:
    return re.sub(r"\bs\(([\w.]+)\)", rf"s(\1, k = {size})", formula)


def in_r(setup: str, value: str, table: pd.DataFrame, limit: float | None = None) -> np.ndarray:
    """The numbers that `value` gives, with the table as `data`.

    NaN if R or the package is missing, and infinite after `limit` seconds.
    """
    if not shutil.which("Rscript"):
        return np.array([np.nan])
    script = f"""
        suppressMessages({{ {setup} }}); data <- read.csv("data.csv", stringsAsFactors = TRUE)
        cat("ready\\n"); flush(stdout())
        invisible(capture.output(value <- {value})); cat(format(value, digits = 15))
    """
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "data.csv"))
        Path(folder, "fit.R").write_text(script)
        with subprocess.Popen(["Rscript", "fit.R"], cwd=folder, env=environment, **pipes) as r:
            r.stdout.readline()
            try:
                return np.array(r.communicate(timeout=limit)[0].split() or [np.nan], dtype=float)
            except subprocess.TimeoutExpired:
                r.kill()
                return np.array([np.inf])


def seconds_in_r(
    setup: str, call: str, table: pd.DataFrame, repeats: int = 1, limit: float | None = None
) -> float:
    """The median CPU time of a call; `limit` is for each repeat."""
    value = f"median(replicate({repeats}, sum(system.time({call})[1:2])))"
    return float(in_r(setup, value, table, limit and 1.1 * repeats * limit)[0])
