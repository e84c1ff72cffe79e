"""Draws with the sandwich's spread in place of the posterior's. Their mean stays where it is."""

import time
from dataclasses import replace

import numpy as np

from cosreg.models.basics.arrays import Array, Draws
from cosreg.models.basics.blas import one_blas_thread
from cosreg.models.basics.streams import stream_for
from cosreg.models.regression import Regression
from cosreg.samplers.runtime.sample import Run, Sample, flatten
from cosreg.samplers.sandwich.held import Held
from cosreg.samplers.sandwich.linearised import Linearised
from cosreg.samplers.sandwich.sandwich import Sandwich
from cosreg.samplers.sandwich.shapes import Components

_NARROWEST = 0.01  # of the posterior's variance
_STEP = 1e-4  # in the log scale


def with_sandwich(regression: Regression, sample: Sample, run: Run) -> Sample:
    """The sample in the terms of the regression before any of its smooths were held."""
    sandwiched = regression.dependence or regression.calibrated_scale is not None
    if not sandwiched and regression.shift_errors is None:
        return sample
    if not regression.linear_or_shaped:
        return sample  # a nonlinear term of the user's has no directions to spread along
    began, rng = time.process_time(), stream_for("sandwich", run.for_level_of(regression).seed)
    draws, scale, notes = flatten(sample.draws), regression.family.scale.name, dict(sample.notes)
    with one_blas_thread():
        fit = Linearised(regression, draws)
        change, notes["design_effect"] = _shift_change(fit, rng), 1.0
        if sandwiched:
            sandwich = Sandwich(fit)
            change += _change(sandwich, rng)
            notes["design_effect"] = float(np.diag(sandwich.variance)[:1].sum() or 1)
        if sandwiched and scale in draws:
            drift, log_change = _scale_change(sandwich, np.log(draws[scale]), rng)
            change += np.outer(log_change, drift)
            draws[scale] = draws[scale] * np.exp(log_change)
        draws |= moved(fit, draws, change)
    for term in regression.terms:
        draws |= term.released(draws, rng) if isinstance(term, Held) else {}
    draws = {name: v.reshape(*sample.shape, *v.shape[1:]) for name, v in draws.items()}
    seconds = sample.seconds + time.process_time() - began
    return replace(sample, draws=draws, seconds=seconds, notes=notes, convergence=None)


def moved(fit: Linearised, draws: Draws, change: Array) -> Draws:
    """The variables that a change of each draw's coefficients leads to."""
    layout = fit.layout
    found = {"beta": draws["beta"] + change[:, layout.span(-1)] @ fit.regression.beta_prior.root.T}
    for term, span in layout.spans:
        own = change[:, span]
        if isinstance(term, Components):
            found |= term.moved(draws, own)
        else:
            found[term.coefficient_name] = draws[term.coefficient_name] + own
    return found


def _change(sandwich: Sandwich, rng: np.random.Generator) -> Array:
    """Noise where the posterior is too narrow, and a pull to the mean where it is too wide."""
    fit, count = sandwich.fit, len(sandwich.fit.coefficients)
    values, vectors = np.linalg.eigh(sandwich.variance)
    directions, dense = vectors.T @ fit.directions, fit.layout.cells.dense
    noise = _centred(rng.standard_normal((count, len(values)))) * np.sqrt((values - 1).clip(0))
    # A draw's place along a direction d is d' V^-1 (c - mean).
    places = (fit.coefficients - fit.centre)[:, :dense] @ fit.precision_times(directions).T
    narrowing = fit.ampleness * (np.sqrt(values.clip(_NARROWEST, 1)) - 1)
    change: Array = (noise + places * narrowing) @ directions
    away = fit.coefficients - fit.centre
    own = (away - fit.gaussian.with_levels(away[:, :dense]))[:, dense:]
    share = (1 - fit.gaussian.levels.variance / fit.prior_variance[dense:]).clip(0)
    change[:, dense:] += own * (np.sqrt(1 + share * (sandwich.level_effects - 1)) - 1)
    return change


def _shift_change(fit: Linearised, rng: np.random.Generator) -> Array:
    """The error of a small group's shifts, as the population's terms would take it up."""
    regression, count = fit.regression, len(fit.coefficients)
    if regression.shift_errors is None or not fit.leading:
        return np.zeros_like(fit.coefficients)
    directions = fit.directions[: fit.leading] * (1 - fit.layout.mask(fit.groupings))
    columns, (apart, common) = fit.columns(directions)[:, 0], regression.shift_errors
    weighted = columns.T * regression.weights / regression.row_scale**2
    influence = np.linalg.pinv(weighted @ columns, hermitian=True) @ weighted
    root = np.linalg.qr((influence * apart / np.sqrt(regression.counts)).T, mode="r")
    root = np.vstack([root, influence @ common])
    return np.asarray(_centred(rng.standard_normal((count, len(root)))) @ root @ directions)


def _scale_change(sandwich: Sandwich, logs: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """How the coefficients drift with the log scale, and noise for that, by its own sandwich."""
    fit, regression, variance = sandwich.fit, sandwich.fit.regression, logs.var()
    drift = _centred(logs) @ fit.coefficients / (len(logs) * variance + 1e-300)
    mean = {name: values.mean(axis=0, keepdims=True) for name, values in fit.draws.items()}
    low, high = (
        regression.log_likelihood(mean | {regression.family.scale.name: fit.scale * np.exp([step])})
        for step in (-_STEP, _STEP)
    )
    score = (high - low)[:, 0] / (2 * _STEP)
    score += np.sum(fit.rows.score * fit.columns(drift[None])[..., 0], axis=1)
    score -= regression.weights * score.sum() / regression.weights.sum()
    lacking = max(variance**2 * sandwich.total_variance(score) - variance, 0)
    return drift, np.sqrt(min(lacking, 1)) * _centred(rng.standard_normal(len(logs)))


def _centred(draws: Array) -> Array:
    return np.asarray(draws - draws.mean(axis=0))
