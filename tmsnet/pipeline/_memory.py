"""How much memory this process and its workers may use between them."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_ROOT = Path("/")
_ASSUMED_GIB = 12  # where the system cannot be asked, which is Windows: four workers' worth


def usable_memory_gib() -> float:
    """The least of the machine's memory, a container's limit and a SLURM job's."""
    machine = _ASSUMED_GIB * 2**30
    if hasattr(os, "sysconf"):
        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([machine, *_cgroup_limits(), _slurm_limit() or machine]) / 2**30


def _cgroup_limits() -> Iterator[int]:
    """In bytes, of this process's control group and each above it, under cgroup v1 and v2.

    A container may see only its own group, at the top.
    """
    memberships, top = _ROOT / "proc/self/cgroup", _ROOT / "sys/fs/cgroup"
    for line in memberships.read_text("utf-8").splitlines() if memberships.is_file() else ():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # no such file, or "max": there is no limit here
                yield int((top / controllers / folder / name).read_bytes())


def _slurm_limit() -> int:
    """In bytes, or 0 for none. Not every cluster enforces it through a control group."""
    names = ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE")
    texts = (os.environ.get(name, "") for name in names)
    per_node, per_core, cores = (int(text) if text.isdecimal() else 0 for text in texts)
    return (per_node or per_core * max(cores, 1)) * 2**20
