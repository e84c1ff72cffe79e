"""method="exact": the normal linear model under its conjugate normal-gamma prior.

With Lambda the rows' precisions times their weights, and n the sum of the weights:

    K* = K + X'Lambda X          m* = K*^-1 (K m + X'Lambda y)
    d* = d + n                   eta* = eta + (y - X m*)'Lambda (y - X m*) + (m* - m)'K (m* - m)

The work is done for the standardised coefficients, whose K is the identity.
"""

import math
import time
from dataclasses import dataclass

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.streams import stream_for
from cosreg.models.priors.given import NormalGamma
from cosreg.models.regression import Regression
from cosreg.samplers.runtime.sample import Run, Sample


@dataclass(frozen=True)
class ClosedForm:
    parameters: NormalGamma
    mean: Array
    root: Array
    """beta is t with d* degrees of freedom, this mean, and the scale matrix root root' eta*/d*."""
    log_evidence: float


def solve(regression: Regression) -> ClosedForm:
    assert regression.scale_prior
    prior, weights, linear = regression.beta_prior, regression.weights, regression.covariates.linear
    d, eta = (2 * value for value in regression.scale_prior)
    size, count = len(prior.mean), weights.sum()
    data = np.column_stack(
        [linear @ prior.root, regression.y - regression.offset - linear @ prior.shift]
    )
    data *= np.sqrt(weights / regression.row_scale)[:, None]
    # One QR factor of the data above the prior holds K*, m* and the sum of squares.
    triangle = np.linalg.qr(np.vstack([data, np.column_stack([np.eye(size), prior.mean])]), "r")
    upper = triangle[:size, :size]
    mean = prior.to_beta(np.linalg.solve(upper, triangle[:size, size]))
    new_d, new_eta = d + count, eta + triangle[size, size] ** 2
    log_evidence = (
        -(count * math.log(math.pi) + weights @ np.log(regression.row_scale)) / 2
        - np.log(np.abs(np.diag(upper))).sum()
        + (d * math.log(eta) - new_d * math.log(new_eta)) / 2
        + math.lgamma(new_d / 2)
        - math.lgamma(d / 2)
    )
    factor = upper @ prior.inverse_root()
    parameters = NormalGamma(mean, factor.T @ factor, new_d, new_eta)
    return ClosedForm(parameters, mean, prior.root @ np.linalg.inv(upper), float(log_evidence))


def sample_exact(regression: Regression, run: Run) -> Sample:
    began = time.process_time()
    rng = stream_for("draws", run.seed)
    shape = (run.chains, run.draws)
    form = solve(regression)
    sigma2 = form.parameters.eta / rng.chisquare(form.parameters.d, shape)
    noise = rng.standard_normal((*shape, len(form.mean))) @ form.root.T
    draws = {"beta": form.mean + np.sqrt(sigma2)[..., None] * noise, "sigma2": sigma2}
    return Sample(draws, time.process_time() - began, notes={"independent": True})
