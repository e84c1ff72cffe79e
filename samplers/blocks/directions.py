"""The directions of b that move with each block: its terms' own constant and lines.

A grouping moves with all of b (Papaspiliopoulos, Roberts and Zanella 2020).
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from cosreg.models.basics.arrays import Array
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.models.terms.nesting import nests
from cosreg.samplers.gaussian.blocks import Block, cut
from cosreg.samplers.planning.plan import Blocks
from cosreg.samplers.target.layout import Layout

_IN_SPAN = 1e-8  # the share of a column's square that the linear columns may miss


def cut_blocks(whole: Layout, names: Blocks) -> list[Block]:
    """If no block holds a grouping, a first one has the linear coefficients alone."""
    regression, inputs = whole.regression, whole.regression.covariates.inputs
    linear = regression.covariates.linear @ regression.beta_prior.root
    columns = [linear[:, predictor.span] for predictor in regression.predictors]
    solvers = [np.linalg.pinv(own.T @ own) for own in columns]
    blocks, confined = [], [np.zeros((0, len(linear.T)))]
    for block in names:
        terms = [term for term in whole.terms if term.name in block]
        if nests(terms, inputs):
            blocks.append(cut(whole, block))
            continue
        directions = block_diag(
            *(
                _orthonormal(_in_span(own, solver, _lines(regression, terms, k)))
                for k, (own, solver) in enumerate(zip(columns, solvers, strict=True))
            )
        )
        blocks.append(cut(whole, block, directions, confined=len(whole.rows.known) == 1))
        if len(blocks[-1].place.rows) < len(whole.rows.y):
            confined.append(directions)
    if not whole.cells.levels.shape[1]:
        # A level's own constant and line are moved well enough with its curve.
        taken, everything = _orthonormal(np.vstack(confined)), np.eye(len(linear.T))
        directions = _orthonormal(everything - taken.T @ taken) if len(taken) else everything
        if len(directions):
            blocks.insert(0, cut(whole, (), directions))
    return blocks


def _lines(regression: Regression, block: Sequence[Term], predictor: int) -> Array:
    """The columns that these terms can mimic. Another predictor has just its constant."""
    inputs, lines = regression.covariates.inputs, []
    for term in (part for whole in block for part, _ in whole.parts):
        if regression.predictor_of(term) is regression.predictors[predictor]:
            lines += [term.multiplier(inputs), *term.lines(inputs).values()]
    return np.array(lines or [np.ones(len(regression.y))])


def _in_span(columns: Array, solver: Array, lines: Array) -> Array:
    """The coefficients, at length 1, that give those lines which the columns can give."""
    solutions = lines @ columns @ solver
    missed = np.sum((solutions @ columns.T - lines) ** 2, axis=1)
    found = solutions[missed < _IN_SPAN * np.sum(lines**2, axis=1)]
    return np.asarray(found / np.linalg.norm(found, axis=1, keepdims=True))


def _orthonormal(vectors: Array) -> Array:
    _, lengths, basis = np.linalg.svd(vectors, full_matrices=False)
    return basis[lengths > 1e-10]
