"""Forecasts of electricity demand beside qgam: python benchmarks/forecasts.py

The pinball loss over 91 days from each of eight origins, at five levels, with three forms of trend.
"""

import warnings

import numpy as np
from peers import QGAM, in_r
from shared import read, show

import cosreg

LEVELS, DAYS = [0.1, 0.3, 0.5, 0.7, 0.9], 91
TERMS = "Dow + Holy + s(wM) + s(wM_s95) + s(Posan) + s(NetDemand.48)"

if __name__ == "__main__":
    warnings.simplefilter("ignore", cosreg.CosregWarning)
    data, rows = read("ukload").drop(columns="Date"), []
    data["Trend"] = np.arange(len(data)) / 365
    for trend in "", " + Trend", " + s(Trend)":
        formula, losses = f"NetDemand ~ {TERMS}{trend}", []
        for origin in len(data) - DAYS * np.arange(1, 9):
            past, future = data[:origin], data[origin : origin + DAYS]
            fits = cosreg.fit_quantiles(
                formula, past, LEVELS, method="vb", seed=1, progressbar=False
            )
            call = f"""{{f <- mqgam({formula}, data[1:{origin}, ], c{tuple(LEVELS)})
                unlist(qdo(f, c{tuple(LEVELS)}, predict, data[{origin} + 1:{DAYS}, ]))}}"""
            theirs = np.resize(in_r(QGAM, call, data), (len(LEVELS), DAYS)).T
            errors = future[["NetDemand"]].to_numpy() - np.array([fits.predict(future), theirs])
            losses.append(np.mean(errors * (np.array(LEVELS) - (errors < 0)), axis=(1, 2)))
        (ours, qgam), ratios = np.mean(losses, axis=0), np.divide(*np.transpose(losses))
        spread = {"se": ratios.std(ddof=1) / 8**0.5, "least": ratios.min(), "most": ratios.max()}
        rows.append(
            {"trend": trend or "none", "ours": ours, "qgam": qgam, "ratio": ours / qgam, **spread}
        )
    show(rows)
