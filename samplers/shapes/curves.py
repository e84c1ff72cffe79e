"""The map from a shape's parameters to its values at its points, and the pull-back of a gradient.

The parameters are theta and up to six unbounded scalars w: theta0 = |spread w|, then (slope /
sd)^power = knee log(1 + e^w), then omega's share of the range, Phi(w), then lean = sd w, then each
log psi's share of its range, Phi(w). The power, 2 for an S and otherwise 1, keeps the curve about
linear in w. Each w is taken to be standard normal, and the extra energy makes up the difference
from its true prior.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.models.compiled.elementary import exp
from cosreg.models.compiled.primitives import dot

_ROOT_HALF, _DENSITY = math.sqrt(0.5), 1 / math.sqrt(2 * math.pi)

SHAPE = np.dtype(
    # Positions in p, or 0 for a scalar that it lacks; then in c.
    [(name, np.intp) for name in ("constant", "slope", "omega", "lean", "before", "after")]
    + [(name, np.intp) for name in ("theta", "values", "line")]
    + [(name, np.intp) for name in ("cosines", "points", "nodes")]  # how many
    + [(name, float) for name in ("spread", "edge", "slope_sd", "power", "knee", "sign")]
    + [(name, float) for name in ("lean_sd", "least_log_psi", "log_psi_span")]
    + [(name, float) for name in ("wall", "by_lowest", "mean_slope", "fall")]  # from `fill_values`
)


class Curves(NamedTuple):
    """All fields but the first are by shape, and padded with zeros."""

    stored: Indices
    """Where each parameter is kept among the coefficients."""
    shapes: Any
    """Records of the type `SHAPE`."""
    at_points: Array
    at_nodes: Array
    """By cosine, then by point or node."""
    shares: Array
    areas: Array
    """By point: its share of the range, and the trapezoid rule's weight."""
    work: Array
    """By point or node: Z, h, the weights of the soft minimum, the gradient in Z, the share
    past omega, and h's slope in that."""


@inline_kernel
def _softplus(w: float) -> float:
    return max(w, 0.0) + math.log1p(math.exp(-min(abs(w), 600.0)))


@inline_kernel
def _cdf(w: float) -> float:
    return math.erfc(-_ROOT_HALF * w) / 2


@inline_kernel
def _density(w: float) -> float:
    return _DENSITY * math.exp(-w * w / 2)


@inline_kernel
def _sum_series(cosines: Array, theta: Array, total: Array) -> None:
    for k in range(len(total)):
        total[k] = 0.0
    for j in range(len(theta)):
        value, row = theta[j], cosines[j]
        if value:
            for k in range(len(total)):
                total[k] += value * row[k]


@inline_kernel
def _constant_energy(shape: Any, w: float, series: Array, weights: Array) -> float:
    """e^2 / (2 spread^2) - log Phi(e / edge), where e is spread w plus the series' soft minimum."""
    least, total, edge = math.inf, 0.0, shape.edge
    for k in range(len(series)):
        least = min(least, series[k])
    for k in range(len(series)):
        weights[k] = exp(max((least - series[k]) / edge, -60.0))
    for k in range(len(series)):
        total += weights[k]
    for k in range(len(series)):
        weights[k] *= 1 / total
    lowest = shape.spread * w + least - edge * math.log(total / len(series))
    t = lowest / edge
    if t > -30:
        mass = _cdf(t)
        shape.wall, ratio = -math.log(mass), _density(t) / mass
    else:  # Mills's ratio
        ratio = -t - 1 / t + 2 / t**3
        shape.wall = t * t / 2 + math.log(ratio / _DENSITY)
    shape.by_lowest = lowest / shape.spread**2 - ratio / edge
    return float(shape.wall + ((lowest / shape.spread) ** 2 - w * w) / 2)


@inline_kernel
def _fill_turn(shape: Any, p: Array, shares: Array, h: Array, past: Array, h_slope: Array) -> None:
    psi_before = math.exp(shape.least_log_psi + shape.log_psi_span * _cdf(p[shape.before]))
    psi_after = math.exp(shape.least_log_psi + shape.log_psi_span * _cdf(p[shape.after]))
    omega = _cdf(p[shape.omega])
    root = math.exp(min(max(shape.lean_sd * p[shape.lean] / 2, -60), 60))
    before, after = shape.sign * (1 + 1 / root) ** 2 / 4, shape.sign * (1 + root) ** 2 / 4
    for k in range(len(shares)):
        past[k] = shares[k] - omega
        side = before if past[k] < 0 else after
        psi = psi_before if past[k] < 0 else psi_after
        tanh = 1 - 2 / (1 + exp(min(max(psi * past[k], -60.0), 60.0)))
        h[k], h_slope[k] = side * tanh, side * (1 - tanh * tanh) * psi / 2


@kernel
def fill_values(curves: Curves, p: Array, c: Array) -> float:
    """Fill c as `Shaped.coefficients` would, and give the extra energy."""
    for j in range(len(p)):
        c[curves.stored[j]] = p[j]
    energy = 0.0
    for index in range(len(curves.shapes)):
        shape, work = curves.shapes[index], curves.work[index]
        z, h, theta = work[0], work[1], p[shape.theta : shape.theta + shape.cosines]
        values, constant = c[shape.values : shape.line], abs(shape.spread * p[shape.constant])
        for j in range(curves.stored[shape.constant], shape.values):
            c[j] = 0.0  # the passes over the rows skip these
        _sum_series(curves.at_nodes[index], theta, z[: shape.nodes])
        energy += _constant_energy(shape, p[shape.constant], z[: shape.nodes], work[2])
        if shape.omega:  # otherwise the points are the nodes, and h stays 1
            _sum_series(curves.at_points[index], theta, z[: shape.points])
            _fill_turn(shape, p, curves.shares[index, : shape.points], h, work[4], work[5])
        for k in range(len(values)):
            z[k] += constant
            values[k] = z[k] * z[k] * h[k]
        if shape.slope:
            w, soft = p[shape.slope], _softplus(p[shape.slope])
            relative = (shape.knee * soft) ** (1 / shape.power)
            energy += (relative**2 - w * w) / 2 + (1 - 1 / shape.power) * math.log(soft) + soft - w
            shape.mean_slope = shape.slope_sd * relative
            shape.fall = -dot(values, curves.areas[index])
            c[shape.line] = (shape.fall + math.hypot(shape.fall, 2 * shape.mean_slope)) / 2
    return energy


@kernel
def fill_gradient(curves: Curves, p: Array, slopes: Array, gradient: Array) -> float:
    """In p, of the extra energy plus a loss with these `slopes` in c. A zero theta is skipped."""
    for j in range(len(p)):
        gradient[j] = slopes[curves.stored[j]]
    for index in range(len(curves.shapes)):
        shape, work = curves.shapes[index], curves.work[index]
        z, h, weights, by_z = work[0], work[1], work[2, : shape.nodes], work[3, : shape.points]
        past, h_slope = work[4], work[5]
        by_values, areas = slopes[shape.values :], curves.areas[index]
        by_fall = by_constant = by_past = by_sides = by_both = by_before = by_after = 0.0
        if shape.slope:
            w, root = p[shape.slope], math.hypot(shape.fall, 2 * shape.mean_slope)
            by_fall, rise = slopes[shape.line] * (1 + shape.fall / root) / 2, 1 / (1 + math.exp(-w))
            by_log = shape.mean_slope**2 * (2 * slopes[shape.line] / root + shape.slope_sd**-2)
            by_soft = (1 + (by_log - 1) / shape.power) / _softplus(w) + 1
            gradient[shape.slope] = by_soft * rise - 1 - w
        for k in range(len(by_z)):
            pull = (by_values[k] - by_fall * areas[k]) * z[k]
            by_z[k] = 2 * pull * h[k]
            by_constant += by_z[k]
            by_past += pull * z[k] * h_slope[k]
            by_sides += pull * z[k] * abs(h[k])
            by_both += pull * z[k] * h[k]
            by_before += pull * z[k] * h_slope[k] * min(past[k], 0.0)
            by_after += pull * z[k] * h_slope[k] * max(past[k], 0.0)
        if shape.omega:
            gradient[shape.omega] = -by_past * _density(p[shape.omega])
        if shape.lean:
            b = math.tanh(shape.lean_sd * p[shape.lean] / 4)
            gradient[shape.lean] = (shape.sign * by_sides + b * by_both) * shape.lean_sd / 2
            gradient[shape.before] = by_before * shape.log_psi_span * _density(p[shape.before])
            gradient[shape.after] = by_after * shape.log_psi_span * _density(p[shape.after])
        w = p[shape.constant]
        gradient[shape.constant] = shape.spread * (np.sign(w) * by_constant + shape.by_lowest) - w
        for j in range(shape.cosines):
            if p[shape.theta + j]:
                by_wall = shape.by_lowest * dot(weights, curves.at_nodes[index, j])
                gradient[shape.theta + j] = dot(by_z, curves.at_points[index, j]) + by_wall
    return 0.0


@kernel
def fill_each(curves: Curves, points: Array, c: Array, energies: Array, walls: Array) -> None:
    """`fill_values` for each row of `points`, with each shape's -log Phi in `walls`."""
    for i in range(len(points)):
        energies[i] = fill_values(curves, points[i], c[i])
        for index in range(len(curves.shapes)):
            walls[i, index] = curves.shapes[index].wall
