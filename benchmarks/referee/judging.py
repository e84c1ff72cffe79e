"""Trying one case, and saying of each breach whether the user was told."""

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cosreg
from referee import properties
from referee.case import Hearing, listening
from referee.scenes import scene_of
from referee.simulation import Scene, draw_case
from referee.verdicts import Finding, Verdict

_EXPECTED = "Dropped "  # the warning that missing="drop" promises
_NO_SUCH_METHOD = "cannot fit this model"


@contextmanager
def catching(verdict: Verdict, check: str) -> Iterator[None]:
    """Once a `Model` is made, even an `InputError` is a crash, unless it refuses a method."""
    try:
        yield
    except Exception as error:
        if isinstance(error, cosreg.InputError) and _NO_SUCH_METHOD in str(error):
            verdict.refusals.append(str(error))
            return
        last = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{Path(last.filename).name}:{last.lineno}"
        verdict.findings.append(Finding("crash", check, f"{error!r} at {place}"))


def messages(said, category=cosreg.CosregWarning) -> list[str]:
    return [str(own.message) for own in said if issubclass(own.category, category)]


def judge(seed: int, scene: Scene | None = None) -> Verdict:
    verdict, hearing, first = Verdict(seed), Hearing(), None
    scene, verdict.routes = scene or scene_of(seed), hearing.routes
    with catching(verdict, "fit"):
        case = draw_case(seed, scene, verdict.refusals)
        verdict.call = str(case)
        first = hearing.fit(case)
        if not case.flaws and any("not converged" in own for own in messages(first.said)):
            hearing.said.clear()  # short chains are the referee's thrift, and not the user's
            first = hearing.fit(case, run={})
    if first is None:
        return verdict
    verdict.warnings = [own for own in messages(first.said) if not own.startswith(_EXPECTED)]
    verdict.traits = [case.options["family"], *list(case.options)[1:], *sorted(hearing.routes)]
    verdict.traits += ["groups"] * ("|" in case.formula)

    checks = [properties.use_and_file, properties.truth, properties.own_table]
    checks += [properties.whole_distribution, scene.check]
    stray = messages(first.said, RuntimeWarning)
    for check in filter(None, checks):
        with catching(verdict, check.__name__), listening() as said:
            broken = list(check(hearing, first))
            verdict.checks.append(check.__name__)
            excuses = getattr(check, "excuses", [properties.UNSETTLED])
            heard = messages(hearing.said + said)
            told = next((own for own in heard if any(re.search(p, own) for p in excuses)), None)
            if broken:
                detail = "; ".join(broken) + (f" [{told}]" if told else "")
                kind = "warned" if told else "silent"
                verdict.findings.append(Finding(kind, check.__name__, detail))
            stray += messages(said, RuntimeWarning)
    if stray:
        verdict.findings.append(Finding("silent", "arithmetic", f"RuntimeWarning: {stray[0]}"))
    if not case.flaws and "truth" in verdict.checks:
        verdict.coverage = properties.coverage(first)
    return verdict
