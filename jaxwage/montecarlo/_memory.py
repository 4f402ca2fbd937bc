"""The memory that this process may use: the machine's, a container's or a Slurm job's."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from jaxwage.numerics.profile import Profile

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def host_memory() -> float:
    """In bytes; infinite where the system does not say."""
    limits = [math.inf, *_group_limits(), *_slurm_limits()]
    if hasattr(os, "sysconf"):  # Windows has none.
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


def default_budget(profile: Profile, platform: str) -> Profile:
    """On the host, leave three quarters to JAX, its compiler and the user's data."""
    if platform != "cpu":
        return profile
    return profile._replace(memory=int(min(profile.memory, host_memory() / 4)))


def _group_limits() -> Iterator[int]:
    """Those of this process's control groups and of all above them, in versions 1 and 2."""
    try:
        lines = _OWN_GROUPS.read_text(encoding="utf-8").splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # No limit is written as "max".
                yield int((_GROUPS / controllers / group / name).read_bytes())


def _slurm_limits() -> Iterator[int]:
    """Slurm may enforce its limit without control groups. It counts in MiB, and 0 is no limit."""

    def number(name: str) -> int:
        return int(text) if (text := os.environ.get(name, "")).isdecimal() else 0

    each_core = number("SLURM_MEM_PER_CPU") * (number("SLURM_CPUS_ON_NODE") or 1)
    if mebibytes := number("SLURM_MEM_PER_NODE") or each_core:
        yield mebibytes * 2**20
