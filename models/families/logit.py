"""Two outcomes, or successes in a number of trials, with the log odds eta."""

from typing import Any

from cosreg.models.likelihood.binomial import Binomial
from cosreg.models.likelihood.functions import log_expit
from cosreg.models.likelihood.supports import LOGIT, Successes


class Logit(Binomial):
    name = "logit"
    support = Successes(LOGIT)

    def log_chance(self, eta: Any) -> Any:
        return log_expit(eta)

    def pymc(self, pm: Any, p: Any) -> Any:
        if self.counted:
            return pm.Binomial, {"n": p.trials, "logit_p": p.eta}
        return pm.Bernoulli, {"logit_p": p.eta}
