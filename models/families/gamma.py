"""Positive amounts, with the mean mu = exp(eta) and the variance mu^2 / alpha."""

from typing import Any

from cosreg.models.likelihood.family import Family, Scale
from cosreg.models.likelihood.functions import exp, gammaln, log, log_gammainc, log_gammaincc
from cosreg.models.likelihood.supports import LOG, Positive


class Gamma(Family):
    name = "gamma"
    support = Positive(LOG)
    scale = Scale("alpha", (0.5, 0.01), "Shape alpha (large: little noise)", spread=-1)
    if_misshapen = (
        "The amounts do not have a gamma's shape, so centiles and chances are off, though the mean "
        'may stand. For those, try their log as the response, with family="shash".'
    )

    def logp(self, y: Any, p: Any) -> Any:
        alpha = p.scale
        normaliser = alpha * log(alpha * y) - log(y) - gammaln(alpha)
        return normaliser - alpha * (p.eta + y * exp(-p.eta))

    def log_tails(self, y: Any, p: Any) -> tuple[Any, Any]:
        standard = p.scale * y * exp(-p.eta)
        return log_gammainc(p.scale, standard), log_gammaincc(p.scale, standard)

    def scipy(self, stats: Any, p: Any) -> Any:
        return stats.gamma(p.scale, scale=LOG.inverse(p.eta) / p.scale)

    def pymc(self, pm: Any, p: Any) -> Any:
        return pm.Gamma, {"alpha": p.scale, "beta": p.scale * exp(-p.eta)}
