import signal

import pytest


@pytest.fixture(autouse=True)
def ctrl_c_works():
    """A background job inherits an ignored SIGINT, and Python then installs no handler."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
