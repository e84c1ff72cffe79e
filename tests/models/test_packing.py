import numba
import numpy as np
import pytest

from cosreg.models.compiled.packing import pack


@pytest.mark.parametrize(
    "other", [(np.zeros(2), 1), (np.zeros((2, 2)), 1.0), (np.zeros(4)[::2], 1.0), (np.zeros(2),)]
)
def test_tuples_of_different_types_are_not_packed_together(other):
    first = (np.zeros(2), 1.0)
    assert len(pack([first, (np.ones(5), 2.0)])) == 2
    with pytest.raises(numba.TypingError, match="one type"):
        pack([first, other])
