"""exp, log and Mills's ratio for kernels. Unlike the C library's, loops over these vectorise."""

import math

import numpy as np

from cosreg.models.compiled import inline_kernel

_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the lowest bits
_LOG_TWO_HIGH = math.ldexp(round(math.ldexp(math.log(2), 32)), -32)
_LOG_TWO_LOW = math.log(2) - _LOG_TWO_HIGH
_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(12, -1, -1)])
_LOG_SERIES = np.array([2 / k for k in range(19, 0, -2)])
_ONE, _ROOT_HALF, _TWO_TO_52 = np.array([1, 0.5**0.5, 2.0**52]).view(np.uint64)
_FRACTION, _SHIFT, _BIAS = np.array([2**52 - 1, 52, 1023], dtype=np.uint64)


@inline_kernel
def exp(x: float) -> float:
    """2^k e^r with |r| < 0.35. It stays within e^-708 and e^709."""
    x = -708.0 if x < -708 else 709.0 if x > 709 else x
    rounded = x * (1 / math.log(2)) + _ROUNDER
    k = rounded - _ROUNDER
    r, total = x - k * _LOG_TWO_HIGH - k * _LOG_TWO_LOW, 0.0
    for j in range(13):
        total = total * r + _EXP_SERIES[j]
    bits = (np.float64(rounded).view(np.uint64) + _BIAS) << _SHIFT
    return float(total * np.uint64(bits).view(np.float64))


@inline_kernel
def log(x: float) -> float:
    """k log 2 + 2 artanh((m - 1) / (m + 1)), for positive x = 2^k m. NaN if x is not finite."""
    bits = np.float64(x).view(np.uint64) + (_ONE - _ROOT_HALF)
    m = np.uint64((bits & _FRACTION) + _ROOT_HALF).view(np.float64)
    k = np.uint64((bits >> _SHIFT) | _TWO_TO_52).view(np.float64) - (2.0**52 + 1023)
    s, total = (m - 1) / (m + 1), 0.0
    for j in range(10):
        total = total * (s * s) + _LOG_SERIES[j]
    return float(k * math.log(2) + s * total + (x - x))


@inline_kernel
def log1p(x: float) -> float:
    """The rounding of 1 + x is divided out again (Goldberg 1991)."""
    rounded = (1 + x) - 1
    return log(1 + x) * (x / rounded) if rounded else x


def _mills_over_t(u: float) -> float:
    t = (u + 1) / 2
    a = fraction = 4 / t - 4
    if a < 3:
        return math.erfc(a / math.sqrt(2)) * math.sqrt(math.pi / 2) * math.exp(a * a / 2) / t
    for k in range(200, 0, -1):  # Laplace's continued fraction
        fraction = a + k / fraction
    return 1 / (fraction * t)


_MILLS_SERIES = np.polynomial.chebyshev.cheb2poly(
    np.polynomial.chebyshev.chebinterpolate(np.vectorize(_mills_over_t), 19)
)[::-1].copy()


@inline_kernel
def mills_ratio(a: float) -> float:
    """Phi(-a) / phi(a) for a >= 0, as t times a polynomial in t = 4 / (4 + a)."""
    t, total = 4 / (4 + a), 0.0
    for j in range(20):
        total = total * (2 * t - 1) + _MILLS_SERIES[j]
    return float(t * total)
