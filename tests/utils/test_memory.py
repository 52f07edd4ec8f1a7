import os
import resource
import types

import psutil
import pytest

import simest
from simest._utils import memory
from simest._utils.memory import GIB, memory_limit


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch):
    """A machine of 64 GiB without limits, whose control groups lie in a temporary folder."""
    for variable in [memory.OVERRIDE, *(name for name in os.environ if name.startswith("SLURM"))]:
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(total=64 * GIB))
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (-1, -1))
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    memory._fixed_limits.cache_clear()
    yield
    memory._fixed_limits.cache_clear()


def test_a_machine_without_sysconf_such_as_windows(monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    assert memory_limit() == (32 * GIB, "half of this machine's")


@pytest.mark.parametrize(
    ("own", "file"),
    [("0::/job/step", "job/memory.max"), ("4:cpu,memory:/job", "memory/job/memory.limit_in_bytes")],
    ids=["a group above, version 2", "version 1"],
)
def test_a_container(tmp_path, own, file):
    (tmp_path / "own").write_text(own)
    (tmp_path / "memory.max").write_text("max")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(f"{6 * GIB}\n")
    assert memory_limit() == (3 * GIB, "half of what this container or job may use")


def test_a_scheduler_and_ulimit(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "2048")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert memory_limit()[0] == 4 * GIB
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2 * GIB, -1))
    assert memory_limit()[0] == GIB


def test_the_override(monkeypatch, y, normal, powers):
    monkeypatch.setenv(memory.OVERRIDE, "1.5 TB")
    assert memory_limit()[0] == 1536 * GIB
    monkeypatch.setenv(memory.OVERRIDE, "1MB")
    with pytest.raises(MemoryError, match=r"need 3\.8 MiB.*limit is 1\.0 MiB, as SIMEST_MEMORY_LIMIT says"):
        simest.SMM(y, normal, powers, n_sim=1000)
    monkeypatch.setenv(memory.OVERRIDE, "plenty")
    with pytest.raises(ValueError, match="a size such as"):
        memory_limit()
