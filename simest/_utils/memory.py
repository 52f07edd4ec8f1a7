"""The memory that this process may use."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Iterator
from pathlib import Path

import psutil

OVERRIDE = "SIMEST_MEMORY_LIMIT"
GIB = 2**30
# Draws are transformed and copied on their way to the statistics, so they may fill only a part of the memory.
USABLE_SHARE = 0.5
# Solutions, statistics and shocks that are kept only to save time may each take this share of the limit.
_CACHE_SHARE = 0.25
BYTES_PER_FLOAT = 8
_UNITS = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def check_memory(n_floats: float, what: str, remedy: str) -> None:
    """Refuse, before allocating, arrays that would not fit."""
    limit, source = memory_limit()
    needed = BYTES_PER_FLOAT * n_floats
    if needed > limit:
        raise MemoryError(
            f"{what} would need {_size(needed)} of memory, and the limit is {_size(limit)}, {source}. {remedy} "
            f"The environment variable {OVERRIDE}, such as {OVERRIDE}=64GB, sets another limit."
        )


def cache_limit() -> float:
    """Return the bytes that a cache may take."""
    return _CACHE_SHARE * memory_limit()[0]


def _size(n_bytes: float) -> str:
    if n_bytes < GIB:
        return f"{n_bytes / _UNITS['m']:,.1f} MiB"
    return f"{n_bytes / GIB:,.1f} GiB"


def memory_limit() -> tuple[float, str]:
    """Return the bytes that one array may take, and where that figure comes from."""
    override = os.environ.get(OVERRIDE)
    if override:
        return _parse_size(override), f"as {OVERRIDE} says"
    available, owner = min([*_fixed_limits(), *_process_limits(), *_scheduler_limits()])
    return USABLE_SHARE * available, f"half of {owner}"


def _parse_size(text: str) -> float:
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d+)?)\s*([kmgt]?)(?:i?b)?\s*", text.lower())
    if match is None:
        raise ValueError(f"{OVERRIDE} must be a size such as 64GB or 500MB, not {text!r}.")
    return float(match[1]) * _UNITS[match[2]]


@functools.cache
def _fixed_limits() -> list[tuple[int, str]]:
    """Return the limits that do not change while the process runs."""
    limits = [(psutil.virtual_memory().total, "this machine's")]
    for file in _cgroup_files():
        text = _read(file)
        if text.isdigit():
            limits.append((int(text), "what this container or job may use"))
    return limits


def _cgroup_files() -> Iterator[Path]:
    """Yield the files in which Linux may limit this process's control group, or a group above it."""
    for line in _read(_OWN_CGROUPS).splitlines():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                yield _CGROUP_ROOT / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUP_ROOT / "memory" / folder / "memory.limit_in_bytes"


def _read(file: Path) -> str:
    try:
        return file.read_text().strip()
    except OSError:
        return ""


def _process_limits() -> Iterator[tuple[int, str]]:
    if os.name != "posix":
        return
    import resource

    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit > 0:
            yield soft_limit, "what ulimit allows"


def _scheduler_limits() -> Iterator[tuple[int, str]]:
    """Yield the memory that Slurm granted, in case it enforces that by other means than a control group."""
    megabytes = _count_in("SLURM_MEM_PER_NODE") or _count_in("SLURM_MEM_PER_CPU") * _count_in("SLURM_CPUS_ON_NODE")
    if megabytes:
        yield megabytes * _UNITS["m"], "what Slurm granted"


def _count_in(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdigit() else 0
