"""How much of the machine this process may use. It imports nothing heavy, so it can be asked first."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path, PurePosixPath

from ..errors import LimitError

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# Address space is mostly reserved and never touched. The sample clip peaks at 0.8 GB of it on one thread.
_MIN_ADDRESS_SPACE = 1 << 30  # bytes; with less, BLAS or LLVM may hang or abort instead of raising
_ADDRESS_SPACE_PER_THREAD = 1 << 28  # bytes: a stack, an arena of malloc, a buffer of BLAS, and its share of the work


def usable_cores() -> int:
    """How many threads or processes to start by default."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if space := _address_space():
        cores = min(cores, 1 + max(space - _MIN_ADDRESS_SPACE, 0) // _ADDRESS_SPACE_PER_THREAD)
    return min(cores, cpu_quota() or cores)


def cpu_quota() -> int | None:
    """The cores' worth of time that a Linux container may take, rounded up. It still sees all of the machine's."""
    try:
        memberships = [line.split(":", 2) for line in _OWN_CGROUPS.read_text(errors="replace").splitlines()]
    except OSError:
        return None
    quotas = []
    for _, controllers, group in memberships:
        if not controllers:  # version 2
            root, names = _CGROUPS, ["cpu.max"]
        elif "cpu" in controllers.split(","):
            root, names = _CGROUPS / "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        own = PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):  # each group above limits it too
            with suppress(OSError, ValueError):  # no quota is "max", or -1
                quota, period = map(int, " ".join((root / folder / name).read_text() for name in names).split())
                quotas += [math.ceil(quota / period)] if quota > 0 else []
    return min(quotas, default=None)


def check_address_space() -> None:
    if (space := _address_space()) and space < _MIN_ADDRESS_SPACE:
        raise LimitError(
            f"the address space is limited to {space >> 20} MB of virtual memory; "
            f"raise that (ulimit -v) to {_MIN_ADDRESS_SPACE >> 20} MB at least"
        )


def _address_space() -> int | None:
    """The limit in bytes that ``ulimit -v`` or a cluster's scheduler has set."""
    if sys.platform == "win32":
        return None
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit
