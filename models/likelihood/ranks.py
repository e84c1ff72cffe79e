"""The ordinal family's kernels. Generated ones would be compiled anew for each number of levels.

The inputs are eta and the inner levels' log widths. With a row's lower cut less eta, a, and its
level's width, w, the loss is -log expit(-a) - log expit(a + w) - log(1 - e^-w). The lowest level
has only the second term, and the highest only the first.
"""

from cosreg.models.basics.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.models.compiled.elementary import exp, log
from cosreg.models.compiled.primitives import plus, scratch
from cosreg.models.compiled.special import expit, log_expit

_TILE = 256  # rows


@kernel
def _place(y: Array, inputs: Array, start: int, low: Array, width: Array) -> None:
    """Fill a and w for a tile, whose responses are `y`."""
    for i in range(len(y)):
        low[i], width[i] = -inputs[0, start + i], 0.0
    for k in range(1, len(inputs)):
        logs = inputs[k][start:]
        for i in range(len(y)):
            own = exp(logs[i])
            low[i] += (y[i] > k + 1) * own
            width[i] += (y[i] == k + 1) * own


@kernel
def loss(ranks: Array, inputs: Array, weights: Array, _scale: float, _constant: float) -> float:
    low, width, top, total = scratch(_TILE), scratch(_TILE), len(inputs) + 1, 0.0
    for start in range(0, len(ranks), _TILE):
        y, weight = ranks[start : start + _TILE], weights[start:]
        _place(y, inputs, start, low, width)
        for i in range(len(y)):
            below, above = y[i] < top, y[i] > 1
            logp = below * log_expit(low[i] + width[i]) + above * log_expit(-low[i])
            total = plus(total, -weight[i] * (logp + log(1 - below * above * exp(-width[i]))))
    return total


@kernel
def slopes(
    ranks: Array, inputs: Array, weights: Array, _scale: float, _constant: float, found: Array
) -> float:
    low, width, top = scratch(_TILE), scratch(_TILE), len(inputs) + 1
    for start in range(0, len(ranks), _TILE):
        y, weight, of_eta = ranks[start : start + _TILE], weights[start:], found[0][start:]
        _place(y, inputs, start, low, width)
        for i in range(len(y)):  # the slope in w takes w's place
            upper = (y[i] < top) * expit(-low[i] - width[i])
            left = (y[i] > 1) * (y[i] < top) * exp(-width[i])
            of_eta[i] = weight[i] * (upper - (y[i] > 1) * expit(low[i]))
            width[i] = -weight[i] * (upper + left / (1 - left))
        for k in range(1, len(inputs)):
            logs, own = inputs[k][start:], found[k][start:]
            for i in range(len(y)):
                own[i] = exp(logs[i]) * ((y[i] == k + 1) * width[i] - (y[i] > k + 1) * of_eta[i])
    return 0.0
