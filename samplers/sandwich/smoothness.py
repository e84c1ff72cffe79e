"""Smooths that would follow dependent noise, such as one of time or of a cluster's value.

Only a term that neighbouring rows share is changed, and only if even its fine detail has a large
design effect d. It then takes the smoothness of a fit in which each row counts for 1 / d. A smooth
of something that varies from row to row stays as it is, however uncertain its broad shape may be.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.blas import one_blas_thread
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.models.terms.local import Local
from cosreg.models.terms.smooth import FLEXIBLE_GAMMA_RATE
from cosreg.samplers.sandwich.held import Held
from cosreg.samplers.sandwich.linearised import Linearised
from cosreg.samplers.sandwich.pilot import pilot_fit, with_free_terms
from cosreg.samplers.sandwich.sandwich import Sandwich
from cosreg.samplers.target.layout import Layout, lay_out
from cosreg.samplers.variational.ascent import rough_fit
from cosreg.samplers.variational.rough import Rough

_LEAST_EFFECT = 2.0  # below it, the smoothness matters little
_SIMILAR = 1.5  # design effects within this factor share a fit, and count as settled
_CAUTION = 1.5  # a rough curve hides dependence, so doubt goes to the smooth one
_SHARED = 0.4  # of a cosine's variance that must lie between patches
_ORDER = 8  # of that cosine
_EVIDENCE, _MOST_EVIDENCE = 5.0, 70.0  # more z^2 that a local part needs for each d; its limit
_ROUNDS, _COLUMNS = 5, 9


def hold_smooths(regression: Regression) -> Regression:
    if (patches := regression.patches) is None:
        return regression
    free = with_free_terms(regression)
    worst = {term.name: _at_worst(term, free, patches) for term in free.terms if term.gamma_rate}
    smooths = [term for term in free.terms if worst.get(term.name, 1) >= _LEAST_EFFECT]
    # Few rows' worth of data can hide a real bend, so these do not shrink to lines so readily.
    shared = {term.name for term in smooths}
    regression = _with(regression, [_loose(t) for t in regression.terms if t.name in shared])
    linear = {term.name for term in regression.terms if term.conjugate}
    if not any(term.name in linear for term in smooths):
        return regression
    # A fit that follows the dependence hides it, so start as if there were no other noise.
    effects = np.array([worst[term.name] for term in smooths])
    with one_blas_thread():
        for _ in range(_ROUNDS):
            held = _held(free, smooths, effects)
            pilot = _with(free, held)
            sandwich = Sandwich(Linearised(pilot, pilot_fit(pilot)))
            before, effects = effects, np.array([_design_effect(sandwich, t) for t in smooths])
            settled = np.abs(np.log(effects.clip(1) / before.clip(1))) < np.log(_SIMILAR)
            if np.all(settled | (np.maximum(before, effects) < _LEAST_EFFECT)):
                break
    held = [term for term in held if term.name in linear]
    return _with(regression, [*held, *_local_parts(regression, held)])


def _loose(term: Term) -> Term:
    return replace(term, gamma_rate=max(term.gamma_rate or 0, FLEXIBLE_GAMMA_RATE))


def _local_parts(regression: Regression, held: list[Held]) -> Iterator[Term]:
    """An adaptive smooth's steps and bumps need more evidence to be switched on."""
    effects = {term.name: term.design_effect for term in held}
    for term in regression.terms:
        if isinstance(term, Local) and (effect := effects.get(term.smooth.name)):
            factor = np.exp(-min(_EVIDENCE * (effect - 1), _MOST_EVIDENCE))
            yield replace(term, tau2=(term.tau2[0], term.tau2[1] * factor))


def _with(regression: Regression, terms: Sequence[Term]) -> Regression:
    """These terms take the places of those with their names."""
    named = {term.name: term for term in terms}
    return regression.with_terms(lambda term: named.get(term.name, term))


def _at_worst(term: Term, regression: Regression, patches: Indices) -> float:
    """The design effect if a patch's rows had one error; 1 if they differ much in the term."""
    inputs, cosine = regression.covariates.inputs, np.eye(len(term.orders))[:_ORDER][-1:]
    weights = regression.weights * (term.multiplier(inputs) != 0)
    column = term.evaluate(inputs, {term.coefficient_name: cosine})[:, 0]
    column = column - np.average(column, weights=weights)
    squares = np.bincount(patches, weights * column) ** 2 / (weights @ column**2 + 1e-300)
    between = np.sum(squares / (np.bincount(patches, weights) + 1e-300))
    return float(squares.sum()) if between > _SHARED else 1.0


def _design_effect(sandwich: Sandwich, term: Term) -> float:
    layout = sandwich.fit.layout
    span = _span(layout, term)
    chosen = np.unique(np.linspace(span.start, span.stop - 1, _COLUMNS).astype(int))
    return sandwich.fine_design_effect(1.0 * (chosen[:, None] == np.arange(layout.cells.dense)))


def _held(regression: Regression, smooths: list[Term], effects: Array) -> list[Held]:
    held, left = [], effects >= _LEAST_EFFECT
    while left.any():
        chosen = left & (effects >= effects[left].max() / _SIMILAR)
        effect, left = _CAUTION * float(effects[chosen].mean()), left & ~chosen
        terms = [term for term, flag in zip(smooths, chosen, strict=True) if flag]
        loose = _with(regression, list(map(_loose, terms)))
        tempered = replace(loose, weights=regression.weights / effect)
        q = rough_fit(lay_out(tempered))
        variances, draws = np.exp(-q.log_precision(q.terms)), q.layout.name(Rough.of(q).draws)
        for term in terms:
            smoothness = {own.name: draws[own.name] for own in term.prior.hyperparameters}
            held.append(Held.of(term, variances[_span(q.layout, term)], effect, smoothness))
    return held


def _span(layout: Layout, term: Term) -> slice:
    return next(span for own, span in layout.spans if own.name == term.name)
