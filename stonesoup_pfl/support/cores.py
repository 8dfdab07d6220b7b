"""How many cores this process may use, which can be far fewer than the machine has."""
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

#: The files of a control group that hold its quota and its period, in version 2 and in version 1.
QUOTA_FILES = (['cpu.max'], ['cpu.cfs_quota_us', 'cpu.cfs_period_us'])


def _group_folders(root: Path, membership: Path) -> set[Path]:
    """Where Linux may keep the control groups that hold this process, and their ancestors."""
    groups = {Path()}
    with suppress(OSError):
        for line in membership.read_text().splitlines():  # each is number:controllers:/path
            group = Path(line.split(':', 2)[-1].lstrip('/'))
            groups.update([group, *group.parents])
    return {top / group for top in (root, root / 'cpu') for group in groups}


def _quotas(root: Path, membership: Path) -> Iterator[float]:
    """The processor quota, in cores, of each of those groups that has one."""
    for folder in _group_folders(root, membership):
        for names in QUOTA_FILES:
            with suppress(OSError, ValueError):  # no such file, or a quota of 'max'
                text = ' '.join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield quota / period


def usable_cores(root: Path = Path('/sys/fs/cgroup'),
                 membership: Path = Path('/proc/self/cgroup')) -> int:
    """The cores that this process's affinity allows, or its container's quota if that is less."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, 'sched_getaffinity') else os.cpu_count()
    quotas = [math.ceil(quota) for quota in _quotas(root, membership)]
    return min([allowed or 1, *quotas])
