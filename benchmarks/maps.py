"""areal(g) beside mgcv's Markov random field. `real` needs libpysal and geopandas.

python benchmarks/maps.py simulated real speed
"""

import sys

import numpy as np
import pandas as pd
from peers import MGCV, in_r, seconds_in_r
from scipy.spatial import Delaunay
from series import QUIET, cost
from shared import show

import cosreg

POISSON = "y ~ offset(log(expected))"


def random_map(rng, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Centres in the unit square, and the pairs that a triangulation joins by short edges."""
    centres = rng.random((count, 2))
    corners = Delaunay(centres).simplices
    pairs = np.unique(np.sort([corners, np.roll(corners, 1, 1)], 0).reshape(2, -1).T, axis=0)
    return centres, pairs[
        np.linalg.norm(np.diff(centres[pairs], axis=1)[:, 0], axis=1) < 5 / count**0.5
    ]


def _waves(rng, centres: np.ndarray) -> np.ndarray:
    heights = np.cos(centres @ rng.normal(0, 5, (2, 12)) + rng.uniform(0, 7, 12)).sum(axis=1)
    return (heights - heights.mean()) / heights.std()


RISKS = {
    "smooth": lambda rng, at: 0.4 * _waves(rng, at),
    "smooth and own": lambda rng, at: 0.3 * _waves(rng, at) + rng.normal(0, 0.2, len(at)),
    "own alone": lambda rng, at: rng.normal(0, 0.3, len(at)),
    "a cluster": lambda rng, at: (
        0.7 * (np.linalg.norm(at - rng.uniform(0.3, 0.7, 2), axis=1) < 0.25)
    ),
}


def counts(seed, count: int, risk: str) -> tuple[pd.DataFrame, np.ndarray]:
    rng = np.random.default_rng(seed)
    (centres, pairs), expected = random_map(rng, count), rng.gamma(3, 3, count)
    truth = RISKS[risk](rng, centres)
    table = {"area": np.arange(count), "expected": expected, "truth": truth}
    return pd.DataFrame(table).assign(y=rng.poisson(expected * np.exp(truth))), pairs


def _in_mgcv(table, pairs, call: str = "gam", options: str = "method = 'REML'", rank: int = -1):
    """The call, and the table with each area's neighbours."""
    both = pd.DataFrame(np.vstack([pairs, pairs[:, ::-1]]) + 1).groupby(0)[1]
    table = table.assign(near=both.agg(lambda own: "_".join(map(str, [*own, ""]))).to_numpy())
    formula = f"{POISSON} + s(area, bs = 'mrf', k = {rank}, xt = list(nb = nb))"
    lists = "lapply(strsplit(as.character(data$near), '_'), as.integer)"
    start = f"nb <- setNames({lists}, data$area); d <- transform(data, area = factor(area))"
    return f"{{ {start}; {call}({formula}, family = poisson, data = d, {options}) }}", table


def _risks_in_mgcv(table, pairs) -> np.ndarray:
    call, table = _in_mgcv(table, pairs)
    return in_r(MGCV, f"log(fitted({call}) / data$expected)", table)


def _model(table, pairs) -> cosreg.Model:
    return cosreg.Model(f"{POISSON} + areal(area)", table, family="poisson", neighbours=pairs)


def _log_risks(table, pairs) -> np.ndarray:
    drawn = _model(table, pairs).fit(seed=1, **QUIET).predict_draws(table.assign(expected=1.0))
    return np.log(drawn.to_numpy()).reshape(-1, len(table))


def simulated(repeats: int = 15, count: int = 200) -> None:
    """The error is that of the log risks."""
    rows = []
    for risk in RISKS:
        found = []
        for seed in range(repeats):
            table, pairs = counts([3027, seed], count, risk)
            draws, truth = _log_risks(table, pairs), table["truth"]
            errors = [
                np.mean((own - truth) ** 2) for own in (draws.mean(0), _risks_in_mgcv(table, pairs))
            ]
            found.append([*errors, truth.between(*np.quantile(draws, [0.05, 0.95], axis=0)).mean()])
        ours, theirs, covered = np.mean(found, axis=0)
        ratio = np.sqrt(ours / theirs)
        rows.append({"risks": risk, "error": ours**0.5, "over mgcv's": ratio, "cover": covered})
    show(rows)


def real() -> None:
    """Sudden infant deaths in North Carolina. The risks from 1974 predict the deaths from 1979."""
    import geopandas
    import libpysal
    from scipy.stats import poisson

    counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp"))
    pairs = libpysal.graph.Graph.build_contiguity(counties).adjacency.index.to_frame().to_numpy()
    expected = {
        k: counties[f"BIR{k}"] * counties[f"SID{k}"].sum() / counties[f"BIR{k}"].sum()
        for k in (74, 79)
    }
    table = pd.DataFrame({"area": counties.index, "y": counties["SID74"], "expected": expected[74]})
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    print(_model(table, pairs).fit(seed=1, **QUIET))
    ours, theirs = _log_risks(table, pairs).mean(axis=0), _risks_in_mgcv(table, pairs)
    raw = np.log((table["y"] + 0.5) / (table["expected"] + 0.5))
    risks = {"areal": ours, "mgcv": theirs, "raw rates": raw, "one rate": 0 * raw}
    later = {
        k: -poisson.logpmf(counties["SID79"], expected[79] * np.exp(v)).mean()
        for k, v in risks.items()
    }
    show([{"correlation with mgcv": np.corrcoef(ours, theirs)[0, 1], **later}])


def speed() -> None:
    maps = [counts(7, count, "smooth and own") for count in (300, 300, 3000)]
    _, small, large = np.array([cost(lambda own=own: _model(*own)) for own in maps])
    row = dict(zip(("time", "memory"), large / small, strict=True)) | {"seconds": large[0]}
    for name, rank in ("bam", -1), ("bam, rank 100", 100):
        call, table = _in_mgcv(*maps[-1], "bam", "discrete = TRUE", rank)
        row[f"over {name}"] = large[0] / seconds_in_r(MGCV, call, table, limit=200)
    show([row], 2)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
