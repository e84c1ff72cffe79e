"""Counts: y ~ Poisson(exp(eta))."""

from typing import Any

from cosreg.models.likelihood.family import LARGEST_MEAN, Family
from cosreg.models.likelihood.functions import exp, gammaln, log, log_gammainc, log_gammaincc
from cosreg.models.likelihood.supports import LOG, Counts


class Poisson(Family):
    name = "poisson"
    support = Counts(LOG)
    if_overdispersed = 'Use family="negative_binomial".'

    def logp(self, y: Any, p: Any) -> Any:
        return y * p.eta - exp(p.eta) - gammaln(y + 1)

    def log_tails(self, y: Any, p: Any) -> tuple[Any, Any]:
        return log_gammaincc(y + 1, exp(p.eta)), log_gammainc(y + 1, exp(p.eta))

    def scipy(self, stats: Any, p: Any) -> Any:
        return stats.poisson(LOG.inverse(p.eta))

    def pymc(self, pm: Any, p: Any) -> Any:
        return pm.Poisson, {"mu": exp(pm.math.minimum(p.eta, log(LARGEST_MEAN)))}
