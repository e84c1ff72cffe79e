"""`plan`: the one place where a route is chosen."""

from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.samplers.planning.obstacles import choose_method
from cosreg.samplers.planning.units import units_of
from cosreg.samplers.planning.work import Work

Blocks: TypeAlias = tuple[tuple[str, ...], ...]
"""The names of each block's terms. It is empty if they are all taken together."""

_FEW = 130  # dense coefficients, for which blocks of the sampler save nothing
_FEW_IN_ASCENT = 260
_NARROW, _WIDE = 90, 1500  # dense coefficients in a block: for an ascent, and for its last sweeps
_MOST_CROSSED = 300  # levels that may be dense in a wide block
_CELLS_A_LEVEL = 3  # with fewer, an ascent in blocks would give one grouping another's variance
_SUBSAMPLED_CELLS = 3000  # with fewer, an ascent's time goes on its algebra
_SURROGATE_ROWS, _ROWS_EACH = 500, 5  # in all, and for each coefficient, for a trial to be worth it
_BEYOND_EACH = 20  # rows beyond a quantile, for each smooth; with fewer its ends have heavy tails


@dataclass(frozen=True)
class Plan:
    """A route from a regression to its draws. `plan` chooses whatever is left as None."""

    method: str = "auto"
    blocks: Blocks | None = None
    joined: Blocks | None = None
    """The wider blocks in which an ascent ends."""
    subsample: bool | None = None
    """Whether an ascent, such as the one from which chains start, begins on some of the rows."""
    sweep: str | None = None
    """Is "gibbs", "general", or "surrogate": the Gibbs sweep on that, weighed by the rows.

    Where a rough fit or the weights show that it cannot serve, the chains take one that can.
    """
    latents: bool | None = None
    """Whether the Gibbs sweep may join the general one, if tuning finds the paths dear."""
    products: bool | None = None
    """Whether blocks learn of one another by X'WX between them, and so need no rows."""
    screen: bool | None = None
    """Whether the rows that are far from a kink are summed once."""

    @property
    def pilot(self) -> "Plan":
        """For the rough fit from which these chains start."""
        return Plan("pilot", subsample=self.subsample)


PILOT = Plan("pilot")
"""An ascent that only guides another fit. Unlike "vb", it may take local scales as normal."""


def plan(regression: Regression, wanted: Plan) -> Plan:
    """The cheapest route that agrees with what is `wanted`."""
    method = "pilot" if wanted.method == "pilot" else choose_method(regression, wanted.method)
    if method in ("vb", "meanfield", "pilot"):
        return _plan_ascent(regression, replace(wanted, method=method))
    if method in ("gibbs", "latent", "steps"):
        return _plan_chains(regression, replace(wanted, method=method))
    return replace(wanted, method=method)


def _filled(wanted: Plan, **chosen: Any) -> Plan:
    blank = [field.name for field in fields(Plan) if getattr(wanted, field.name) is None]
    return replace(wanted, **{name: chosen[name] for name in blank if name in chosen})


def _plan_chains(regression: Regression, wanted: Plan) -> Plan:
    whole, shaped = Work.of(regression), bool(regression.term_obstacle())
    if wanted.method == "latent":
        wanted = _filled(wanted, sweep="gibbs")
    elif regression.latent_obstacle() or shaped or _repeats_rows(regression):
        wanted = _filled(wanted, latents=False)
    kinked = bool(whole.quantile) and not shaped
    if (wanted.screen and not kinked) or (wanted.products and not regression.quadratic):
        raise ValueError(f"{wanted} would give the wrong posterior for this model.")
    wanted = _filled(wanted, latents=True, screen=kinked)
    sweeps = ["gibbs"] * bool(wanted.latents) + ["general"] * (not regression.quadratic)

    def cost(work: Work, sweep: str) -> float:
        return work.gibbs(not regression.quadratic) if sweep == "gibbs" else work.general()

    def cheapest(works: list[Work]) -> tuple[float, str]:
        return min(
            (sum(cost(work, sweep) for work in works), sweep) for sweep in sweeps or ["general"]
        )

    if (
        wanted.latents
        and regression.scale_prior
        and whole.crowded
        and regression.family.scale.power == 2
    ):
        sweeps = ["gibbs"]  # no surrogate holds while the rows change between state and outlier
    together, sweep = cheapest([whole])
    may_cut = wanted.method == "gibbs" and not shaped
    wide = sum(whole.smooths) + 3 * whole.crossed > _FEW
    if may_cut and (wanted.blocks or (wide and wanted.blocks is None)):
        units, drag = units_of(regression)
        blocks = wanted.blocks or _named(units)
        works = [Work.of(regression, _terms(regression, block)) for block in blocks]
        (apart, in_blocks), by_rows = cheapest(works), sum(map(Work.visit_by_rows, works))
        by_products = sum(work.visit_by_products(whole) for work in works)
        products = regression.quadratic and by_products < by_rows
        if wanted.blocks or drag * (apart + (by_products if products else by_rows)) < together:
            return _filled(wanted, blocks=blocks, sweep=in_blocks, products=products)
    ample = whole.rows >= max(_SURROGATE_ROWS, _ROWS_EACH * (whole.dense + whole.levels))
    if level := whole.quantile:
        beyond = min(level, 1 - level) * len(regression.y)
        ample &= not any(term.prior.local for term in regression.terms)  # the pilot misses jumps
        ample &= beyond >= _BEYOND_EACH * (whole.terms + whole.linear / 10 + whole.levels / 3)
    if may_cut and ample and not regression.quadratic:
        sweep = "surrogate"
    return _filled(wanted, blocks=(), sweep=sweep, products=False)


def _repeats_rows(regression: Regression) -> bool:
    """Whether its latent form needs more rows than its loss, as with weights for some families."""
    return len(regression.latent_rows().y) != len(regression.likelihood_rows().y)


def _plan_ascent(regression: Regression, wanted: Plan) -> Plan:
    whole = Work.of(regression)
    crowded = whole.crossed and whole.cells <= _CELLS_A_LEVEL * (whole.levels + whole.crossed)
    if whole.dense - whole.linear > max(_WIDE if crowded else _FEW_IN_ASCENT, whole.linear):
        units = [(unit, Work.of(regression, unit)) for unit in units_of(regression)[0]]
        narrow, wide = (_merged(units, max(width, whole.linear)) for width in (_NARROW, _WIDE))
        wanted = _filled(wanted, blocks=narrow, joined=wide if wanted.blocks is None else ())
    wanted = _filled(wanted, blocks=(), joined=())
    # The passes over all rows take one joint Gaussian.
    return _filled(wanted, subsample=whole.cells >= _SUBSAMPLED_CELLS and not wanted.joined)


def _merged(units: list[tuple[list[Term], Work]], width: int) -> Blocks:
    """Blocks with about this many dense coefficients. The first has the largest groupings."""
    blocks: list[list[Term]] = []
    room, largest = 0, max(work.levels for _, work in units)
    for unit, work in sorted(units, key=lambda own: (own[1].levels < largest, own[1].levels)):
        smooth = sum(work.smooths)
        if blocks and smooth + work.levels <= room and work.levels <= _MOST_CROSSED:
            blocks[-1], room = blocks[-1] + unit, room - smooth - work.levels
        else:
            blocks, room = [*blocks, unit], width - smooth
    return _named(blocks) if blocks[1:] else ()


def _named(blocks: list[list[Term]]) -> Blocks:
    return tuple(tuple(term.name for term in block) for block in blocks)


def _terms(regression: Regression, names: tuple[str, ...]) -> list[Term]:
    return [term for term in regression.terms if term.name in names]
