"""The moves that stop coordinate ascent from crawling.

The prior-dominated cosines pin q(tau2) and q(psi), so plain updates take hundreds of sweeps. A
move shifts psi's mean and the log of tau2's rate, solves for the coefficients again, and is kept
only if the bound rises. Newton's method chooses the shifts.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.terms.base import PHI_SD
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.variational.coefficients import CoefficientFactor
from cosreg.samplers.variational.hyper import Smoothness


def collapsed_bound(terms: list[Smoothness], gaussian: CoefficientFactor) -> float:
    """The bound, up to a constant, when `gaussian` is the best for these terms."""
    return gaussian.evidence + sum(term.bound() - term.log_precision.sum() / 2 for term in terms)


def _phi_moments(layout: Layout, index: int, gaussian: CoefficientFactor) -> tuple[Array, Array]:
    """By level, the mean and covariance of (e, the regressors) over e's prior sd.

    e is the level less its prior mean.
    """
    span, dense, count = layout.span(index), layout.cells.dense, layout.prior.phis[index]
    levels, sd = np.arange(span.start, span.stop) - dense, gaussian.sd[span.start]
    weights = np.eye(1 + count, 1 + gaussian.ancestors.shape[1]) / sd
    weights[0, 1:] = -gaussian.phi[levels[0]] / sd
    path = np.column_stack([levels, gaussian.ancestors[levels]])
    rows = [gaussian.loadings(levels, np.tile(own, (len(levels), 1))) for own in weights]
    loadings = np.stack(rows, axis=1)
    return gaussian.mean[dense + path] @ weights.T, loadings @ loadings.transpose(0, 2, 1)


def _with_best_phi(
    layout: Layout, index: int, term: Smoothness, gaussian: CoefficientFactor
) -> Smoothness:
    """The conjugate update, a normal regression of the levels on the earlier ones."""
    if not len(term.phi):
        return term
    means, covariances = _phi_moments(layout, index, gaussian)
    moments = covariances.sum(axis=0) + means.T @ means
    precision = moments[1:, 1:] + np.eye(len(term.phi)) / PHI_SD**2
    step = np.linalg.solve(precision, moments[0, 1:] - term.phi / PHI_SD**2)
    return replace(term, phi=term.phi + step, phi_variance=1 / np.diag(precision))


def derivatives(
    layout: Layout, terms: list[Smoothness], gaussian: CoefficientFactor
) -> tuple[Array, Array]:
    """Of the collapsed bound, in each term's log rate and mu. The levels count as independent.

    With s_j = E c_j^2 / prior variance, the evidence has the slope (1 - s_j) / 2 in the j-th log
    precision, and the Hessian S^2 / 2 + (m m') S - diag(s) / 2 in whitened moments m and S.
    """
    square, dense = gaussian.white_square(gaussian.mean), layout.cells.dense
    width = 1 + len(layout.prior.order)
    jacobian, slope = np.zeros((len(square), len(terms), width)), np.zeros((len(terms), width))
    curvature = np.full_like(slope, -1.0)
    for k, term in enumerate(terms):
        span = layout.span(k)
        jacobian[span, k, 0] = -1
        pull = term.prior.rate * term.tau2.precision
        slope[k, 0], curvature[k, 0] = square[span].sum() / 2 - term.tau2.shape + pull, -pull
        for place, psi in enumerate(term.psis, 1):
            weight, by_mu = psi.orders.sum() / 2 - term.gamma_rate, psi.by_mu
            jacobian[span, k, place] = by_mu
            slope[k, place] = weight * psi.mean_sign - square[span] @ by_mu / 2
            curvature[k, place] = 2 * weight * psi.density_at_zero
            curvature[k, place] -= square[span] @ (psi.by_v - by_mu**2 / 2)
        if count := len(term.phi):
            means, covariances = _phi_moments(layout, k, gaussian)
            moments = covariances + means[:, :, None] * means[:, None]
            slope[k, 1 : 1 + count] = moments[:, 0, 1:].sum(axis=0) - term.phi / PHI_SD**2
            # Louis's (1982) formula: the variance of e c_k is information that is missing.
            own, cross = np.einsum("lkk->lk", covariances), covariances[:, 0, 1:]
            missing = own[:, :1] * (own + means**2)[:, 1:] + own[:, 1:] * means[:, :1] ** 2
            missing += cross * (cross + 2 * means[:, :1] * means[:, 1:])
            curvature[k, 1 : 1 + count] = (missing - (own + means**2)[:, 1:]).sum(
                axis=0
            ) - PHI_SD**-2
    flat = jacobian.reshape(len(square), -1)
    mean = gaussian.white_mean(gaussian.mean)
    covariance, own = gaussian.inverse.T @ gaussian.inverse, gaussian.white_variance
    inner = covariance * (covariance / 2 + np.outer(mean[:dense], mean[:dense]))
    diagonal = -square / 2
    diagonal[dense:] += (own * (own / 2 + mean**2))[dense:]
    hessian = flat[:dense].T @ inner @ flat[:dense] + (flat.T * diagonal) @ flat
    return slope.ravel(), hessian + np.diag(curvature.ravel())


def newton_moves(
    layout: Layout,
    terms: list[Smoothness],
    gaussian: CoefficientFactor,
    solve: Callable[[list[Smoothness]], CoefficientFactor],
) -> tuple[list[Smoothness], CoefficientFactor]:
    if layout.prior.phis.any():
        terms = [_with_best_phi(layout, k, term, gaussian) for k, term in enumerate(terms)]
        gaussian = solve(terms)
    slope, hessian = derivatives(layout, terms, gaussian)
    limits = np.full((len(terms), 1 + len(layout.prior.order)), 1.5)
    for k, term in enumerate(terms):
        limits[k, 1 : 1 + len(term.psis)] = [0.1 + 0.5 * psi.mu for psi in term.psis]
    reach = limits.ravel()
    values, vectors = np.linalg.eigh(hessian * np.outer(reach, reach))
    along = vectors.T @ (slope * reach)
    # Uphill even where the bound is not concave, and no further than `reach` in any direction.
    step = reach * (vectors @ (along / np.maximum(np.abs(values), np.abs(along) + 1e-12)))
    current = collapsed_bound(terms, gaussian)
    for share in (1, 0.3, 0.08) if slope @ step > 1e-10 else ():
        moved = [
            t.shifted(*shift)
            for t, shift in zip(terms, share * step.reshape(len(terms), -1), strict=True)
        ]
        solved = solve(moved)
        if collapsed_bound(moved, solved) > current:
            return moved, solved
    return terms, gaussian
