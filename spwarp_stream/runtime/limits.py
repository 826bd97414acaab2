"""How much of the machine this process may use. It imports nothing heavy, so it can be asked first."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from ..errors import LimitError

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_VERSION_1_FILES = {"cpu": ["cpu.cfs_quota_us", "cpu.cfs_period_us"], "memory": ["memory.limit_in_bytes"]}
# Address space is mostly reserved and never touched. The sample clip peaks at 0.8 GB of it on one thread.
_MIN_ADDRESS_SPACE = 1 << 30  # bytes; with less, BLAS or LLVM may hang or abort instead of raising
_ADDRESS_SPACE_PER_THREAD = 1 << 28  # bytes: a stack, an arena of malloc, a buffer of BLAS, and its share of the work
_MEMORY_PER_CORE = 400 << 20  # bytes: a process that compiles, or stitches one input of a batch, takes about this


def usable_cores() -> int:
    """How many threads or processes to start by default."""
    return core_limit() or _visible_cores()


def core_limit() -> int | None:
    """The cores that limits on time and memory leave, if those are fewer than a program such as ffmpeg would see."""
    limits = [math.ceil(quota / period) for quota, period in _cgroup_limits("cpu")]
    limits += [max(memory // _MEMORY_PER_CORE, 1) for (memory,) in _cgroup_limits("memory")]
    if space := address_space():
        limits.append(1 + max(space - _MIN_ADDRESS_SPACE, 0) // _ADDRESS_SPACE_PER_THREAD)
    visible = _visible_cores()
    return min((each for each in limits if each < visible), default=None)


def _visible_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cgroup_limits(controller: str) -> Iterator[list[int]]:
    """The numbers of each limit that a Linux container is under. It still sees all of the machine."""
    try:
        memberships = [line.split(":", 2) for line in _OWN_CGROUPS.read_text(errors="replace").splitlines()]
    except OSError:
        return
    for _, controllers, group in memberships:
        if not controllers:  # version 2
            root, names = _CGROUPS, [f"{controller}.max"]
        elif controller in controllers.split(","):
            root, names = _CGROUPS / controller, _VERSION_1_FILES[controller]
        else:
            continue
        own = PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):  # each group above limits it too
            with suppress(OSError, ValueError):  # no limit is "max", or -1
                numbers = [int(word) for name in names for word in (root / folder / name).read_text().split()]
                if min(numbers) > 0:
                    yield numbers


def check_address_space() -> None:
    if (space := address_space()) and space < _MIN_ADDRESS_SPACE:
        raise LimitError(
            f"the address space is limited to {space >> 20} MB of virtual memory; "
            f"raise that (ulimit -v) to {_MIN_ADDRESS_SPACE >> 20} MB at least"
        )


def address_space() -> int | None:
    """The limit in bytes that ``ulimit -v`` or a cluster's scheduler has set."""
    if sys.platform == "win32":
        return None
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit
