"""Each linear coefficient against the quantile's level."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosreg.diagnostics.style import Figure, colours, literal
from cosreg.models.basics.errors import InputError
from cosreg.models.terms.smooth import Smooth
from cosreg.plots.figure import choose
from cosreg.plots.layout import add_heading, axes_for, first_panels
from cosreg.results.predictions import summarise
from cosreg.samplers.posterior import Posterior

_MOST_TICKS = 5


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
    if terms is None and ax is None:
        labels = first_panels(labels, labels)
    figure, found = axes_for(labels, ax)
    colour = colours(1)[0]
    for axes, label in zip(found, labels, strict=True):
        draws = (fit.draws["beta"][:, [fit.regression.labels.index(label)]].T for fit in fits)
        mean, lower, upper = np.vstack(
            [summarise(beta, prob, always_mean=True) for beta in draws]
        ).T
        axes.fill_between(levels, lower, upper, color=colour, alpha=0.15, linewidth=0)
        axes.vlines(levels, lower, upper, color=colour, linewidth=1)
        axes.plot(levels, mean, "o-", color=colour, linewidth=1.7, markersize=4)
        # Zero is brought into view unless that would flatten the line.
        if max(lower.min(), -upper.max()) < upper.max() - lower.min():
            axes.axhline(0, color="0.4", linewidth=0.8, linestyle="--", zorder=0)
        if len(levels) <= _MOST_TICKS and (np.diff(levels) > np.ptp(levels) / 7).all():
            axes.set_xticks(levels, [f"{level:g}" for level in levels])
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
