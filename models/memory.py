"""Refusing a request that cannot fit in memory, before any of it is allocated."""

import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from cosreg.models.errors import InputError

_PROCESS = Path("/proc/self")
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
_TRIFLE = 2**22  # floats; far less than the libraries themselves take


def memory_limit() -> int:
    """The machine's memory in bytes, or the least of the limits set on this process."""
    return min([int(psutil.virtual_memory().total), *_cgroup_limits(), *_resource_limits()])


def require_memory(numbers: float, request: str, way_out: str) -> None:
    """Refuse a `request` that needs this many floats at once."""
    if numbers > _TRIFLE and 8 * numbers > (limit := memory_limit()):
        raise InputError(
            f"{request} would need about {8 * numbers / 2**30:,.0f} GiB of memory, and the limit "
            f"here is {limit / 2**30:,.1f} GiB. {way_out}"
        )


def _resource_limits() -> Iterator[int]:
    """What ulimit -v and ulimit -d set."""
    if sys.platform != "win32":
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit


def _cgroup_limits() -> Iterator[int]:
    """Containers, Slurm and systemd limit the process's own cgroup, or one above it."""
    own = {}
    for line in _read(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _read(_PROCESS / "mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        if (version := system.partition(" ")[0]) not in own:
            continue
        # A container may see only the part of the hierarchy below `root`.
        root, folder = mount.split(" ")[3:5]
        below = own[version].relative_to(root) if own[version].is_relative_to(root) else Path()
        for group in (below, *below.parents):
            if (text := _read(Path(folder, group, _LIMIT_FILES[version]))).isdigit():
                yield int(text)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape").strip()
    except OSError:
        return ""
