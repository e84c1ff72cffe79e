"""The engine's routes, and how to tell that a fit took one. Only this file looks inside it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from cosreg.samplers.planning.obstacles import METHODS
from cosreg.samplers.posterior import posterior_of

BY_MOVES = {
    "Gibbs sweep, no latents": lambda moves: moves == "the Gibbs sweep",
    "Gibbs sweep with latents": lambda moves: "latents" in moves and "Hamiltonian" not in moves,
    "general update": lambda moves: "Hamiltonian" in moves and "surrogate" not in moves,
    "general update with latents": lambda moves: "Hamiltonian" in moves and "latents" in moves,
    "surrogate, checked": lambda moves: "checked by the rows" in moves,
    "surrogate, weighed": lambda moves: "weighed by the rows" in moves,
}
# All of a route's functions ran, but none with a minus. "a>b" is b called by a.
BY_FUNCTIONS = {
    "surrogate, refused before the chains": "start_on_surrogate -chain_on -beside_surrogate",
    "surrogate, given up by the chains": "Weighed.successor>Ensemble.start",
    "surrogate, beside lone rows": "beside_surrogate",
    "blocks with rows": "cut_blocks -cross_products",
    "blocks without rows": "cut_blocks cross_products",
    "screened rows": "fit_screen>Gaussian.cell_variance",
    "chains from a subsample": "rough_fit>refine",
    "vb from a subsample": "sample_variational ascend>refine",
    "vb in blocks": "sample_variational Backfitting.solve",
    "linked levels": "link_weights>Kernel.__call__",
    "shapes": "lay_out_shapes",
    "shapes from a subsample": "lay_out_shapes rough_fit>refine",
    "sandwich, dependent rows": "with_sandwich modelled_meat",
    "sandwich, independent rows": "with_sandwich independent_meat",
    "sandwich, a smooth held": "with_sandwich Held.released",
    "sandwich, shapes": "with_sandwich Components.moved",
    "calibration, evened out": "calibrate>tempered",
    "calibration, borrowing": "calibrate>borrow",
}
BY_POSTERIOR = {
    "calibration, plain": lambda p, ran: "smoothing_step" in ran and p.regression.shifts is None,
    "calibration, smoothed": lambda p, ran: (
        "smoothing_step" in ran and p.regression.shifts is not None
    ),
    "local scales": lambda p, ran: any(term.prior.local for term in p.regression.terms),
    "over 20,000 rows": lambda p, ran: len(p.specification.frame) > 20_000 and not _dask_rows(p),
    "Dask, surveyed whole": lambda p, ran: 0 < _dask_rows(p) <= len(p.specification.frame),
    "Dask, from a sample": lambda p, ran: _dask_rows(p) > len(p.specification.frame),
}
ROUTES = [*(f"method {name}" for name in METHODS), *BY_MOVES, *BY_FUNCTIONS, *BY_POSTERIOR]


def _dask_rows(posterior) -> int:
    return posterior.specification.table_rows or 0


def routes_of(fit, ran: set[str]) -> set[str]:
    posterior = posterior_of(fit)
    moves = " and ".join(posterior.sample.notes.get("moves", []))
    found = {f"method {fit.method}"} & set(ROUTES)
    found |= {route for route, took in BY_MOVES.items() if took(moves)}
    found |= {route for route, took in BY_POSTERIOR.items() if took(posterior, ran)}
    return found | {
        route
        for route, names in BY_FUNCTIONS.items()
        if all((name.lstrip("-") in ran) != name.startswith("-") for name in names.split())
    }


@contextmanager
def watching() -> Iterator[set[str]]:
    """Gathers the names of the engine's functions that start, alone and after their callers'."""
    ran: set[str] = set()

    def note(frame) -> bool:
        if ours := frame.f_globals.get("__name__", "").startswith("cosreg."):
            name = frame.f_code.co_qualname
            ran.update((name, f"{frame.f_back.f_code.co_qualname}>{name}"))
        return ours

    if not (monitor := getattr(sys, "monitoring", None)):  # Python 3.11 has only the slow way
        sys.setprofile(lambda frame, event, _: event == "call" and note(frame))
        try:
            yield ran
        finally:
            sys.setprofile(None)
        return

    def started(*_):
        return None if note(sys._getframe(1)) else monitor.DISABLE  # noqa: SLF001

    tool = 4  # one that debuggers, coverage and profilers leave free
    monitor.use_tool_id(tool, "referee")
    monitor.register_callback(tool, monitor.events.PY_START, started)
    monitor.set_events(tool, monitor.events.PY_START)
    try:
        yield ran
    finally:
        monitor.set_events(tool, 0)
        monitor.free_tool_id(tool)
