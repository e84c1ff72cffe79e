"""The moves that stop coordinate ascent from crawling.

The prior-dominated cosines pin q(tau2) and q(psi), so plain updates take hundreds of sweeps. A
move shifts the log of tau2's rate, each psi's mean and each phi, solves for the coefficients again,
and is kept only if the bound rises. Newton's method chooses the shifts.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.samplers.gaussian.factor import Gaussian
from cosreg.samplers.gaussian.levels import eliminate
from cosreg.samplers.gaussian.newton import line_search
from cosreg.samplers.gaussian.prior import link_weights
from cosreg.samplers.target.pattern import as_matrix
from cosreg.samplers.variational.hyper import TermFactor, centres

_STEP = 1e-6  # in a phi
_REACH = 1.5  # the longest shift


def collapsed_bound(terms: list[TermFactor], gaussian: Gaussian) -> float:
    """The bound, up to a constant, when `gaussian` is the best for these terms."""
    return gaussian.evidence + sum(term.bound() - term.log_precision.sum() / 2 for term in terms)


def derivatives(terms: list[TermFactor], gaussian: Gaussian) -> tuple[Array, Array]:
    """Of the collapsed bound, in each term's shifts.

    With the white coefficients' mean m and covariance S, and s_j = m_j^2 + S_jj, the evidence has
    the slope (1 - s_j) / 2 in the j-th log precision. Its Hessian is (m m') S - diag(m^2) / 2, plus
    (S^2 - diag S) / 2. For the levels that last part is replaced by its mean, -(m m') S / 2, which
    gives the average information (Gilmour, Thompson and Cullis 1995).
    """
    prior, white, dense = gaussian.prior, gaussian.white(gaussian.mean), gaussian.dense
    square, shape = white**2 + gaussian.white_variance, prior.constants.shape[:2]
    jacobian, (slope, curvature) = np.zeros((*shape, len(square))), np.zeros((2, *shape))
    pulls = np.zeros_like(jacobian)
    for k, term in enumerate(terms):
        span, pull = slice(*prior.bounds[k : k + 2]), term.prior.tau2.rate * term.tau2.precision
        jacobian[k, 0, span], curvature[k] = -1, -1
        slope[k, 0], curvature[k, 0] = square[span].sum() / 2 - term.tau2.shape + pull, -pull
        for place, (psi, gamma) in enumerate(zip(term.psis, term.prior.gammas, strict=True), 1):
            weight, by_mu = psi.orders.sum() / 2 - gamma.rate, psi.by_mu
            jacobian[k, place, span] = by_mu
            slope[k, place] = weight * psi.mean_sign - square[span] @ by_mu / 2
            curvature[k, place] = 2 * weight * psi.density_at_zero
            curvature[k, place] -= square[span] @ (psi.by_v - by_mu**2 / 2)
        for place, (free, phi) in enumerate(
            zip(term.phis, term.prior.phis, strict=True), 1 + len(term.psis)
        ):
            moved = term.shifted(_STEP * np.eye(shape[1])[place])
            jacobian[k, place, span] = (term.log_variance - moved.log_variance) / _STEP
            hyper = centres([*terms[:k], moved, *terms[k + 1 :]], prior)
            by_link = (link_weights(prior, hyper) - gaussian.levels.weights) / _STEP
            slope[k, place] = (1 - square) @ jacobian[k, place] / 2 + by_link @ gaussian.link_pulls
            slope[k, place] -= (free - phi.mean) / phi.sd**2
            curvature[k, place] = -(phi.sd**-2)
            pulls[k, place, dense:] = _by_links(gaussian, by_link)

    flat = jacobian.reshape(-1, len(square))
    pulls = flat * white + pulls.reshape(flat.shape)
    loadings = np.array([gaussian.white_loadings(own) if own.any() else own for own in pulls])
    is_dense = np.repeat(prior.bounds[:-1] < dense, shape[1])
    hessian = loadings @ loadings.T * (1 + np.outer(is_dense, is_dense)) / 2 - pulls @ pulls.T / 2
    if is_dense.any():
        covariance = gaussian.inverse.T @ gaussian.inverse
        inner = covariance**2 - np.diag(np.diag(covariance))
        hessian += flat[:, :dense] @ inner @ flat[:, :dense].T / 2
    return slope.ravel(), hessian + np.diag(curvature.ravel())


def _by_links(gaussian: Gaussian, change: Array) -> Array:
    """What a change of the links' weights adds to the prior's pull on the mean, in white terms."""
    links, levels = gaussian.prior.links, slice(gaussian.dense, None)
    sd, moved = gaussian.sd[levels], as_matrix(links, change)
    on_parents = moved.T @ (gaussian.white(gaussian.mean)[levels] / sd)
    eliminate(links, -gaussian.levels.weights, on_parents)
    return np.asarray(-(moved @ gaussian.mean[levels]) / sd - sd * on_parents)


def newton_moves(
    terms: list[TermFactor], gaussian: Gaussian, solve: Callable[[list[TermFactor]], Gaussian]
) -> tuple[list[TermFactor], Gaussian]:
    slope, hessian = derivatives(terms, gaussian)
    limits = np.full(gaussian.prior.constants.shape[:2], _REACH)
    for own, term in zip(limits, terms, strict=True):
        own[1 : 1 + len(term.psis)] = [0.1 + 0.5 * psi.mu for psi in term.psis]
    reach = limits.ravel()
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian) * np.outer(reach, reach))
    along = vectors.T @ (slope * reach)
    # Uphill even where the bound is not concave, and no further than `reach` in any direction.
    step = reach * (vectors @ (along / np.maximum(np.abs(values), np.abs(along) + 1e-12)))
    variances = 1 / np.abs(np.diag(hessian) + 1e-300).reshape(limits.shape)
    terms = [
        replace(term, phi_variance=own[1 + len(term.psis) :][: len(term.phis)])
        if len(term.phis)
        else term
        for term, own in zip(terms, variances, strict=True)
    ]
    best, height = (terms, gaussian), collapsed_bound(terms, gaussian)

    def attempt(share: float) -> bool:
        nonlocal best
        moved = list(map(TermFactor.shifted, terms, share * step.reshape(limits.shape)))
        if rose := collapsed_bound(moved, solved := solve(moved)) > height:
            best = moved, solved
        return rose

    if slope @ step > 1e-10:
        line_search(attempt, tries=3)
    return best
