"""The block of group levels, which is integrated out at a cost that is linear in their number.

A level shares rows, and a prior, with one level of each earlier term in the block: its ancestors.
Eliminated from the last to the first, the block's precision A = U'DU therefore gains no entries:

    c'Ac = sum_l (c_l + sum_k upper_lk c_(ancestor k of l))^2 / variance_l

Vectors here hold the levels alone.
"""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array, Indices
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.samplers.kernels.loss import dot
from cosreg.samplers.kernels.problem import Hyperparameters, State
from cosreg.samplers.kernels.sums import ROUNDING, Sums


class LevelFactor(NamedTuple):
    ancestors: Indices
    phi: Array
    """By level and ancestor: the regression that gives the level's prior mean."""
    variance: Array
    upper: Array
    work: Array


def new_level_factor(count: int, ancestors: Indices) -> LevelFactor:
    phi, upper = np.zeros((2, count, ancestors.shape[1]))
    return LevelFactor(ancestors, phi, np.zeros(count), upper, np.zeros(count))


@inline_kernel
def weigh_ancestors(ancestors: Indices, weights: Array, level: int, values: Array) -> float:
    total = 0.0
    for k in range(ancestors.shape[1]):
        if ancestors[level, k] >= 0:
            total += weights[level, k] * values[ancestors[level, k]]
    return total


@inline_kernel
def innovation(f: LevelFactor, level: int, values: Array) -> float:
    """A level less its prior mean."""
    return float(values[level] - weigh_ancestors(f.ancestors, f.phi, level, values))


@kernel
def fill_phi(prior: Hyperparameters, state: State, f: LevelFactor) -> None:
    dense = prior.bounds[-1] - len(f.variance)
    for term in range(len(prior.phis)):
        for k in range(prior.phis[term]):
            for level in range(prior.bounds[term] - dense, prior.bounds[term + 1] - dense):
                f.phi[level, k] = state.smoothness[term, 1 + k]


@kernel
def factor_levels(sums: Sums, factor: float, sd: Array, extra: Array, f: LevelFactor) -> None:
    """A = factor X'WX + the prior's precision, with any `extra` on its diagonal."""
    ancestors, pivot, upper, depth = f.ancestors, f.variance, f.upper, f.ancestors.shape[1]
    for level in range(len(sd)):
        pivot[level] = factor * sums.diagonal[level] + (extra[level] if len(extra) else 0.0)
    if not depth:  # the same steps, in a loop that vectorises
        for level in range(len(sd)):
            prior = sd[level] * sd[level]
            pivot[level] = prior / (max(pivot[level], 0.0) * prior + 1)
        return
    for level in range(len(sd)):
        for k in range(depth):
            upper[level, k] = factor * sums.coupling[level, k]
    for level in range(len(sd) - 1, -1, -1):
        # With the data's pivot d and row b, and the prior's p and phi, the ancestors gain
        # (d p phi phi' + p (b phi' + phi b') - b b') / (d + p), in which a large p cancels nothing.
        d, p = max(pivot[level], 0.0), 1 / (sd[level] * sd[level])
        pivot[level] = variance = 1 / (d + p)
        for j in range(depth):
            a = ancestors[level, j]
            if a < 0:
                break
            b, phi = upper[level, j], f.phi[level, j]
            own, other = p * variance * (d * phi + b), variance * (p * phi - b)
            pivot[a] += own * phi + other * b
            for k in range(j + 1, depth):
                upper[a, k - j - 1] += own * f.phi[level, k] + other * upper[level, k]
            upper[level, j] = -other


@kernel
def eliminate(f: LevelFactor, values: Array) -> None:
    """Multiply by U'^-1."""
    for level in range(len(f.variance) - 1 if f.ancestors.shape[1] else -1, -1, -1):
        for k in range(f.ancestors.shape[1]):
            if f.ancestors[level, k] >= 0:
                values[f.ancestors[level, k]] -= f.upper[level, k] * values[level]


@kernel
def substitute(f: LevelFactor, values: Array) -> None:
    """Multiply by U^-1."""
    for level in range(len(f.variance) if f.ancestors.shape[1] else 0):
        values[level] -= weigh_ancestors(f.ancestors, f.upper, level, values)


@kernel
def fill_residual(sums: Sums, factor: float, coefficients: Array, residual: Array) -> None:
    """factor (m - C c): what the dense coefficients leave for the levels to explain."""
    dense = sums.gram.shape[1]
    for level in range(len(sums.diagonal)):
        row = dense + level
        residual[level] = factor * (sums.moment[row] - dot(sums.gram[row], coefficients))


@kernel
def whiten_levels(f: LevelFactor, residual: Array, values: Array, white: Array) -> None:
    """z = D^(1/2) (U c - D^-1 U'^-1 residual). `white` may be the residual itself."""
    for level in range(len(f.variance)):
        white[level] = residual[level]
    eliminate(f, white)
    for level in range(len(f.variance)):
        own = values[level] + weigh_ancestors(f.ancestors, f.upper, level, values)
        white[level] = (own - f.variance[level] * white[level]) / math.sqrt(f.variance[level])


@kernel
def colour_levels(f: LevelFactor, residual: Array, white: Array, values: Array) -> None:
    """The inverse of `whiten_levels`. `values` may be the residual itself."""
    for level in range(len(f.variance)):
        values[level] = residual[level]
    eliminate(f, values)
    for level in range(len(f.variance)):
        variance = f.variance[level]
        values[level] = variance * values[level] + math.sqrt(variance) * white[level]
    substitute(f, values)


@kernel
def level_evidence(f: LevelFactor, sd: Array, residual: Array) -> float:
    """r'A^-1 r / 2 - log det(A / the prior's precision) / 2."""
    for level in range(len(sd)):
        f.work[level] = residual[level]
    eliminate(f, f.work)
    total, product = 0.0, 1.0
    for level in range(len(sd)):
        total += f.variance[level] * f.work[level] ** 2
        product *= sd[level] * sd[level] / f.variance[level]
        if product > 1e150:
            total, product = total - math.log(product), 1.0
    return (total - math.log(product)) / 2


@kernel
def integrate_levels(
    sums: Sums, factor: float, f: LevelFactor, cross: Array, gram: Array, moment: Array
) -> None:
    """The system for the dense coefficients alone: G - C'A^-1 C and m - C'A^-1 m_levels.

    All sums are multiplied by `factor`. `cross` is room for U'^-1 C, if there are ancestors.
    """
    dense, depth, rows = len(moment), f.ancestors.shape[1], sums.gram[len(moment) :]
    for j in range(dense):
        moment[j] = factor * sums.moment[j]
        for k in range(j + 1):
            gram[j, k] = factor * sums.gram[j, k]
        gram[j, j] *= 1 + ROUNDING  # before the subtraction, which leaves the error as it is
    for level in range(len(f.variance)):
        f.work[level] = sums.moment[dense + level]
        for j in range(dense if depth else 0):
            cross[level, j] = rows[level, j]
    eliminate(f, f.work)
    for level in range(len(f.variance) - 1, -1, -1):
        own, weight = cross[level] if depth else rows[level], factor * factor * f.variance[level]
        for k in range(depth):
            a, upper = f.ancestors[level, k], f.upper[level, k]
            for j in range(dense if a >= 0 else 0):
                cross[a, j] -= upper * own[j]
        for j in range(dense):
            share = weight * own[j]
            if share != 0:
                moment[j] -= share * f.work[level]
                for k in range(np.uintp(j + 1)):
                    gram[j, k] -= share * own[k]


@kernel
def level_square(sums: Sums, values: Array) -> float:
    """c'X'WXc over the levels."""
    total = 0.0
    for level in range(len(sums.diagonal)):
        others = weigh_ancestors(sums.ancestors, sums.coupling, level, values)
        total += values[level] * (sums.diagonal[level] * values[level] + 2 * others)
    return total
