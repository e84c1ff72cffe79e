"""What is printed, and what only a whole run can show: coverage, false alarms and routes."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from referee.routes import ROUTES
from referee.verdicts import Verdict

FULL_RUN = 500  # models, which must reach every route and keep to the share of false alarms
_MOST_WARNED = 0.05
_COVERAGE, _ERRORS, _FEWEST = (0.85, 0.96), 3.5, 8  # of 90% bands; standard errors; models


def describe(verdict: Verdict, fully: bool = False) -> str:
    word = "FAILED" if verdict.failed else "warned" if verdict.findings else "ok"
    lines = [f"{verdict.name} {word} {verdict.seconds:.1f}s {verdict.call}"]
    lines += [f"    {kind}, {check}: {detail}" for kind, check, detail in verdict.findings]
    if fully or verdict.coverage is not None:
        lines += [f"    it said: {message}" for message in verdict.warnings]
    if fully:
        lines += [f"    checks: {', '.join(verdict.checks)}"]
        lines += [f"    routes: {'; '.join(sorted(verdict.routes))}"]
    return "\n".join(lines)


def _pooled(verdicts: list[Verdict]) -> dict[str, list[float]]:
    shares = defaultdict(list)
    for verdict in verdicts:
        for trait in ["all", *verdict.traits] if verdict.coverage is not None else []:
            shares[trait].append(verdict.coverage)
    return shares


def _false_alarms(verdicts: list[Verdict]) -> tuple[int, int]:
    sound = [verdict for verdict in verdicts if verdict.coverage is not None]
    return sum(bool(verdict.warnings) for verdict in sound), len(sound)


def pooled_findings(verdicts: list[Verdict]) -> Iterator[str]:
    for trait, shares in _pooled(verdicts).items():
        if len(shares) >= _FEWEST:
            # One model's coverage has an sd of about 0.1, which a few of them can understate.
            mean, error = np.mean(shares), max(np.std(shares, ddof=1), 0.1) / np.sqrt(len(shares))
            if not _COVERAGE[0] - _ERRORS * error <= mean <= _COVERAGE[1] + _ERRORS * error:
                yield f"90% bands cover {mean:.2f} in {len(shares)} models: {trait}"
    if len(verdicts) >= FULL_RUN:
        warned, sound = _false_alarms(verdicts)
        if warned > _MOST_WARNED * sound:
            yield f"{warned} of {sound} well-specified models got a warning"
        reached = set().union(*(verdict.routes for verdict in verdicts))
        yield from (f"no model took the route: {route}" for route in ROUTES if route not in reached)


def _tally(title: str, items: Iterable[str], always: Iterable[str] = ()) -> str:
    counts = dict.fromkeys(always, 0) | dict(Counter(items).most_common())
    return "\n".join([f"\n{title}", *(f"{count:6} {item}" for item, count in counts.items())])


def summary(verdicts: list[Verdict]) -> str:
    # Names and numbers are blanked, so that one reason is counted once.
    reasons = (re.sub(r"'[^']*'|\d+", "_", text) for own in verdicts for text in own.refusals)
    pooled = {trait: own for trait, own in _pooled(verdicts).items() if len(own) >= _FEWEST}
    lines = [
        _tally("Refused, and drawn again", (text[:110] for text in reasons)),
        _tally("Checks", (check for own in verdicts for check in own.checks)),
        _tally("Routes", (route for own in verdicts for route in own.routes), ROUTES),
        "\nWell-specified models, and the coverage of their 90% bands",
        *(f"{len(own):6} {np.mean(own):.2f} {trait}" for trait, own in sorted(pooled.items())),
        "\n{} of {} well-specified models got a warning.".format(*_false_alarms(verdicts)),
        _tally("Findings", (f"{f.kind}, {f.check}" for own in verdicts for f in own.findings)),
    ]
    return "\n".join(lines)
