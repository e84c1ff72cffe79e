"""Contrasts and slopes: python benchmarks/questions.py [peers coverage rows] [DATA_SETS]

peers     Against statsmodels' get_margeff, and quantreg's test between levels.
coverage  Of 90% intervals, on fits with one chain.
rows      The time and memory of a contrast, at ten times the rows.
"""

import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from peers import in_r
from scipy import special, stats
from shared import show
from tables import timed
from threadpoolctl import threadpool_limits

import cosreg

QUIET = {"seed": 1, "progressbar": False}


def simulate(seed: int, rows: int = 600) -> pd.DataFrame:
    rng = np.random.default_rng(2800 + seed)
    data = pd.DataFrame({"x": rng.random(rows), "z": rng.random(rows), "g": rng.random(rows) < 0.5})
    data["y"] = curve(data.x, data.g) + (1 + data.z) * rng.normal(size=rows) / 2
    data["line"] = data.x + (1 + data.z) * rng.normal(size=rows)
    return data.assign(event=rng.random(rows) < special.expit(curve(data.x, data.g)))


def curve(x: pd.Series, g: pd.Series | bool) -> pd.Series:
    return np.sin(4 * x) + g * (1 - 2 * x**2)


def peers(_: int) -> None:
    import statsmodels.formula.api as smf

    data, results = simulate(-1, 3000).astype(float), []
    effects = smf.logit("event ~ x + z + g", data).fit(disp=0).get_margeff(dummy=True)
    fit = cosreg.Model("event ~ x + z + g", data, family="logit").fit(**QUIET)
    found = [fit.slope("x"), fit.slope("z"), fit.contrast("g")]
    theirs = list(zip(effects.margeff, effects.margeff_se, strict=True))
    names = ["logit, slope of x", "logit, slope of z", "logit, contrast of g"]
    for pair in (0.1, 0.9), (0.5, 0.6):
        found.append(
            cosreg.fit_quantiles("line ~ x + z", data, pair, **QUIET)
            .slope("z")
            .difference(quantile=pair)
        )
        fits = f"f <- rq(line ~ x + z, c{pair}, data); d <- diff(coef(f)['z', ])"
        test = "c(d, abs(d) / sqrt(anova(f, joint = FALSE)$table['z', 'Tn']))"
        theirs.append(np.resize(in_r("library(quantreg)", f"{{{fits}; {test}}}", data), 2))
        names.append(f"slope of z, between levels {pair}")
    for name, ours, (estimate, se) in zip(names, found, theirs, strict=True):
        mean, sd = float(ours.draws.mean()), float(ours.draws.std())
        results.append({"question": name, "gap in se": (mean - estimate) / se, "sd / se": sd / se})
    show(results)


def covered(seed: int) -> dict[str, float]:
    data, given = simulate(seed), QUIET | {"chains": 1, "tune": 250}
    grid = pd.DataFrame({"x": np.linspace(0.05, 0.95, 19)})
    risk = special.expit(curve(data.x, True)) - special.expit(curve(data.x, False))
    binary = cosreg.Model("event ~ s(x, by=g)", data, family="logit").fit(**given)
    mean = cosreg.Model("y ~ s(x, by=g)", data, family="gaussian").fit(**given)
    asked = {
        "risk difference": (binary.contrast("g"), risk.mean()),
        "average slope": (mean.slope("x"), np.mean(4 * np.cos(4 * data.x) - 4 * data.g * data.x)),
        "difference of smooths": (mean.contrast("g", data=grid, by="x"), 1 - 2 * grid.x**2),
    }
    levels = cosreg.fit_quantiles("line ~ s(x) + z", data, [0.1, 0.5, 0.6, 0.9], **given)
    for pair in (0.1, 0.9), (0.5, 0.6):
        gap = np.diff(stats.norm.ppf(pair))[0]
        asked[f"slope, levels {pair}"] = levels.slope("z").difference(quantile=pair), gap
        curves = levels.average(grid.assign(z=0.5), by="x").difference(quantile=pair)
        asked[f"curve, levels {pair}"] = curves, 1.5 * gap
    tables = {name: (found.table, np.asarray(truth)) for name, (found, truth) in asked.items()}
    return {k: np.mean((t.lower <= truth) & (truth <= t.upper)) for k, (t, truth) in tables.items()}


def coverage(count: int) -> None:
    print(pd.DataFrame(map(covered, range(count))).mean().round(3).to_string())


def rows(_: int) -> None:
    fit = cosreg.Model("event ~ s(x) + g", simulate(0), family="logit").fit(draws=250, **QUIET)
    for count in 100_000, 1_000_000:
        data = simulate(1, count)
        tracemalloc.start()
        seconds = timed(lambda data=data: fit.contrast("g", data=data))[0]
        peak = tracemalloc.get_traced_memory()[1] / 2**30
        print(f"{count:,} rows, 1,000 draws: {seconds:.1f} s, {peak:.2f} GiB beyond the table")
        tracemalloc.stop()


if __name__ == "__main__":
    warnings.simplefilter("ignore", cosreg.CosregWarning)
    parts = {part.__name__: part for part in (peers, coverage, rows)}
    sets = next((int(word) for word in sys.argv[1:] if word.isdigit()), 100)
    with threadpool_limits(1):
        for name in [word for word in sys.argv[1:] if word in parts] or parts:
            parts[name](sets)
