"""Forward selection of interactions, by Bayes factors at a pilot fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Indices
from cosreg.models.basics.blas import one_blas_thread
from cosreg.models.basics.streams import stream_for
from cosreg.models.data.design import Design
from cosreg.models.data.repeats import are_counts
from cosreg.models.dependence import Dependence
from cosreg.models.families.student import Student
from cosreg.models.likelihood.binomial import Binomial
from cosreg.models.regression import Regression
from cosreg.samplers.calibration.noise import Pilots
from cosreg.samplers.interactions.candidates import Candidate, candidates_of
from cosreg.samplers.interactions.working import Working, linearised

MOST_PAIRS, MOST_ROWS = 12, 20_000
_SHORTLIST = 60
_FINER = 3.0  # the log Bayes factor for a larger basis
_COPIED = 1.1  # responses for each distinct row of predictors
_CENTRAL = 0.15  # levels that are this near the median hardly depend on the spread


def find_interactions(design: Design, frame: pd.DataFrame, regression: Regression) -> list[str]:
    """As terms of a formula, the strongest first."""
    frame, regression = _by_outcome(frame, regression)
    rows = _some_rows(regression)
    some, counts, units = regression.take(rows), regression.counts[rows], _units(regression, rows)
    counts = counts if are_counts(counts) else np.ones(len(rows))  # other weights repeat no row
    search, family = _Search(candidates_of(design, frame.iloc[rows], some)), regression.family
    if not search.left:
        return []
    with one_blas_thread():
        if family.believed:
            # Of several classes, the commonest first, whatever they are called.
            fit = linearised(some)
            sizes = [some.weights @ (some.y == k + 1) for k in range(len(some.classes))]
            for k in np.argsort(sizes)[::-1]:
                search.run(Working(fit, counts, units, int(k)))
            return search.found
        # A quantile interacts where the centre does or, at an outer level, where the spread does.
        some = some.without_offset()
        first, columns = some.predictors[0], some.covariates
        columns = replace(columns, linear=columns.linear[:, first.span])
        pilots = Pilots(replace(some, predictors=(first,), covariates=columns))
        centre = Working(linearised(pilots.regression_of(Student(), some.y)[0]), counts, units)
        search.run(centre)
        if abs(family.constant - 0.5) > _CENTRAL and search.has_room and not some.is_marked:
            spread = pilots.regression_of(Student(8.0), np.abs(some.y - centre.eta))[0]
            search.run(Working(linearised(spread), counts, units))
    return search.found


class _Search:
    def __init__(self, candidates: list[Candidate]) -> None:
        self.left, self.found = candidates, list[str]()

    @property
    def has_room(self) -> bool:
        return bool(self.left) and len(self.found) < MOST_PAIRS

    def run(self, working: Working) -> None:
        """Each round tries a shortlist, and takes its best for as long as they still pass."""
        taken, before = 0, -1
        while self.has_room and taken > before:
            before, rough = taken, [_rough_gain(working, each) for each in self.left]
            shortlist = [self.left[k] for k in np.argsort(rough)[::-1][:_SHORTLIST]]
            gains = [working.trial(each).log_bayes_factor for each in shortlist]
            while self.has_room:
                # The prior odds against a pair grow with their number, and fall with each find.
                odds = np.log(max((len(self.left) + 5) / (1 + 2 * taken), 2))
                if not gains[best := int(np.argmax(gains))] > odds:
                    break
                candidate = shortlist[best]
                trial = working.trial(candidate)
                gains[best] = trial.log_bayes_factor
                if best != np.argmax(gains) or not gains[best] > odds:  # another has taken its part
                    continue
                self.left = [other for other in self.left if other is not candidate]
                for finer in candidate.finer():
                    other = working.trial(finer)
                    if other.log_bayes_factor > trial.log_bayes_factor + _FINER:
                        candidate, trial = finer, other
                working.add(trial)
                self.found.append(candidate.text)
                gains[best], taken = -np.inf, taken + 1


def _rough_gain(working: Working, candidate: Candidate) -> float:
    """As if its columns were independent of one another and of the model."""
    one, other = (side.columns[:, side.orders <= 4] for side in candidate[:2])
    orders = np.add.outer(*(side.orders[side.orders <= 4] for side in candidate[:2]))
    squares = ((one.T * working.score) @ other) ** 2
    squares /= (one.T * working.sds) ** 2 @ other**2 + 1e-300
    prior = 3 * np.exp((orders.min() - orders) / 2)
    return float(np.sum(squares * prior / (1 + prior) - np.log1p(prior)))


def _by_outcome(frame: pd.DataFrame, regression: Regression) -> tuple[pd.DataFrame, Regression]:
    """With a row for the successes and one for the failures, where the trials are independent."""
    if not isinstance(regression.family, Binomial) or regression.marks:
        return frame, regression
    counts = np.array([1 / regression.row_scale - regression.y, regression.y])
    y, rows = np.nonzero(counts > 0.5)
    weights, dependence = regression.weights[rows] * np.rint(counts[y, rows]), regression.dependence
    split = replace(
        regression.take(rows), y=y.astype(float), weights=weights, row_scale=np.ones(len(y))
    )
    return frame.iloc[rows], replace(
        split, dependence=dependence and Dependence(**dependence.given(rows))
    )


def _some_rows(regression: Regression) -> Indices:
    """The same ones in whatever order they come."""
    if (count := len(regression.y)) <= MOST_ROWS:
        return np.arange(count)
    order = np.lexsort([regression.y, regression.covariates.cell_of_row])
    return np.asarray(order[stream_for("interactions").choice(count, MOST_ROWS, replace=False)])


def _units(regression: Regression, rows: Indices) -> Indices | None:
    """Clusters; as many stretches of a series as each has times; or rows with their copies."""
    dependence = regression.dependence
    if not dependence or dependence.patches is None:
        # Rows that repeat without ever another response are copies, and no further evidence.
        cell = regression.covariates.cell_of_row
        copied = len(np.unique(cell + 1j * regression.y)) <= _COPIED * (cell.max() + 1)
        return cell[rows] if copied and regression.counts.sum() > cell.max() + 1 else None
    if dependence.cluster is not None:
        return dependence.cluster[rows]
    assert dependence.serial is not None
    return np.asarray(dependence.serial[rows] // int(np.sqrt(dependence.serial.max())))
