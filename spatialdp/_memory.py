"""Refuse work that would not fit in memory, before any of it is allocated."""

import math
from contextlib import suppress
from pathlib import Path

import psutil

from spatialdp.errors import InputError

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
"""For versions 2 and 1: the limit, the use, and how the names in `memory.stat` start."""


def check_memory(
    needed: float, task: str, remedy: str, largest_process: float | None = None
) -> None:
    """Sizes are in bytes. If the work is spread over processes, give the largest one's need too."""
    needs_and_rooms = {
        # The system can make room for a small need, but a limit is firm.
        "is free": (needed, max(psutil.virtual_memory().available, 2**30)),
        "is left under the container's limit": (needed, _container_room()),
        "is left under the process's limit": (largest_process or needed, _process_room()),
    }
    for bound, (need, room) in needs_and_rooms.items():
        if need > room:
            raise InputError(
                f"{task} needs about {gigabytes(need)} of memory, and {gigabytes(max(room, 0))} "
                f"{bound}. {remedy}"
            )


def gigabytes(size: float) -> str:
    return f"{size / 2**30:,.1f} GB"


def _process_room() -> float:
    """What `ulimit -v` and `ulimit -d` leave, on the systems that enforce them."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return math.inf
    process = psutil.Process()
    use = process.memory_info()
    limits = [
        (process.rlimit(psutil.RLIMIT_AS)[0], use.vms),
        (process.rlimit(psutil.RLIMIT_DATA)[0], use.data),
    ]
    return min((limit - used for limit, used in limits if limit >= 0), default=math.inf)


def _container_room() -> float:
    """What this process's control group leaves, and those above it: Docker's and Slurm's limits."""
    room = math.inf
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else ():
        _, controller, path = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        limit, use, prefix = _CGROUP_FILES[controller]
        group = Path(path.lstrip("/"))
        for folder in (_CGROUPS / controller / part for part in (group, *group.parents)):
            with suppress(OSError, ValueError):  # No such group here, or no limit.
                left = int((folder / limit).read_text()) - int((folder / use).read_text())
                figures = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                # The system gives up its cache of files when memory is wanted.
                cache = (figures.get(f"{prefix}{kind}_file", 0) for kind in ("active", "inactive"))
                room = min(room, left + sum(map(int, cache)))
    return room
