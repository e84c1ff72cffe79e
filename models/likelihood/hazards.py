"""The Cox family's kernels, for the hazard exp(eta + sum_j theta_j sqrt(2) cos(pi j u)) in u.

The series is held constant in each of `STEPS` steps of u, the last of which has no end. The
constant has a bit for each step that keeps the value of the one before. The inputs
are eta and the thetas; then any marks; and last a row's start, low and high, in steps. It was at
risk from start to low. Its event came at low if high equals that, by high if that is later, and
was not seen if high is negative. With H(a, b) for the hazard's integral, the loss is

    H(start, low) - log hazard(low),  or  H(start, low) - log(1 - exp(-H(low, high))).
"""

import math

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.models.compiled.elementary import exp
from cosreg.models.compiled.primitives import plus, scratch

COSINES, STEPS = 8, 32
BASIS = np.sqrt(2) * np.cos(np.pi * np.outer((np.arange(STEPS) + 0.5) / STEPS, range(COSINES + 1)))
BASIS[:, 0] = 1  # for eta
_TILE = 512  # rows
_COSINE, _RATE, _TOTAL, _SIZE = STEPS, 2 * STEPS, 3 * STEPS, 4 * STEPS  # in a table


@kernel
def _tabulate(inputs: Array, scale: float, joined: float, j: int, table: Array) -> None:
    """By step: the log baseline; the j-th cosine; their rate; and its integral's intercept."""
    total, source = 0.0, 0
    for step in range(STEPS):
        source = source if (int(joined) >> step) % 2 else step
        if not j:
            table[step] = math.log(scale)
            for k in range(1, COSINES + 1):
                table[step] += BASIS[source, k] * inputs[k, 0]
        rate = BASIS[source, j] * math.exp(table[step]) / STEPS
        table[_COSINE + step], table[_RATE + step] = BASIS[source, j], rate
        table[_TOTAL + step], total = total - step * rate, total + rate


@inline_kernel
def _step(place: float) -> int:
    return np.uintp(min(place, STEPS - 1))  # type: ignore[return-value]


@inline_kernel
def _integral(table: Array, a: float, b: float) -> float:
    first, last, rates, totals = _step(a), _step(b), table[_RATE:], table[_TOTAL:]
    return float(totals[last] - totals[first] + b * rates[last] - a * rates[first])


@kernel
def loss(y: Array, inputs: Array, weight: Array, scale: float, joined: float) -> float:
    table, risk = scratch(_SIZE), scratch(_TILE)
    _tabulate(inputs, scale, joined, 0, table)
    total = 0.0
    for first in range(0, len(y), _TILE):
        count, eta, own = min(len(y) - first, _TILE), inputs[0][first:], weight[first:]
        start, low, high = inputs[-3][first:], inputs[-2][first:], inputs[-1][first:]
        for i in range(count):
            risk[i] = exp(eta[i])
        for i in range(count):
            found = risk[i] * _integral(table, start[i], low[i])
            found -= (high[i] == low[i]) * (eta[i] + table[_step(low[i])])
            if high[i] > low[i]:
                found -= math.log(-math.expm1(-risk[i] * _integral(table, low[i], high[i])))
            total = plus(total, own[i] * found)
    return total


@kernel
def slopes(
    y: Array, inputs: Array, weight: Array, scale: float, joined: float, found: Array
) -> float:
    table, risk, odds = scratch(_SIZE), scratch(_TILE), scratch(_TILE)
    for first in range(0, len(y), _TILE):
        count, eta, own = min(len(y) - first, _TILE), inputs[0][first:], weight[first:]
        start, low, high = inputs[-3][first:], inputs[-2][first:], inputs[-1][first:]
        for i in range(count):
            risk[i] = exp(eta[i])
        for j in range(COSINES + 1):
            _tabulate(inputs, scale, joined, j, table)
            out = found[j][first:]
            for i in range(count):
                slope = risk[i] * _integral(table, start[i], low[i])
                slope -= (high[i] == low[i]) * table[_COSINE:][_step(low[i])]
                if high[i] > low[i]:
                    within = risk[i] * _integral(table, low[i], high[i])
                    odds[i] = odds[i] if j else 1 / math.expm1(within)
                    slope -= odds[i] * within
                out[i] = own[i] * slope
    return 0.0
