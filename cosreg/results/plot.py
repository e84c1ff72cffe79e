"""The picture of a fit: which panels it has, and what its heading and legend say of them."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cosreg.diagnostics.style import literal
from cosreg.models.errors import InputError, suggestion
from cosreg.models.terms.group import Group
from cosreg.models.terms.surface import Surface
from cosreg.results.layout import (
    Keys,
    add_heading,
    add_legend_above,
    add_panel_legend,
    axes_for,
    make_room,
)
from cosreg.results.maps import Map
from cosreg.results.panels import Panel, fit_looks
from cosreg.results.view import View
from cosreg.samplers.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_HELD = 8


def plot_fits(
    fits: Sequence[Posterior], prob: float, simultaneous: bool, terms: Any, ax: Any
) -> "Figure":
    """One or several fits of the same formula to the same rows."""
    view = View(fits, prob, simultaneous)
    chosen = _all_panels(view)
    if terms is not None:
        chosen = choose(terms, _by_name(view, chosen))
    figure, found = axes_for([own.name for own in chosen], ax)
    panels = {axes: own for axes, own in zip(found, chosen, strict=True) if isinstance(own, Panel)}
    looks = fit_looks(len(fits), any(panel.by for panel in panels.values()))
    alike = ax is None and len({own.predictor.parameter for own in chosen}) == 1
    alike &= len(panels) == len(chosen)
    for axes, own in zip(found, chosen, strict=True):
        if isinstance(own, Map):
            own.draw(axes)
            continue
        own.draw(axes, looks)
        if not alike or axes.get_subplotspec().is_first_col():
            axes.set_ylabel(literal(view.label(own.predictor)))
    keys = _fit_keys(view, looks, list(panels.values()))
    marks = {label: look for panel in panels.values() for label, look in panel.marks.items()}
    if ax is not None:  # the rest of the figure is the user's
        for index, (axes, panel) in enumerate(panels.items()):
            add_panel_legend(axes, panel.keys if index else keys | panel.keys | marks)
        return figure
    # One legend serves unless a colour means different things in different panels.
    if len({tuple(panel.keys) for panel in panels.values() if panel.by}) > 1:
        for axes, panel in panels.items():
            add_legend_above(axes, panel.keys)
    else:
        keys |= {label: look for panel in panels.values() for label, look in panel.keys.items()}
    make_room(figure, list(panels))
    add_heading(figure, _title(view, chosen) + _held(view, chosen), keys | marks)
    return figure


def choose(terms: Any, known: dict[str, list[Any]]) -> list[Any]:
    """What these names stand for, once each and in the order given. Spaces do not count."""
    names = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    if not names:
        raise InputError("terms must name at least one panel; leave it out for all of them.")
    compact = {name.replace(" ", ""): own for name, own in known.items()}
    found = []
    for name in names:
        if not (own := known.get(str(name)) or compact.get(str(name).replace(" ", ""))):
            hint = suggestion(name, known) if known else "The model has no predictors."
            raise InputError(f"The plot has no panel for {name!r}. {hint}")
        found += own
    return list(dict.fromkeys(found))


def _all_panels(view: View) -> list[Panel | Map]:
    found: list[Panel | Map] = []
    for predictor in view.regression.predictors:
        maps = [Map(view, predictor, t) for t in predictor.terms if isinstance(t, Surface)]
        found += [own for own in maps if len(own.names) == 2]
        groups_last = sorted(
            view.varied(predictor), key=lambda c: view.design.takes_new_levels(c.name)
        )
        found += [Panel(view, predictor, column) for column in groups_last]
    return found or [Panel(view, view.regression.predictors[0], None)]


def _by_name(view: View, panels: list[Panel | Map]) -> dict[str, list[Panel | Map]]:
    """A panel goes by its own name, by its column's, and by those of the terms that it shows."""
    known: dict[str, list[Panel | Map]] = {own.name: [own] for own in panels if own.name}
    spell = view.design.formula.spell
    for own in panels:
        prefix = own.predictor.prefix
        if isinstance(own, Map):
            whole = f"{prefix}s({', '.join(spell(side.input) for side in own.term.sides)})"
            known.setdefault(whole, []).append(own)
            continue
        inputs = {prefix + spell(term): term for term in view.linear_terms(own.predictor)}
        for term in own.predictor.terms:
            if isinstance(term, Group):
                inputs[term.label] = term.slope.input if term.slope else term.input
            elif not isinstance(term, Surface):
                inputs[term.label] = inputs[f"{prefix}s({spell(term.input)})"] = term.input
        for name, expression in inputs.items():
            columns = sorted(view.names_in(expression), key=view.has_levels)
            if columns[:1] == [own.column.name]:
                known.setdefault(name, [own])
        if own.column.name:
            known.setdefault(own.column.name, [own])
    return known


def _fit_keys(view: View, looks: list[dict[str, Any]], panels: list[Panel]) -> Keys:
    """A single fit needs no entry, since the heading names it."""
    if len(view.fits) == 1 or not panels:
        return {}
    unused = {} if any(panel.stepped for panel in panels) else {"marker": "none"}
    unused |= {"linestyle": "none"} if all(panel.stepped for panel in panels) else {}
    return {
        fit.regression.family.describe(): look | unused | {"markerfacecolor": "white"}
        for fit, look in zip(view.fits, looks, strict=True)
    }


def _title(view: View, chosen: list[Panel | Map]) -> str:
    estimate = view.regression.family.describe()
    parameters = dict.fromkeys(own.predictor.parameter for own in chosen)
    *first, last = (estimate if own == "eta" else own for own in parameters)
    subject = f"Fitted {', '.join(first)} and {last}" if first else f"Fitted {last}"
    panels = [own for own in chosen if isinstance(own, Panel)]
    if not panels:
        return subject
    band = "intervals" if all(panel.stepped for panel in panels) else "bands"
    band = f"{100 * view.prob:g}% {'simultaneous ' * view.simultaneous}{band}"
    return f"{subject if len(view.fits) == 1 else 'Estimates'}, with {band}"


def _held(view: View, chosen: list[Panel | Map]) -> str:
    """A line that gives the values of the columns that some panel does not show."""
    names = set()
    for own in chosen:
        used = {column.name for column in view.varied(own.predictor)}
        names |= used.union(view.names_in(*own.predictor.offsets)) - set(own.shows)
    held = []
    for name in filter(names.__contains__, view.columns):
        column, value = view.columns[name], view.rounded(name, np.array([view.typical[name]]))[0]
        if view.design.takes_new_levels(name):
            held.append(f"no effect of {name}")
        else:
            held.append(f"{name} = {column.spell(value)}")
    if len(held) > _MOST_HELD:
        return "\nOther predictors are held at their median or commonest level"
    return f"\nWhere not shown: {', '.join(held)}" if held else ""
