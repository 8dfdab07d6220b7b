"""How many cores this process may use, which can be far fewer than the machine has."""
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def _quotas(root: Path, membership: Path) -> Iterator[float]:
    """The processor quota, in cores, of each Linux control group that holds this process."""
    folders = {root, root / 'cpu'}
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            own = Path(line.split(':', 2)[-1].lstrip('/'))
            folders |= {top / part for top in (root, root / 'cpu') for part in (own, *own.parents)}
    for folder in folders:
        for names in (['cpu.max'], ['cpu.cfs_quota_us', 'cpu.cfs_period_us']):
            with suppress(OSError, ValueError):  # no such file, or a quota of 'max'
                text = ' '.join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield quota / period


def usable_cores(root: Path = Path('/sys/fs/cgroup'),
                 membership: Path = Path('/proc/self/cgroup')) -> int:
    """The cores that its affinity allows, or its container's quota if that is less."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, 'sched_getaffinity') else os.cpu_count()
    return min([allowed or 1, *map(math.ceil, _quotas(root, membership))])
