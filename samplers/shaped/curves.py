"""From the parameters p to the coefficients c in which the predictor is linear, and back.

A shape's parameters are theta and up to three unbounded scalars w: theta0 = |spread w|, then
(slope / sd)^q = k log(1 + e^w), then omega's share of the range, Phi(w). Other parameters are
coefficients. The power q, 2 for an S and otherwise 1, keeps the curve about linear in w.
"""

import math
from typing import NamedTuple

from cosreg.models.arrays import Array, Indices
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.models.compiled.elementary import exp
from cosreg.models.terms.turning import PSI
from cosreg.samplers.kernels.loss import dot

_ROOT_HALF, _DENSITY = math.sqrt(0.5), 1 / math.sqrt(2 * math.pi)
_Z, _H, _WEIGHT, _PULL, _NUMBERS = range(5)
_LOWEST, _WALL, _WALL_SLOPE, _SLOPE, _FALL, _OMEGA = range(6)


class Curves(NamedTuple):
    """All fields but the first two are by shaped term, and padded with zeros."""

    stored: Indices
    """Where each parameter is kept among the coefficients."""
    plain: Array
    """1 for a parameter that is a coefficient, and otherwise 0."""
    places: Indices
    """In p: theta0, the slope and omega (or -1), and theta. In c: the values."""
    sizes: Indices
    """Of theta, the points and the nodes."""
    priors: Array
    knee: Array
    """k, which tuning sets to the posterior sd of what it multiplies."""
    at_points: Array
    at_nodes: Array
    """By cosine, then by point or node."""
    growth: Array
    areas: Array
    """By point: exp(psi share), and the trapezoid rule's weight."""


@inline_kernel
def _softplus(w: float) -> float:
    return max(w, 0.0) + math.log1p(math.exp(-min(abs(w), 600.0)))


@inline_kernel
def _series(cosines: Array, theta: Array, constant: float, total: Array) -> None:
    for k in range(len(total)):
        total[k] = constant
    for j in range(len(theta)):
        value, row = theta[j], cosines[j]
        for k in range(len(total) if value else 0):
            total[k] += value * row[k]


@kernel
def expand(curves: Curves, p: Array, c: Array, work: Array) -> float:
    """Fill c, and give minus the log prior of the scalars. `work` keeps what `contract` needs.

    theta0's is e^2 / (2 spread^2) - log Phi(e / edge), for e = spread w less the soft maximum.
    """
    for j in range(len(p)):
        c[curves.stored[j]] = curves.plain[j] * p[j]
    energy = 0.0
    for term in range(len(curves.places)):
        place, size, prior = curves.places[term], curves.sizes[term], curves.priors[term]
        theta, values = p[place[3] : place[3] + size[0]], c[place[4] : place[4] + size[1]]
        z, h, numbers = work[term, _Z, : size[1]], work[term, _H], work[term, _NUMBERS]
        weight, constant, edge = work[term, _WEIGHT, : size[2]], prior[0] * p[place[0]], prior[1]
        _series(curves.at_nodes[term], theta, 0.0, weight)
        least, total = math.inf, 0.0
        for k in range(len(weight)):
            least = min(least, weight[k])
        if place[2] < 0:  # the points are the nodes
            for k in range(len(z)):
                z[k], h[k] = abs(constant) + weight[k], 1.0
        else:
            _series(curves.at_points[term], theta, abs(constant), z)
            numbers[_OMEGA] = p[place[2]]
            energy += p[place[2]] ** 2 / 2
            shrink = math.exp(-PSI * math.erfc(-_ROOT_HALF * p[place[2]]) / 2)
            sign, growth = 1.0 if place[1] < 0 else -1.0, curves.growth[term]
            for k in range(len(z)):
                h[k] = sign * (1 - 2 / (1 + growth[k] * shrink))
        for k in range(len(z)):
            values[k] = z[k] * z[k] * h[k]
        if place[1] >= 0:
            w, power = p[place[1]], 1.0 if place[2] < 0 else 0.5
            soft = _softplus(w)
            slope = numbers[_SLOPE] = prior[2] * (curves.knee[term] * soft) ** power
            energy += (slope / prior[2]) ** 2 / 2 + (1 - power) * math.log(soft) + soft - w
            fall = numbers[_FALL] = -dot(values, curves.areas[term])
            c[place[4] + size[1]] = (fall + math.sqrt(fall * fall + 4 * slope * slope)) / 2

        for k in range(len(weight)):
            weight[k] = exp(max((least - weight[k]) / edge, -60.0))
        for k in range(len(weight)):
            total += weight[k]
        for k in range(len(weight)):
            weight[k] *= 1 / total
        lowest = numbers[_LOWEST] = constant + least - edge * math.log(total / len(weight))
        t = lowest / edge
        if t > -30:
            mass = math.erfc(-_ROOT_HALF * t) / 2
            wall, ratio = -math.log(mass), _DENSITY * math.exp(-t * t / 2) / mass
        else:  # Mills's ratio
            ratio = -t - 1 / t + 2 / t**3
            wall = t * t / 2 + math.log(ratio / _DENSITY)
        numbers[_WALL], numbers[_WALL_SLOPE] = wall, -ratio / edge
        energy += wall + (lowest / prior[0]) ** 2 / 2
    return energy


@kernel
def contract(curves: Curves, p: Array, slopes: Array, work: Array, gradient: Array) -> None:
    """The gradient in p of `expand`'s result plus a loss with these `slopes` in c.

    That of a theta which is zero is left out.
    """
    for j in range(len(p)):
        gradient[j] = curves.plain[j] * slopes[curves.stored[j]]
    for term in range(len(curves.places)):
        place, size, prior = curves.places[term], curves.sizes[term], curves.priors[term]
        z, h, numbers = work[term, _Z], work[term, _H], work[term, _NUMBERS]
        pull, weight = work[term, _PULL, : size[1]], work[term, _WEIGHT, : size[2]]
        own, areas = slopes[place[4] :], curves.areas[term]
        by_fall = by_constant = by_omega = 0.0
        if place[1] >= 0:
            slope, fall = numbers[_SLOPE], numbers[_FALL]
            root = math.sqrt(fall * fall + 4 * slope * slope)
            by_fall = own[size[1]] * (1 + fall / root) / 2
            w, power = p[place[1]], 1.0 if place[2] < 0 else 0.5
            by_log = slope**2 * (2 * own[size[1]] / root + prior[2] ** -2)
            rise = 1 / (1 + math.exp(-w))
            gradient[place[1]] = (power * by_log + 1 - power) * rise / _softplus(w) + rise - 1
        for k in range(len(pull)):
            by_value = (own[k] - by_fall * areas[k]) * z[k]
            pull[k] = 2 * by_value * h[k]
            by_constant += pull[k]
            by_omega += by_value * z[k] * (1 - h[k] * h[k])
        if place[2] >= 0:
            w, sign = numbers[_OMEGA], 1.0 if place[1] < 0 else -1.0
            gradient[place[2]] = w - sign * by_omega * PSI / 2 * _DENSITY * math.exp(-w * w / 2)
        by_lowest = numbers[_WALL_SLOPE] + numbers[_LOWEST] / prior[0] ** 2
        gradient[place[0]] = prior[0] * (math.copysign(1.0, p[place[0]]) * by_constant + by_lowest)
        for j in range(size[0]):
            if p[place[3] + j]:
                gradient[place[3] + j] = dot(pull, curves.at_points[term, j])
                gradient[place[3] + j] += by_lowest * dot(weight, curves.at_nodes[term, j])


@kernel
def expand_each(curves: Curves, points: Array, work: Array, c: Array, extras: Array) -> None:
    """For each row of `points`. Its `extras` are `expand`'s result, then each -log Phi."""
    for i in range(len(points)):
        extras[i, 0] = expand(curves, points[i], c[i], work)
        for term in range(len(work)):
            extras[i, 1 + term] = work[term, _NUMBERS, _WALL]
