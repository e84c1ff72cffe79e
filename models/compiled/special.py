"""The compiled forms of the functions that densities are written in, under SciPy's names."""

import math

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.compiled import inline_kernel, kernel
from cosreg.models.compiled.elementary import exp, log, log1p, mills_ratio
from cosreg.models.compiled.primitives import plus

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_MOST_TERMS, _PRECISION = 100_000, 1e-14
sqrt, expm1, absolute, rint = math.sqrt, math.expm1, abs, np.rint


@inline_kernel
def sign(x: float) -> float:
    return math.copysign(1.0, x)


@inline_kernel
def sinh(x: float) -> float:
    grown = exp(x)
    return (grown - 1 / grown) / 2


@inline_kernel
def arcsinh(x: float) -> float:
    return math.copysign(log(abs(x) + math.sqrt(1 + x * x)), x)


@inline_kernel
def expit(x: float) -> float:
    return 1 / (1 + exp(-x))


@inline_kernel
def log_expit(x: float) -> float:
    return (x if x < 0 else 0.0) - log(1 + exp(-abs(x)))


@inline_kernel
def softplus(x: float) -> float:
    """log(1 + e^x), with all its digits where it is small."""
    return (x if x > 0 else 0.0) + log1p(exp(-abs(x)))


@inline_kernel
def log_ndtr(z: float) -> float:
    ratio, log_density = mills_ratio(abs(z)), -z * z / 2 - _LOG_ROOT_TWO_PI
    return log(ratio if z < 0 else 1 - ratio * exp(log_density)) + (log_density if z < 0 else 0.0)


@inline_kernel
def ndtr_ratio(z: float) -> float:
    """phi(z) / Phi(z)."""
    ratio, density = mills_ratio(abs(z)), exp(-z * z / 2 - _LOG_ROOT_TWO_PI)
    return (1.0 if z < 0 else density) / (ratio if z < 0 else 1 - ratio * density)


@inline_kernel
def digamma(x: float) -> float:
    """For x > 0: eight steps of psi(x) = psi(x + 1) - 1 / x, then the asymptotic series."""
    total = 0.0
    for k in range(8):
        total -= 1 / (x + k)
    s = 1 / (x + 8) ** 2
    series = s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    return total + log(x + 8) - 0.5 / (x + 8) - series


@inline_kernel
def _stirling_rest(x: float) -> tuple[float, float]:
    """Gamma(x) = (x + 8)^(x + 7.5) e^-x e^first / second, by eight steps and Stirling's series."""
    small, r = min(x, 1e30), 1 / (x + 8)
    pair, s = small * (small + 7), r * r
    tail = 1 / 1260 - s * (1 / 1680 - s * (1 / 1188 - s * 691 / 360360))
    series = r * (1 / 12 - s * (1 / 360 - s * tail))
    return series + _LOG_ROOT_TWO_PI - 8, pair * (pair + 6) * (pair + 10) * (pair + 12)


@inline_kernel
def gammaln(x: float) -> float:
    """For x > 0."""
    rest, steps = _stirling_rest(x)
    return (x + 7.5) * log(x + 8) - x + rest - log(steps)


@inline_kernel
def betaln(a: float, b: float) -> float:
    """The large terms of two of the gammas are taken together, as they would cancel."""
    small, large = min(a, b), max(a, b)
    (rest, steps), (rest_sum, steps_sum) = _stirling_rest(large), _stirling_rest(a + b)
    rise = (large + 7.5) * log1p(small / (large + 8)) + small * (log(a + b + 8) - 1)
    return gammaln(small) - rise + rest - rest_sum + log(steps_sum / steps)


@kernel
def log_wright(a: float, m: float) -> float:
    """log sum_j z^j / (j! Gamma(a j)) less (1 + a) m, where z = m (a m)^a.

    The terms form a bell near j = m. Where it is wide, every h-th of them stands for h.
    """
    sd, log_z = math.sqrt(m / (1 + a)), log(m) + a * log(a * m)
    step, top = max(np.floor(sd / 1.6), 1.0), (1 + a) * (m if m > 1 else 1 + log(m))
    first, total = max(np.floor(m - 6.5 * sd), 1.0), 0.0
    needed = (m + 6 * sd + 4 / (1 + a) - first) / step
    for k in range(4 + 4 * int(needed / 4 if needed < 60 else 15)):  # whole vectors
        j = first + k * step
        (one, steps), (other, more) = _stirling_rest(j + 1), _stirling_rest(a * j)
        power = (j + 8.5) * log(j + 9) + (a * j + 7.5) * log(a * j + 8) + one + other
        total = plus(total, exp(j * (log_z + 1 + a) + 1 - power - top) * steps * more)
    return log(total * step) + top - (1 + a) * m


@kernel
def fill_log_wright(a: Array, m: Array, found: Array) -> None:
    for i in range(len(found)):
        found[i] = log_wright(a[i], m[i])


@kernel
def log_betainc(a: float, b: float, x: float) -> float:
    """The nearer tail is x^a (1 - x)^b / (a B(a, b)) times a continued fraction (Lentz 1976)."""
    flipped = x > (a + 1) / (a + b + 2)
    front = a * math.log(x) + b * math.log1p(-x) - betaln(a, b)
    if flipped:
        a, b, x = b, a, 1 - x
    c, d = 1.0, 1 / (1 - (a + b) * x / (a + 1))
    fraction = d
    for m in range(1, _MOST_TERMS):
        for numerator in m * (b - m) / (a + 2 * m - 1), -(a + m) * (a + b + m) / (a + 2 * m + 1):
            term = numerator * x / (a + 2 * m)
            c, d = 1 + term / c, 1 / (1 + term * d)
            fraction *= c * d
        if not abs(c * d - 1) > _PRECISION:
            break
    tail = front + math.log(fraction / a)
    return math.log1p(-math.exp(tail)) if flipped else tail


@kernel
def log_stdtr(df: float, t: float) -> float:
    """The tail beyond |t| is I_x(df / 2, 1 / 2) / 2, with x = df / (df + t^2)."""
    tail = log_betainc(df / 2, 0.5, df / (df + t * t)) - math.log(2)
    return tail if t < 0 else math.log1p(-math.exp(tail))


@kernel
def _log_gamma_tail(a: float, x: float, upper: bool) -> float:
    """The nearer tail is x^a e^-x / Gamma(a) times a series or a continued fraction."""
    below = x < a + 1
    c, d = math.inf, 1 / (a if below else x + 1 - a)
    total = d
    for m in range(1, _MOST_TERMS):
        before = total
        if below:
            d *= x / (a + m)
            total += d
        else:
            term, base = m * (a - m), x + 1 - a + 2 * m
            c, d = base + term / c, 1 / (base + term * d)
            total *= c * d
        if not abs(total / before - 1) > _PRECISION:
            break
    tail = a * math.log(x) - x - math.lgamma(a) + math.log(total)
    return math.log1p(-math.exp(tail)) if below == upper else tail


@inline_kernel
def log_gammainc(a: float, x: float) -> float:
    return _log_gamma_tail(a, x, False)


@inline_kernel
def log_gammaincc(a: float, x: float) -> float:
    return _log_gamma_tail(a, x, True)
