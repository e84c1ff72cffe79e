"""Each linear coefficient against the quantile's level."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosreg.diagnostics.style import Figure, colours, literal
from cosreg.models.basics.errors import InputError
from cosreg.models.terms.smooth import Smooth
from cosreg.plots.figure import choose
from cosreg.plots.layout import add_heading, axes_for
from cosreg.plots.marks import NO_EFFECT
from cosreg.results.predictions import summarise
from cosreg.samplers.posterior import Posterior


def plot_coefficients(
    levels: list[float], fits: Sequence[Posterior], prob: float, terms: Any, ax: Any
) -> Figure:
    known = fits[0].regression.labels
    labels = _meaningful(fits[0]) if terms is None else choose(terms, {k: [k] for k in known})
    if not labels:
        raise InputError(
            "The model has no linear coefficient that means something by itself, apart from its "
            "smooths. Use plot(), or name a row of summary() with terms=."
        )
    figure, found = axes_for(labels, ax, chosen=terms is not None)
    colour = colours(1)[0]
    bands = np.array([summarise(f.draws["beta"].T.copy(), prob, always_mean=True) for f in fits])
    for axes, label in zip(found, labels, strict=False):
        mean, lower, upper = bands[:, known.index(label)].T
        axes.fill_between(levels, lower, upper, color=colour, alpha=0.15, linewidth=0)
        axes.vlines(levels, lower, upper, color=colour, linewidth=1)
        axes.plot(levels, mean, "o-", color=colour, linewidth=1.7, markersize=4)
        # Zero is brought into view unless that would flatten the line.
        if max(lower.min(), -upper.max()) < upper.max() - lower.min():
            axes.axhline(0, **NO_EFFECT)
        axes.set_xlabel("quantile")
        axes.set_title(literal(label), fontsize="medium")
    if ax is None:
        title = f"Coefficients for {fits[0].regression.response}, with {100 * prob:g}% intervals"
        add_heading(figure, title, {})
    return figure


def _meaningful(fit: Posterior) -> list[str]:
    """A smooth's straight line and constant mean nothing without its cosines."""
    regression = fit.regression
    smooths = [term for term in regression.terms if isinstance(term, Smooth)]
    parts = {label for term in smooths for label in term.lines(regression.covariates.inputs)}
    parts |= {term.by.constant for term in smooths if term.by and term.by.constant}
    parts |= {"Intercept"} if smooths else set()
    return [label for label in regression.labels if label not in parts]
