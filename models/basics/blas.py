"""One thread for BLAS, whose own threads slow the small products here and crowd out the chains."""

from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401 (it has a BLAS of its own, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

_libraries = cache(ThreadpoolController)  # finding them takes milliseconds


def one_blas_thread() -> Any:
    return _libraries().limit(limits=1, user_api="blas")
