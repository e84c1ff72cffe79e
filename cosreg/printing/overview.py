"""A fit as it is printed, or several levels side by side: in plain text and in HTML."""

import html
import math
import re
import shutil
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import TypeAlias

import numpy as np
import pandas as pd

from cosreg.diagnostics.problems.convergence import judged, problem_with_chains
from cosreg.models.likelihood.supports import Classes, Ranks, Real, Times
from cosreg.models.likelihood.zeros import zero_meaning
from cosreg.models.response import is_transformed, response_transform
from cosreg.models.terms.distributed_lag import DistributedLag
from cosreg.models.terms.surface import Surface
from cosreg.printing.estimates import PROB, Estimate, coefficients, landmarks, variation
from cosreg.printing.report import headline
from cosreg.results.terms import SHARED, terms_table
from cosreg.samplers.posterior import Posterior

_MOST_COEFFICIENTS, _MOST_LEVELS = 40, 5
_OF_A_TERM, _ANSWERS = ["size", "edf", "matters", "curved"], {True: "yes", False: "no sign"}

Section: TypeAlias = list[list[str]]
"""Rows of a label and some cells. The first is the heading."""


@dataclass(frozen=True)
class Overview:
    title: str
    sections: list[Section]
    notes: list[str]

    def text(self) -> str:
        room = shutil.get_terminal_size((120, 24)).columns
        lines = _aligned(self.sections)
        if max(map(len, lines), default=0) > room:
            lines = _aligned([list(_stacked(section)) for section in self.sections])
        notes = [textwrap.fill(printable(note), min(room, 100)) for note in self.notes]
        return "\n".join([printable(self.title), *lines, "", *notes])

    def html(self) -> str:
        def line(place: int, row: list[str]) -> str:
            tag, sides = "td" if place else "th", ["left", *["right"] * len(row)]
            return "".join(
                f'<{tag} style="text-align: {side}">{html.escape(printable(cell))}</{tag}>'
                for side, cell in zip(sides, row, strict=False)
            )

        table = "".join(f"<tr>{line(*row)}</tr>" for own in self.sections for row in enumerate(own))
        notes = "<br>".join(map(html.escape, self.notes))
        return (  # the classes keep a dollar sign in a name from starting a formula
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><b>{html.escape(self.title)}</b></p><table>{table}</table><p>{notes}</p></div>"
        )


def printable(text: object) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], str(text))


def overview(
    every: Sequence[Posterior], summaries: Sequence[Callable[[], pd.DataFrame]]
) -> Overview:
    """For one posterior, or for several levels of one model, each with its summary."""
    first, several, subject = every[0], len(every) > 1, "quantiles"
    levels = np.array([fit.regression.family.constant for fit in every])
    shown = list(range(len(every)))
    if len(every) > _MOST_LEVELS:
        shown = [0, 1 + int(np.argmin(np.abs(levels[1:-1] - 0.5))), -1]
        subject = f"{len(every)} quantiles from {levels[0]:g} to {levels[-1]:g}"
    posteriors = [every[k] for k in shown]
    names = [fit.regression.family.describe() for fit in posteriors]
    title = headline(first.specification, subject if several else None)
    tables = [terms_table(fit, PROB) for fit in posteriors]
    sections = [_terms(tables, names)] if len(tables[0]) else []
    notes = list(_notes(first))
    verdicts = dict.fromkeys(pair for table in tables for pair in table["verdict"].items())
    notes += [f"{term} has {said}." for term, said in verdicts if said.startswith(SHARED)]
    linear = [list(coefficients(every[k], summaries[k]())) for k in shown]
    if any(":" in estimate.label.rpartition(": ")[2] for estimate in linear[0]):
        notes.append("A main effect holds where what it interacts with is 0 or at its first level.")
    if (more := len(linear[0]) - _MOST_COEFFICIENTS) > 0:
        notes.append(f"{more:,} more coefficients are in summary(), or the command's --parameters.")
    linear = [column[:_MOST_COEFFICIENTS] for column in linear]
    hazards = linear * isinstance(first.regression.family.support, Times)
    estimates = {
        "Coefficients": linear,
        "Hazard ratios": [[e._replace(values=np.exp(e.values)) for e in own] for own in hazards],
        "Shape": [list(landmarks(fit)) for fit in posteriors],
        "Variation": [list(variation(fit)) for fit in posteriors],
    }
    for heading, columns in estimates.items():
        if rows := [[row[0].label, *map(_cell, row)] for row in zip(*columns, strict=True)]:
            sections.append([[heading, *(names if several else ["estimate"])], *rows])
    if len(posteriors) < len(every):
        notes.append(
            "The other levels are in terms() and summary(), or the command's --parameters."
        )
    notes += [*_moves(posteriors, names), _convergence(every)]
    return Overview(f"{title}, by {first.method}", sections, notes)


def _moves(posteriors: Sequence[Posterior], names: list[str]) -> Iterator[str]:
    levels: dict[str, list[str]] = {}
    for posterior, name in zip(posteriors, names, strict=True):
        levels.setdefault(" and ".join(posterior.sample.notes.get("moves", [])), []).append(name)
    for moves in filter(None, levels):
        which = f" for the {', '.join(levels[moves])}" if len(levels) > 1 else ""
        yield f"Drawn by {moves}{which}."


def _terms(tables: list[pd.DataFrame], names: list[str]) -> Section:
    """A row for each term; with several levels, a row for each of a term's cells."""

    def cells(term: pd.Series) -> list[str]:
        tests = [_ANSWERS.get(answer, "") for answer in (term.matters, term.curved)]
        return [_cell(Estimate("", term.iloc[:3].to_numpy(float))), f"{term.edf:.1f}", *tests]

    found = {label: [cells(table.loc[label]) for table in tables] for label in tables[0].index}
    if len(tables) == 1:
        return [["Terms", *_OF_A_TERM], *([label, *own[0]] for label, own in found.items())]
    rows = [["Terms", *names]]
    for label, own in found.items():
        labels = [f"{label} size", *(f"  {name}" for name in _OF_A_TERM[1:])]
        rows += [list(row) for row in zip(labels, *own, strict=True) if any(row[1:])]
    return rows


def _notes(posterior: Posterior) -> Iterator[str]:
    regression = posterior.regression
    first = [f"Posterior means, with {PROB:.0%} intervals."]
    if regression.terms:
        first.append("A term's size is the sd of its effect over the data, and edf its effective")
        first.append('degrees of freedom. "Matters" and "curved" are tests at the 5% level.')
    yield " ".join(first)
    if regression.family.predictor:
        yield f"Effects act on the {regression.family.predictor}."
    if any(predictor.parameter == "spread" for predictor in regression.predictors):
        yield f'Rows marked "spread:" are for the log of {regression.family.spread_meaning}.'
    if any(predictor.parameter == "zero" for predictor in regression.predictors):
        yield f'Rows marked "zero:" are for the log odds of {zero_meaning(regression.family)}.'
    if "one" in regression.family.further:
        yield 'Rows marked "one:" are for the log odds of a one, among the rows that are not zero.'
    if isinstance(support := regression.family.support, Ranks) and not isinstance(support, Classes):
        logit = "(cut - eta) / exp(spread)" if regression.varying[1:] else "cut - eta"
        yield f"The ranks from 1 are {' < '.join(support.levels)}; logit P(y <= k) = {logit}."
    if _is_bent(posterior):
        yield (
            f"Transformed back, the centre of {regression.response} is near the median and is not "
            'the mean. For a mean amount, fit the column itself with family="gamma" or "tweedie".'
        )
    if posterior.specification.table_rows:
        yield f"The fit keeps a sample of {len(regression.y):,} rows, and not the Dask table."
    if any(predictor.offsets for predictor in regression.predictors):
        yield "An intercept or average leaves out the offset."
    if (found := posterior.specification.options.get("found")) is not None:
        count = f"the last {len(found)} terms" if found[1:] else "the last term"
        added = f"added {count} of the formula, which can be pasted. The bands take that as given"
        yield f"The search for interactions {added if found else 'found none'}."
    if pairs := [term.label for term in regression.terms if isinstance(term, Surface)]:
        which = pairs[0] if len(pairs) == 1 else "Each term in two columns"
        yield f'{which} is the interaction alone; "curved" says whether there is one.'
    for term in regression.terms:
        if isinstance(term, DistributedLag):
            yield f'For {term.label}, "curved" is of the effect summed over the lags.'
    if history := posterior.design.history:
        steps = dict.fromkeys(f"{c.column.name} is {c.describe()}" for c in history.clocks)
        yield f"For lags, a step of {' and of '.join(steps)}."


def _is_bent(posterior: Posterior) -> bool:
    """Whether it is a fit of the centre of a function such as log(y)."""
    design, family = posterior.design, posterior.regression.family
    if not (isinstance(family.support, Real) and is_transformed(design, family)):
        return False
    transform = response_transform(design, posterior.specification.frame)
    central = family.believed or family.constant == 0.5
    return bool(central and transform and not np.ptp(transform.log_jacobian()) < 1e-6)


def _convergence(posteriors: Sequence[Posterior]) -> str:
    troubles = []
    for fit in posteriors:
        causes = list(fit.sample.notes.get("problems", []))
        causes += filter(None, [problem_with_chains(fit)])
        where = f"for the {fit.regression.family.describe()}, " * (len(posteriors) > 1)
        troubles += [where + cause for cause in causes]
    if troubles:
        return f"NOT RELIABLE: {'; '.join(troubles)}."
    if posteriors[0].method == "exact":
        return "The posterior is exact, so there is no convergence to check."
    tables = [judged(fit) for fit in posteriors if not fit.sample.notes.get("independent")]
    if posteriors[0].sample.notes.get("narrowing", 1) < 0.8:
        return 'A mean-field approximation, whose bands are too narrow. method="vb" corrects them.'
    if not tables:
        return "A variational approximation, whose checks found no problem."
    table, (chains, draws) = pd.concat(tables), posteriors[0].sample.shape
    least = table[["ess_bulk", "ess_tail"]].min(axis=None)
    return (
        f"Converged: R-hat at most {table['r_hat'].max():.3f}, effective sample size at least "
        f"{least:,.0f}, from {chains} x {draws:,} draws."
    )


def _cell(estimate: Estimate) -> str:
    """To the digit that gives the interval's width two."""
    values = estimate.values[np.isfinite(estimate.values)]
    width = float(np.ptp(values)) if len(values) else 0.0
    if estimate.dates:
        texts = list(map(estimate.dates.spell, values.round() if width > 10 else values))
    elif width > 0:
        places, largest = 1 - math.floor(math.log10(width)), np.abs(values).max()
        digits = min(max(places + math.floor(math.log10(largest)), 1), 15)
        form = f".{max(places, 0)}f" if places <= 6 and largest < 1e9 else f".{digits}e"
        texts = [format(value, f"z{form}") for value in values]
    else:
        texts = [f"{value:.3g}" for value in values]
    return "{} ({}, {})".format(*texts) if len(texts) == 3 else "".join(texts[:1])


def _stacked(section: Section) -> Iterator[list[str]]:
    """With each interval under its estimate, for a narrow terminal."""
    for label, *cells in section:
        parts = [cell.partition(" (") for cell in cells]
        yield [label, *(part[0] for part in parts)]
        if any(part[2] for part in parts):
            yield ["", *(part[2] and f"({part[2]}" for part in parts)]


def _aligned(sections: list[Section]) -> list[str]:
    rows = [(k, list(map(printable, row))) for section in sections for k, row in enumerate(section)]
    columns = zip_longest(*(row for _, row in rows), fillvalue="")
    widths, lines = [max(map(len, column)) for column in columns], []
    for place, (label, *cells) in rows:
        start = (f"  {label}" if place else label).ljust(widths[0] + 2)
        line = "  ".join([start, *map(str.rjust, cells, widths[1:])]).rstrip()
        lines += [line] if place else ["", line]
    return lines
