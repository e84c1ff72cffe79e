import resource
from types import SimpleNamespace

import psutil
import pytest

from cosreg import InputError
from cosreg.models.basics import memory

MIB = 2**20
V1, V2 = "memory.limit_in_bytes", "memory.max"


@pytest.mark.parametrize(
    ("cgroup", "system", "root", "files"),
    [
        ("0::/slurm/job", "cgroup2", "/", {f"slurm/job/{V2}": 64 * MIB, f"other/{V2}": MIB}),
        ("0::/slurm/job", "cgroup2", "/", {f"slurm/job/{V2}": "max", f"slurm/{V2}": 64 * MIB}),
        ("0::/", "cgroup2", "/", {V2: 64 * MIB}),
        ("5:cpu:/b\n4:memory:/a\n0::/b", "cgroup", "/", {f"a/{V1}": 64 * MIB, f"b/{V1}": MIB}),
        ("4:cpu,memory:/a/b", "cgroup", "/", {f"a/b/{V1}": 2**63 - 4096, f"a/{V1}": 64 * MIB}),
        ("4:memory:/docker/id/job", "cgroup", "/docker/id", {f"job/{V1}": 64 * MIB}),
    ],
)
def test_the_limit_is_the_least_on_the_way_up_the_cgroups(
    cgroup, system, root, files, tmp_path, monkeypatch
):
    for name, limit in files.items():
        (path := tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{limit}\n")
    (tmp_path / "cgroup").write_text(cgroup + "\n")
    (tmp_path / "mountinfo").write_text(
        "20 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
        f"30 20 0:26 {root} {tmp_path / 'fs'} rw shared:4 - {system} cgroup rw\n"
    )
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    assert memory.memory_limit() == 64 * MIB


def test_an_address_space_limit_counts(monkeypatch):
    limits = {resource.RLIMIT_AS: 2**29}
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2
    )
    with pytest.raises(InputError, match="here is 0.5 GiB"):
        memory.require_memory(2**27, "This", "Ask for less.")


def test_windows_gives_the_machines_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_PROCESS", tmp_path / "absent")
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.delattr(resource, "getrlimit")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=3 * 2**30))
    assert memory.memory_limit() == 3 * 2**30


def test_what_the_process_holds_already_counts_against_the_limit(monkeypatch):
    limits = {resource.RLIMIT_AS: psutil.Process().memory_info().vms + 512 * MIB}
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2
    )
    memory.require_memory(64 * MIB / 8, "This", "Ask for less.")
    with pytest.raises(InputError, match="0.5 are left"):
        memory.require_memory(513 * MIB / 8, "This", "Ask for less.")
