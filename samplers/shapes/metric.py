"""Gauss-Newton: a quadratic in the parameters, from the surrogate in the coefficients."""

from dataclasses import replace

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.samplers.gaussian.quadratic import spread_draws
from cosreg.samplers.shapes.layout import ShapedLayout
from cosreg.samplers.target.problem import State
from cosreg.samplers.target.sums import Sums, full_gram

_STEP = 1e-7
_MOST_ERROR = 1.0  # the sd of the surrogate's error, if that is to steer the paths


def fit_metric(layout: ShapedLayout, sums: Sums, points: Array, draws: State) -> ShapedLayout:
    """With the metric for these parameters, and the surrogate if it is good at these draws."""
    scale, gram = float(np.median(draws.scale)), full_gram(sums)
    good = layout.cells.size == layout.cells.dense and len(layout.regression.varying) == 1
    if good:
        c = spread_draws(draws)
        quadratic = np.sum((c @ gram / 2 - sums.moment) * c, axis=1)
        losses = np.array([layout.loss(one, scale) for one in c])
        good = np.std(losses - quadratic * layout.factor(scale)) < _MOST_ERROR
    metric = linearise(layout, sums, points, scale)
    return replace(layout, metric=metric, gram=gram if good else np.zeros((0, 0)))


def fit_knees(layout: ShapedLayout, draws: State, states: list[State]) -> None:
    """Set each slope's knee to the sd of what it multiplies. The `states` keep their slopes."""
    for shape in layout.curves.shapes:
        if shape.slope:
            at = layout.curves.stored[shape.slope]
            change = np.clip(np.logaddexp(0, draws.coefficients[..., at]).std(), 1e-6, 1e3)
            shape.knee *= change
            for state in states:
                soft = np.logaddexp(0, state.coefficients[..., at]) / change
                state.coefficients[..., at] = soft + np.log(-np.expm1(-soft))


def linearise(layout: ShapedLayout, sums: Sums, points: Array, scale: float) -> Sums:
    """The quadratic with the mean, over `points`, of the gradient and of J'GJ, for J = dc/dp.

    The wall that keeps Z above zero counts as one more squared residual.
    """
    stored, dense, unit = layout.curves.stored, layout.cells.dense, 1 / layout.factor(scale)
    gram, cross, size = full_gram(sums), sums.gram[dense:], np.count_nonzero(stored < dense)
    steps = np.zeros(size)
    for shape in layout.curves.shapes:
        steps[shape.constant : shape.theta] = _STEP
        steps[shape.theta : shape.theta + shape.cosines] = _STEP * shape.spread
    bent, values = np.flatnonzero(steps), np.setdiff1d(np.arange(dense), stored)

    def outputs(at: Array) -> Array:
        c, energies, walls = layout.expand(at)
        return np.column_stack([c[:, values], energies, np.sqrt(2 * walls)])

    here = outputs(points)
    changes = [outputs(points + steps[j] * np.eye(1, len(stored), j)) - here for j in bent]
    derivatives = np.stack(changes, axis=-1) / steps[bent]
    jacobians, by_energy, by_wall = np.split(derivatives, [len(values), len(values) + 1], axis=1)

    mean = np.zeros((dense, size))
    mean[stored[:size], np.arange(size)] = steps == 0
    mean[np.ix_(values, bent)] = jacobians.mean(axis=0)
    spread, walls = jacobians - jacobians.mean(axis=0), by_wall.reshape(-1, len(bent))
    scatter = np.tensordot(spread, gram[np.ix_(values, values)] @ spread, ([0, 1], [0, 1]))
    curvature = mean.T @ gram @ mean
    curvature[np.ix_(bent, bent)] += (scatter + unit * walls.T @ walls) / len(points)

    c, centre = layout.expand(points)[0], points.mean(axis=0)
    slopes = c[:, :dense] @ gram + c[:, dense:] @ cross - sums.moment[:dense]
    gradient = mean.T @ slopes.mean(axis=0)
    gradient[bent] += np.einsum("iv,ivk->k", slopes[:, values], spread) / len(points)
    gradient[bent] += unit * by_energy.mean(axis=(0, 1))
    new_cross = cross @ mean
    moment = curvature @ centre[:size] + new_cross.T @ centre[size:] - gradient
    levels = sums.moment[dense:] - cross @ c[:, :dense].mean(axis=0) + new_cross @ centre[:size]
    return sums._replace(gram=np.vstack([curvature, new_cross]), moment=np.append(moment, levels))
