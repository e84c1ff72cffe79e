"""Ordered levels, such as ratings: logit P(y <= k) = cut_k - eta, for the ranks k = 1, 2, ...

The first cut is 0, so that eta has an intercept. Each later one adds the width of its level.
With `spread=`, the right side is divided by exp(spread). The widths then keep their total, which
sets the units of eta.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError, listing
from cosreg.models.columns.table import Column
from cosreg.models.data.design import Design
from cosreg.models.likelihood import ranks
from cosreg.models.likelihood.distributions import Tabulated
from cosreg.models.likelihood.family import Family, Levers, Parameters, Scale
from cosreg.models.likelihood.functions import exp, expit, log, log_expit
from cosreg.models.likelihood.supports import LOG, LOGIT, Ranks, Typical

_MOST_LEVELS = 30
_LINK = LOGIT._replace(meaning="log odds of a higher level")


class _Frozen(Tabulated):
    """`p` has each cut less eta."""

    def masses(self) -> Iterator[Any]:
        yield from (0 * self.p[0], expit(self.p[0]))
        yield from (expit(b) * expit(-a) * (1 - exp(a - b)) for a, b in pairwise(self.p))
        yield expit(-self.p[-1])


@dataclass(frozen=True)
class Ordinal(Family):
    levels: tuple[str, ...] = ("1", "2", "3", "4")
    log_widths: tuple[float, ...] = (0.0, 0.0)
    """Of the inner levels, in a model without predictors. Their priors are centred there."""

    name = "ordinal"
    scale = Scale("the latent noise's width", spread=1)
    kernels = ranks.loss, ranks.slopes
    if_misshapen = (
        "The odds are not proportional. Give spread= the terms whose effect differs between the "
        'cuts, or use family="multinomial".'
    )

    @property
    def support(self) -> Ranks:  # type: ignore[override]
        return Ranks(_LINK, self.levels)

    @property
    def uniform(self) -> dict[str, Typical]:  # type: ignore[override]
        return {f"level{k}": Typical(centre, 0.2) for k, centre in enumerate(self.log_widths, 2)}

    def _widths(self, at: Parameters) -> list[Any]:
        widths = [exp(at[name]) for name in self.uniform]
        if "spread" not in at:
            return widths
        factor = float(np.exp(self.log_widths).sum()) / sum(widths)
        return [factor * width for width in widths]

    def _cuts(self, at: Parameters) -> list[Any]:
        return list(accumulate(self._widths(at), initial=-at["eta"]))

    def _logits(self, at: Parameters) -> list[Any]:
        cuts = self._cuts(at)
        return [cut * exp(-at["spread"]) for cut in cuts] if "spread" in at else cuts

    def logp(self, y: Any, p: Any) -> Any:
        """With products in place of `where`, as a branch for each level is slow to compile."""
        low, width, inner = -p.eta, 0, (y > 1) * (y < len(self.levels))
        for k, own in enumerate(self._widths(vars(p)), 2):
            low, width = low + (y > k) * own, width + (y > k - 1) * (y < k + 1) * own
        if "spread" in vars(p):
            low, width = low / p.scale, width / p.scale
        below = (y < len(self.levels)) * log_expit(low + width)
        return below + (y > 1) * log_expit(-low) + log(1 - inner * exp(-width))

    def levers(self, y: Array, predictors: Array, covariance: Array) -> Levers | None:
        """A row sees only its two cuts. Eta moves both, and its level's width the upper one."""
        if not self.log_widths or len(predictors) > len(self.log_widths) + 1:
            return None
        level, logs = np.arange(2, len(self.levels))[:, None], predictors[1:, :1]
        widths = LOG.inverse(logs + np.diag(covariance[0])[1:, None] / 2)  # the same in all rows
        gearing = np.zeros((2, *predictors.shape))
        gearing[0, 0], gearing[0, 1:], gearing[1, 1:] = 1, (y > level) * -widths, y == level
        by_row = np.ascontiguousarray(gearing.transpose(2, 0, 1))
        drift = (LOG.inverse(logs) - widths)[:, 0] @ (y > level)
        own = np.clip(y - 1, 1, len(level)).astype(np.intp)
        return Levers(own, gearing, by_row @ covariance @ by_row.transpose(0, 2, 1), drift)

    def scipy(self, stats: Any, p: Any) -> Any:
        return _Frozen(self._logits(vars(p)))

    def pymc(self, pm: Any, p: Any) -> Any:
        """As OrderedLogistic builds it, but with no mass at 0."""
        return pm.Categorical, {"p": pm.math.stack(list(self.scipy(None, p).masses()), axis=-1)}

    def estimate(self, at: Parameters) -> Array:
        return np.asarray(1 + sum(expit(-cut) for cut in self._logits(at)))

    def label(self, response: str) -> str:
        return f"mean rank of {response}"

    def reported(self, draws: Mapping[str, Array]) -> dict[str, tuple[str, Array]]:
        labels = (f"cut[{a}|{b}]" for a, b in pairwise(self.levels))
        cuts = zip(labels, self._cuts(draws), strict=True)
        return dict(zip(["eta", *self.uniform], cuts, strict=True))

    def check_column(self, design: Design, frame: pd.DataFrame) -> None:
        column = design.column_of(design.formula.response)
        if any("Intercept" not in part.labels for part in (design, *design.further.values())):
            raise InputError("The cuts take the intercept's place, so leave 0 + and - 1 out.")
        if column.kind == "factor" and not column.ordered:
            raise InputError(
                f"The levels of {column.name!r} have no order: {listing(column.levels)}. Number "
                "them, or give them one with pandas.Categorical(values, levels, ordered=True). "
                'If they have none, use family="multinomial".'
            )
        if design.further and len(np.unique(design.evaluate(design.formula.response, frame))) < 3:
            raise InputError("Two levels cannot tell a spread from a shift, so leave spread out.")
        refuse_empty_levels(design, frame, "level", "so the cuts beside it cannot be told apart")

    def read_response(self, column: Column, values: Array, weights: Array) -> tuple[Family, Array]:
        levels, y = read_levels(self, column, values, _MOST_LEVELS)
        family = replace(self, levels=levels)
        widths = np.diff(family.support.cuts(y, weights))
        return replace(family, log_widths=tuple(np.log(widths).tolist())), y


def refuse_empty_levels(design: Design, frame: pd.DataFrame, word: str, harm: str) -> None:
    name = design.column_of(design.formula.response).name
    values = frame.get(name, pd.Series())
    if isinstance(values.dtype, pd.CategoricalDtype) and (
        empty := [level for level in values.cat.categories if not (values == level).any()]
    ):
        raise InputError(
            f"No row of {name!r} has the {word} {listing(empty)}, {harm}. Drop it with "
            ".cat.remove_unused_categories()."
        )


def read_levels(
    family: Family, column: Column, values: Array, most: int
) -> tuple[tuple[str, ...], Array]:
    """Their names, and each row's place among them from 1."""
    distinct, index = np.unique(values, return_inverse=True)
    if not 2 <= len(distinct) <= most:
        raise InputError(
            f"The {family.name} family takes from 2 to {most} levels, but {column.name!r} "
            f"has {len(distinct)}. Merge levels, or use a family for numbers."
        )
    return tuple(map(column.spell, distinct)), (index + 1).astype(float)
