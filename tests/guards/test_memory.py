"""The memory that this process may use, and sizes that exceed it."""

import resource

import psutil
import pytest

from omod_torch.guards import memory

GIB = 2**30


def fits(size):
    try:
        memory.require_memory(size, "This", "Ask for less.")
    except MemoryError:
        return False
    return True


@pytest.mark.parametrize(
    ("group", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("0::/", "memory.max"),
        ("4:cpu,memory:/docker/a", "memory/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_any_enclosing_cgroup_counts(group, file, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(f"9:pids:/other\n{group}\n")
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text(f"{2**20}\n")
    assert fits(GIB // 8)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_control_groups", memory._control_groups.__wrapped__)
    with pytest.raises(MemoryError, match="needs about 0.125 GiB, and its cgroup"):
        memory.require_memory(GIB // 8, "This", "")


@pytest.mark.parametrize(("kind", "held"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_an_rlimit_counts_less_what_is_already_taken(kind, held):
    kind, taken = getattr(resource, kind), getattr(psutil.Process().memory_info(), held)
    usual = resource.getrlimit(kind)
    resource.setrlimit(kind, (taken + GIB // 2, usual[1]))
    try:
        assert fits(GIB // 4) and not fits(0.6 * GIB)
    finally:
        resource.setrlimit(kind, usual)
    assert fits(0.6 * GIB)


@pytest.mark.parametrize(
    ("job", "room"),
    [
        ({"MEM_PER_NODE": "100"}, False),
        ({"MEM_PER_NODE": "0"}, True),
        ({"MEM_PER_CPU": "100", "CPUS_ON_NODE": "2"}, False),
        ({"MEM_PER_CPU": "100", "CPUS_ON_NODE": "2000"}, True),
    ],
)
def test_slurms_allotment_counts(job, room, monkeypatch):
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert fits(GIB // 4) == room


def test_sizes_beyond_any_float_are_refused_too():
    assert not fits(10**400) and not fits(float("inf"))
