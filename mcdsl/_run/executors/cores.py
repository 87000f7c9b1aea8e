"""How many cores this process may keep busy."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIPS = Path("/proc/self/cgroup")
_MOUNTS = Path("/proc/self/mountinfo")


def usable_cores() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return max(1, math.ceil(min(cores, _quota())))


@functools.cache
def _quota() -> float:
    """The least CPU quota, in cores, of this process's control groups and their parents."""
    try:
        return min(map(_quota_in, _group_folders()), default=math.inf)
    except (OSError, ValueError):
        return math.inf


def _group_folders() -> Iterator[Path]:
    groups = {}
    for line in _MEMBERSHIPS.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in _MOUNTS.read_text().splitlines():
        mount, _, system = line.partition(" - ")
        if (path := groups.get(system.partition(" ")[0])) is not None:
            root, folder = mount.split()[3:5]
            # A container may have its own group mounted as the top.
            inner = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
            yield from (Path(folder, each) for each in (inner, *inner.parents))


def _quota_in(folder: Path) -> float:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        if (folder / names[0]).exists():
            quota, period = " ".join((folder / name).read_text() for name in names).split()
            return math.inf if quota in ("max", "-1") else int(quota) / int(period)
    return math.inf
