"""Durations: P(y > t) = exp(-(t / exp(eta))^shape)."""

from typing import Any

from cosreg.models.basics.arrays import Array
from cosreg.models.likelihood.family import Family, Parameters, Scale
from cosreg.models.likelihood.functions import exp, log, log1mexp
from cosreg.models.likelihood.supports import LOG, Positive


class Weibull(Family):
    name = "weibull"
    support = Positive(LOG._replace(meaning="log of the scale, and so of every quantile"))
    scale = Scale("shape", (0.5, 0.05), "Shape (above 1: the hazard rises)", spread=-1)
    if_misshapen = (
        "The times do not have a Weibull's shape, so the survival curve is off. Try their log as "
        'the response, with family="shash".'
    )

    def logp(self, y: Any, p: Any) -> Any:
        z = p.scale * (log(y) - p.eta)
        return log(p.scale) - log(y) + z - exp(z)

    def log_tails(self, y: Any, p: Any) -> tuple[Any, Any]:
        above = -exp(p.scale * (log(y) - p.eta))
        return log1mexp(above), above

    def scipy(self, stats: Any, p: Any) -> Any:
        return stats.weibull_min(p.scale, scale=LOG.inverse(p.eta))

    def pymc(self, pm: Any, p: Any) -> Any:
        return pm.Weibull, {"alpha": p.scale, "beta": exp(p.eta)}

    def estimate(self, at: Parameters) -> Array:
        return super().estimate({"eta": at["eta"] + log(log(2)) / self.resolve(at).scale})

    def describe(self) -> str:
        return "median"
