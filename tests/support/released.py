"""What is recorded of each release's files, by the same code that checks them later."""

import numpy as np

import cosreg

ENDS = ["lower", "upper"]


def log_likelihood(fit):
    (values,) = fit.extend_idata("log_likelihood").log_likelihood.data_vars.values()
    return values.to_numpy()[0, :2, :12]


def results(result, rows):
    """Each quantity that this fit offers, by name, as a function that computes it."""
    one = result if isinstance(result, cosreg.Fit) else result[0.75]
    found = {
        "new": lambda: result.predict(rows),
        "fitted": lambda: result.predict()[:4],
        "simultaneous": lambda: one.predict(rows, simultaneous=True),
        "observation": lambda: one.predict(rows, kind="observation"),
        "centile 0.1": lambda: one.predict(rows, quantile=0.1),
        "centile 0.9": lambda: one.predict(rows, quantile=0.9),
        "summary": lambda: result.summary()[["mean", "sd", "lower", "upper"]],
        "new z": lambda: one.z_scores(rows),
        "fitted z": lambda: one.z_scores()[:12],
        "log-likelihood": lambda: log_likelihood(one),
        "mean of draws": lambda: one.predict_draws(rows).mean(["chain", "draw"]),
        "band": lambda: one.predict(rows)[ENDS],
        "band of centile 0.9": lambda: one.predict(rows, quantile=0.9)[ENDS],
        "band of classes": lambda: one.predict(rows, kind="probabilities")[ENDS],
    }
    for term in one.terms().index:
        found[f"effect {term}"] = lambda term=term: one.effect(term)[:201:67]
        found[f"slope {term}"] = lambda term=term: one.effect(term, derivative=True)[:201:67]
    return {name: lambda get=get: np.asarray(get(), dtype=float) for name, get in found.items()}
