"""The picture of a fit: which panels it has, and what its heading and legend say of them."""

from collections.abc import Iterable, Sequence
from itertools import cycle
from typing import Any, TypeAlias

import numpy as np

from cosreg.diagnostics.style import Figure, colours, literal
from cosreg.models.basics.errors import InputError, suggestion
from cosreg.models.likelihood.supports import Times
from cosreg.models.terms.autoregression import autoregressions
from cosreg.models.terms.distributed_lag import DistributedLag
from cosreg.models.terms.random_effects import RandomEffects
from cosreg.models.terms.surface import Surface, is_map
from cosreg.plots.axis import NO_COLUMN
from cosreg.plots.lags import ByLag
from cosreg.plots.layout import Keys, add_heading, add_legends_above, add_panel_legend, axes_for
from cosreg.plots.maps import Map
from cosreg.plots.marks import STYLES
from cosreg.plots.panels import Panel
from cosreg.plots.stacks import Stack, with_levels
from cosreg.plots.survival import Survival
from cosreg.plots.view import View, inputs_of
from cosreg.results.terms import terms_table
from cosreg.samplers.posterior import Posterior

_MOST_HELD = 8
_WIDE = 9  # panels, beyond which they are put in order of size
Part: TypeAlias = Panel | Map | ByLag | Survival


def plot_fits(
    fits: Sequence[Posterior], prob: float, simultaneous: bool, terms: Any, ax: Any
) -> Figure:
    """One or several fits of the same formula to the same rows."""
    view = View(fits, prob, simultaneous)
    chosen = _all_panels(view)
    if terms is not None:
        chosen = choose(terms, _by_name(view, chosen))
    elif ax is None and len(chosen) > _WIDE:
        chosen = _largest_first(view, chosen)
    figure, found = axes_for([part.name for part in chosen], ax, chosen=terms is not None)
    chosen, panels = chosen[: len(found)], {}
    for axes, part in zip(found, chosen, strict=True):
        if not isinstance(part, Panel):
            part.draw(axes)
        else:
            panels[axes] = part
    looks = _looks(len(fits), any(panel.by for panel in panels.values()))
    alike = ax is None and len({panel.label for panel in panels.values()}) == 1
    alike &= len(panels) == len(chosen)
    for axes, panel in panels.items():
        panel.draw(axes, looks)
        if not alike or axes.get_subplotspec().is_first_col():
            axes.set_ylabel(literal(panel.label))
    keys = _fit_keys(view, looks, list(panels.values()))
    marks = {label: look for panel in panels.values() for label, look in panel.marks.items()}
    if ax is not None:  # the rest of the figure is the user's
        for index, (axes, panel) in enumerate(panels.items()):
            add_panel_legend(axes, panel.keys if index else keys | panel.keys | marks)
        return figure
    # One legend serves unless a colour means different things in different panels.
    own = {axes: panel.keys for axes, panel in panels.items()}
    if len({tuple(panel.keys) for panel in panels.values() if panel.by}) < 2:
        keys |= {label: look for entries in own.values() for label, look in entries.items()}
        own = {axes: {} for axes in panels}
    add_legends_above(figure, own)
    add_heading(figure, _title(view, chosen) + _held(view, chosen), keys | marks)
    return figure


def choose(terms: Any, known: dict[str, list[Any]]) -> list[Any]:
    """What these names stand for, once each and in the order given. Spaces do not count."""
    names = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    if not names:
        raise InputError("terms must name at least one panel; leave it out for all of them.")
    compact = {name.replace(" ", ""): meant for name, meant in known.items()}
    found = []
    for name in names:
        if not (panels_named := known.get(str(name)) or compact.get(str(name).replace(" ", ""))):
            hint = suggestion(name, known) if known else "The model has no predictors."
            raise InputError(f"The plot has no panel for {name!r}. {hint}")
        found += panels_named
    return list(dict.fromkeys(found))


def _all_panels(view: View) -> list[Part]:
    timed = isinstance(view.regression.family.support, Times)
    found: list[Part] = [Survival(view)] if timed else []
    is_grouping = view.design.takes_new_levels
    for predictor in view.regression.varying:
        maps = [Map(view, predictor, t) for t in predictor.terms if is_map(t)]
        found += [surface for surface in maps if len(surface.names) == 2]
        groups_last = sorted(view.varied(predictor), key=lambda c: is_grouping(c.name))
        found += [own for column in groups_last for own in with_levels(view, predictor, column)]
        found += [
            ByLag(view, predictor, t) for t in predictor.terms if isinstance(t, DistributedLag)
        ]
    return found or [*with_levels(view, view.regression.predictors[0], NO_COLUMN)]


def _largest_first(view: View, panels: list[Part]) -> list[Part]:
    """Within each predictor, by the size of the largest term that a panel shows."""
    sizes = {part: np.inf if isinstance(part, Survival) else 0.0 for part in panels}
    known = _by_name(view, panels)
    for label, size in terms_table(view.fits[0], view.prob, linear=True)["size"].items():
        for part in known.get(str(label), []):
            sizes[part] = max(sizes[part], size)
    order = [predictor.parameter for predictor in view.regression.predictors]
    return sorted(panels, key=lambda part: (order.index(part.predictor.parameter), -sizes[part]))


def _by_name(view: View, panels: list[Part]) -> dict[str, list[Part]]:
    """A panel goes by its own name, by its column's, and by those of the terms that it shows."""
    known: dict[str, list[Part]] = {part.name: [part] for part in panels if part.name}
    spell = view.design.formula.spell
    for part in panels:
        prefix = part.predictor.prefix
        if isinstance(part, Survival):
            continue
        if not isinstance(part, Panel):
            whole = f"{prefix}s({', '.join(map(spell, inputs_of(part.term)))})"
            known.setdefault(part.term.label if isinstance(part, ByLag) else whole, []).append(part)
            if isinstance(part, Map):
                width = Map(view, part.predictor, part.term, width=True)
                for name in dict.fromkeys([width.name, f"width: {whole}"]):
                    known.setdefault(name, []).append(width)
            continue
        inputs = {prefix + spell(term): term for term in view.linear_terms(part.predictor)}
        for term in part.predictor.terms:
            if isinstance(term, RandomEffects):
                inputs[term.whole] = inputs_of(term)[-1]
            elif isinstance(term, Surface):
                if not is_map(term):
                    inputs[term.label] = (*term.curves, *term.sides)[0].input
            else:
                inputs[term.label] = inputs[f"{prefix}s({spell(term.input)})"] = term.input
        for name, expression in inputs.items():
            columns = sorted(view.names_in(expression), key=view.has_levels)
            if columns[:1] == [part.column.name]:
                known.setdefault(name, [part])
                if part.predictor.title is not None:
                    known.setdefault(name.removeprefix(prefix), [part])
        if part.column.name:
            known.setdefault(part.column.name, [part])
    return known


def _looks(count: int, split: bool) -> list[dict[str, Any]]:
    """Where colours stand for a factor's levels, dashes and markers stand for the fits."""
    return [
        {"color": "black" if split else colour, "linestyle": dashes, "marker": marker}
        for colour, (dashes, marker) in zip(colours(count), cycle(STYLES if split else STYLES[:1]))
    ]


def _fit_keys(view: View, looks: list[dict[str, Any]], panels: list[Panel]) -> Keys:
    """A single fit needs no entry, since the heading names it. A fan gives its own."""
    if len(view.fits) == 1 or view.is_fan or not panels:
        return {}
    unused = {} if any(panel.axis.stepped for panel in panels) else {"marker": "none"}
    unused |= {"linestyle": "none"} if all(panel.axis.stepped for panel in panels) else {}
    return {
        fit.regression.family.describe(): look | unused | {"markerfacecolor": "white"}
        for fit, look in zip(view.fits, looks, strict=True)
    }


def _title(view: View, chosen: list[Part]) -> str:
    def subject_of(part: Part) -> str:
        if isinstance(part, Stack) or part.predictor.title is not None:
            return "probabilities"
        if isinstance(part, Survival):
            return part.name
        names = dict.fromkeys(["zero", "one"], view.label(part.predictor))
        names["eta"] = view.regression.family.describe()
        return names.get(part.predictor.parameter, part.predictor.parameter)

    *first, last = dict.fromkeys(map(subject_of, chosen))
    subject = f"Fitted {', '.join(first)} and {last}" if first else f"Fitted {last}"
    panels = [part for part in chosen if isinstance(part, Panel)]
    if not panels:
        return subject
    if view.is_fan:
        return f"Fitted quantiles, at {len(view.fits)} levels"
    band = "intervals" if all(panel.axis.stepped for panel in panels) else "bands"
    band = f"{100 * view.prob:g}% {'simultaneous ' * view.simultaneous}{band}"
    return f"{subject if len(view.fits) == 1 else 'Estimates'}, with {band}"


def _held(view: View, chosen: list[Part]) -> str:
    """A line that gives the values of the columns that some panel does not show."""
    names = set()
    for part in chosen:
        used = {column.name for column in view.varied(part.predictor)}
        names |= used.union(view.names_in(*part.predictor.offsets)) - set(part.shows)
    spell, held = view.design.formula.spell, []
    for term in autoregressions(view.regression.terms):
        if spell(term.input) in names:
            held.append(f"no effect of {term.label}")
            names -= {spell(term.input)} - view.beside(term)
    for name in filter(names.__contains__, view.columns):
        (value,) = view.spell({name: view.rounded(name, np.array([view.typical[name]]))[0]})
        held.append(f"no effect of {name}" if view.design.takes_new_levels(name) else value)
    if len(held) > _MOST_HELD:
        return "\nOther predictors are held at typical values"
    return f"\nWhere not shown: {', '.join(held)}" if held else ""
