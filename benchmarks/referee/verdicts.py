"""What was found in one case. It imports nothing heavy, so that a worker can start quickly."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Finding(NamedTuple):
    kind: str
    """One of "crash", "hang", "silent" and "warned". Only the last passes."""
    check: str
    detail: str


@dataclass
class Verdict:
    name: int | str
    call: str = ""
    findings: list[Finding] = field(default_factory=list)
    checks: list[str] = field(default_factory=list)
    routes: set[str] = field(default_factory=set)
    refusals: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """Those of the first fit."""
    coverage: float | None = None
    """Of the truth by the 90% bands, if the model is well specified."""
    traits: list[str] = field(default_factory=list)
    """By which coverage is pooled."""
    seconds: float = 0.0

    @property
    def failed(self) -> bool:
        return any(finding.kind != "warned" for finding in self.findings)
