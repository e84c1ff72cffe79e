"""The functions in which a density is written. They are named as in NumPy and SciPy.

Each gives its compiled form, its forms for arrays and for tensors, and its partial derivatives in
terms of the result r. To add one, put its kernel in `compiled/special.py` and its line here.
"""

import math
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from cosreg.models.compiled.special import fill_log_wright
from cosreg.models.likelihood.symbols import Function

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def _lazy(module: str, name: str) -> Callable[..., Any]:
    """SciPy and PyTensor are slow to import, and a fit may need neither."""
    return lambda *arguments: getattr(import_module(module), name)(*arguments)


def _function(
    name: str,
    partials: Callable[..., Any],
    on_arrays: Callable[..., Any] | None = None,
    on_tensors: Callable[..., Any] | None = None,
) -> Function:
    code = f"{name}({', '.join(['{}'] * (partials.__code__.co_argcount - 1))})"
    on_arrays = on_arrays or getattr(np, name, None) or _lazy("scipy.special", name)
    return Function(code, partials, on_arrays, on_tensors or _lazy("pytensor.tensor", name))


def _log_of(name: str, partials: Callable[..., Any]) -> Function:
    """Only the compiled form keeps its digits where the function itself underflows."""

    def on_arrays(*arguments: Any) -> Any:
        with np.errstate(divide="ignore"):
            return np.log(_lazy("scipy.special", name)(*arguments))

    on_tensors = _lazy("pytensor.tensor", name)
    return _function(f"log_{name}", partials, on_arrays, lambda *given: log(on_tensors(*given)))


def _pymc_log_cdf(distribution: str, x: Any, *parameters: Any) -> Any:
    import pymc as pm

    return pm.logcdf(getattr(pm, distribution).dist(*parameters), x)


def _wright_on_arrays(*arguments: Any) -> Any:
    a, m = (np.array(each, float, order="C") for each in np.broadcast_arrays(*arguments))
    found = np.empty_like(a)
    fill_log_wright(a.ravel(), m.ravel(), found.ravel())
    return found


def _wright_on_tensors(a: Any, m: Any) -> Any:
    import pytensor.tensor as pt
    from pytensor.gradient import disconnected_grad

    a, m = (pt.as_tensor(each)[..., None] for each in (a, m))
    sd = disconnected_grad(sqrt(m / (1 + a)))
    step = pt.maximum(pt.floor(sd / 1.6), 1)
    j = pt.maximum(pt.floor(disconnected_grad(m) - 6.5 * sd), 1) + step * np.arange(40)
    terms = j * (log(m) + a * log(a * m)) - gammaln(j + 1) - gammaln(a * j)
    top = disconnected_grad(terms.max(axis=-1, keepdims=True))
    return (log(exp(terms - top).sum(axis=-1, keepdims=True) * step) + top - (1 + a) * m)[..., 0]


where = Function("({1} if {0} else {2})", list, np.where, _lazy("pytensor.tensor", "where"))
sign = _function("sign", lambda r, x: [0])
rint = _function("rint", lambda r, x: [0], None, lambda x: x.round().astype("int64"))
absolute = _function("absolute", lambda r, x: [sign(x)], abs, abs)
sqrt = _function("sqrt", lambda r, x: [0.5 / r])
exp = _function("exp", lambda r, x: [r])
log = _function("log", lambda r, x: [1 / x])
log1p = _function("log1p", lambda r, x: [1 / (1 + x)])
expm1 = _function("expm1", lambda r, x: [r + 1])
sinh = _function("sinh", lambda r, x: [sqrt(1 + r * r)])
arcsinh = _function("arcsinh", lambda r, x: [1 / sqrt(1 + x * x)])
expit = _function("expit", lambda r, x: [r * (1 - r)])
softplus = _function("softplus", lambda r, x: [expit(x)], lambda x: np.logaddexp(0, x))
log_expit = _function("log_expit", lambda r, x: [expit(-x)], None, lambda x: -softplus(-x))
digamma = _function("digamma", lambda r, x: [None])
gammaln = _function("gammaln", lambda r, x: [digamma(x)])
betaln = _function(
    "betaln",
    lambda r, a, b: [digamma(a) - digamma(a + b), digamma(b) - digamma(a + b)],
    on_tensors=lambda a, b: gammaln(a) + gammaln(b) - gammaln(a + b),
)
log_wright = _function(
    "log_wright", lambda r, a, m: [None, None], _wright_on_arrays, _wright_on_tensors
)

# Logs of distribution functions.
_ndtr_ratio = _function("ndtr_ratio", lambda r, z: [-r * (z + r)])
log_ndtr = _function(
    "log_ndtr", lambda r, z: [_ndtr_ratio(z)], on_tensors=lambda z: _pymc_log_cdf("Normal", z)
)
log_stdtr = _function(
    "log_stdtr",
    lambda r, df, t: [None, exp(log_t_density(df, t * t) - r)],
    lambda df, t: import_module("scipy.stats").t.logcdf(t, df),
    lambda df, t: _pymc_log_cdf("StudentT", t, np.float64(df)),
)
log_gammainc = _log_of("gammainc", lambda r, a, x: [None, exp(_log_gamma_density(a, x) - r)])
log_gammaincc = _log_of("gammaincc", lambda r, a, x: [None, -exp(_log_gamma_density(a, x) - r)])
log_betainc = _log_of(
    "betainc",
    lambda r, a, b, x: [None, None, exp((a - 1) * log(x) + (b - 1) * log1p(-x) - betaln(a, b) - r)],
)


def log1mexp(x: Any) -> Any:
    """log(1 - e^x), for x < 0: one tail's log from the other's."""
    return log(absolute(expm1(x)) + 1e-300)  # finite, even if rounding leaves x at or above 0


def log_t_density(df: Any, square: Any) -> Any:
    """Of Student's t, at the value with this square."""
    return -betaln(0.5, df / 2) - log(df) / 2 - (df + 1) / 2 * log(1 + square * (1 / df))


def _log_gamma_density(a: Any, x: Any) -> Any:
    return (a - 1) * log(x) - x - gammaln(a)
