"""Gauss-Newton: a quadratic in the parameters, from the surrogate in the coefficients."""

import numpy as np

from cosreg.models.arrays import Array
from cosreg.samplers.kernels.sums import Sums
from cosreg.samplers.shaped.layout import ShapedLayout

_STEP = 1e-7


def full_gram(sums: Sums) -> Array:
    """The dense block, with both of its triangles."""
    lower = np.tril(sums.gram[: sums.gram.shape[1]])
    return np.asarray(lower + np.tril(lower, -1).T)


def linearise(layout: ShapedLayout, sums: Sums, points: Array, scale: float) -> Sums:
    """The quadratic with the mean, over `points`, of the gradient and of J'GJ, for J = dc/dp.

    The wall that keeps Z above zero counts as one more squared residual.
    """
    curves, dense = layout.curves, layout.cells.dense
    size, unit = len(curves.stored) - (layout.cells.size - dense), scale if layout.scaled else 1.0
    gram, cross, bent = full_gram(sums), sums.gram[dense:], np.flatnonzero(curves.plain == 0)
    c, extras = layout.expand(points)
    values = np.setdiff1d(np.arange(dense), curves.stored)
    steps = np.full(len(curves.stored), _STEP)
    for place, sizes, priors in zip(curves.places, curves.sizes, curves.priors, strict=True):
        steps[place[3] : place[3] + sizes[0]] *= priors[0]
    jacobians = np.empty((len(points), len(values), len(bent)))
    rises = np.empty((len(points), extras.shape[1], len(bent)))
    for k, j in enumerate(bent):
        moved = points.copy()
        moved[:, j] += steps[j]
        new, new_extras = layout.expand(moved)
        jacobians[..., k] = (new[:, values] - c[:, values]) / steps[j]
        rises[:, 0, k] = (new_extras[:, 0] - extras[:, 0]) / steps[j]
        rises[:, 1:, k] = (np.sqrt(2 * new_extras[:, 1:]) - np.sqrt(2 * extras[:, 1:])) / steps[j]

    mean = np.zeros((dense, size))
    mean[curves.stored[:size], np.arange(size)] = curves.plain[:size]
    mean[np.ix_(values, bent)] = jacobians.mean(axis=0)
    spread, walls = jacobians - jacobians.mean(axis=0), rises[:, 1:].reshape(-1, len(bent))
    scatter = np.tensordot(spread, gram[np.ix_(values, values)] @ spread, ([0, 1], [0, 1]))
    curvature = mean.T @ gram @ mean
    curvature[np.ix_(bent, bent)] += (scatter + unit * walls.T @ walls) / len(points)

    centre = points.mean(axis=0)
    slopes = c[:, :dense] @ gram + c[:, dense:] @ cross - sums.moment[:dense]
    gradient = mean.T @ slopes.mean(axis=0)
    gradient[bent] += np.einsum("iv,ivk->k", slopes[:, values], spread) / len(points)
    gradient[bent] += unit * rises[:, 0].mean(axis=0)
    scalars = slice(layout.prior.bounds[0], layout.parameter_prior.bounds[0])
    gradient[scalars] -= unit * centre[scalars]  # their stand-in prior is not to count twice
    new_cross = cross @ mean
    moment = curvature @ centre[:size] + new_cross.T @ centre[size:] - gradient
    levels = sums.moment[dense:] - cross @ c[:, :dense].mean(axis=0) + new_cross @ centre[:size]
    return sums._replace(gram=np.vstack([curvature, new_cross]), moment=np.append(moment, levels))
