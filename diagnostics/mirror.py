"""Folding away the sign of each shape's series, which the evidence would otherwise miscount."""

from typing import Any

import numpy as np

from cosreg.models.arrays import Draws
from cosreg.models.regression import Regression
from cosreg.models.terms.shaped import Shaped


def fold_signs(graph: Any, regression: Regression, draws: Draws) -> Draws:
    """Restrict `graph` to one of each pair of mirror images, at twice the density, and reflect
    the draws into it. The integral stays the same, whichever images the chains have visited.
    """
    import pymc as pm
    import pytensor.tensor as pt

    draws = dict(draws)
    for term in regression.terms:
        if isinstance(term, Shaped):
            constant, series = term.signed_names
            values = np.concatenate([draws[constant][..., None], draws[series]], axis=-1)
            flat = values.reshape(-1, values.shape[-1])
            axis = np.linalg.eigh(flat.T @ flat)[1][:, -1]  # the line through the two images
            sign = np.sign(values @ axis)
            draws[constant], draws[series] = sign * draws[constant], sign[..., None] * draws[series]
            side = axis[0] * graph[constant] + pt.dot(axis[1:], graph[series])
            pm.Potential(f"half_{term.name}", pt.switch(side > 0, np.log(2), -np.inf), model=graph)
    return draws
