"""Answers from several imputed tables, as one."""
# ruff: noqa: SLF001

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from cosreg.models.basics.errors import InputError, warn
from cosreg.questions.estimates import Estimates

_MOST_MISSED = 0.1  # of a variance, for want of tables


def pool(estimates: Iterable[Estimates]) -> Estimates:
    """One `Estimates` from the answers to one question, by fits to several imputed tables.

    The posterior is the mixture of theirs, in which each table counts alike. So the intervals
    include the doubt about the missing values, if those were drawn at random.
    """
    each = list(estimates) if isinstance(estimates, Iterable) else [estimates]
    if len(each) < 2 or not all(isinstance(own, Estimates) for own in each):
        raise InputError(
            "pool takes a list with an answer for each of two or more imputed tables, from "
            "average, contrast or slope."
        )
    first = each[0]
    for number, own in enumerate(each[1:], 2):
        if own._heading != first._heading or not own._index.equals(first._index):
            raise InputError(
                f"Answer {number} is to another question than the first, or has other rows. Ask "
                "each fit alike, and give contrast its values, which otherwise follow the table."
            )
    count = min(own._values.shape[1] for own in each)
    draws = np.array([own._coupled[:, :count] for own in each])
    between = draws.mean(axis=2).var(axis=0, ddof=1)
    # Rubin's rule has 1 + 1 / m of this variance, and the mixture 1 - 1 / m.
    missed = np.mean(2 * between / len(each) / (draws.var(axis=(0, 2)) + 1e-300))
    if missed > _MOST_MISSED:
        wanted = 5 * int(np.ceil(len(each) * missed / _MOST_MISSED / 4))
        warn(
            f"The {len(each)} tables differ too much for their number, so the intervals are about "
            f"{1 - (1 + missed) ** -0.5:.0%} too narrow. Impute {wanted} tables or more."
        )
    chains = len(each) * (first._chains if count == first._values.shape[1] else 1)
    return replace(first, _values=np.hstack(list(draws)), _chains=chains, _correlation=None)
