"""Refusing a request that cannot fit in memory, before any of it is allocated."""

import os
from pathlib import Path

from cosreg.models.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED = 64 * 2**30  # where the system does not say


def memory_limit() -> int:
    """The machine's memory in bytes, or the container's if that is less."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        limits = [_ASSUMED]
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def require_memory(numbers: float, request: str, way_out: str) -> None:
    """Refuse a `request` that needs this many floats at once."""
    if 8 * numbers > (limit := memory_limit()):
        raise InputError(
            f"{request} would need about {8 * numbers / 2**30:,.0f} GiB of memory, and the limit "
            f"here is {limit / 2**30:,.1f} GiB. {way_out}"
        )
