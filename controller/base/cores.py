"""How many cores this process can keep busy."""

import math
import os
from contextlib import suppress
from pathlib import Path


def cores(root: Path = Path("/")) -> int:
    """Those that it may run on, but no more than the CPU quota of its container or service."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min([allowed or 1, *_quotas(root)])))


def _quotas(root: Path) -> list[float]:
    """In cores, for this process's control group and each one above it."""
    mount, quotas = root / "sys/fs/cgroup", []
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            files: tuple[str, ...] = ("cpu.max",)
            top, group = mount, Path(path.lstrip("/"))
            if controllers:  # Version 1 has a tree for each controller.
                top, files = mount / controllers, ("cpu.cfs_quota_us", "cpu.cfs_period_us")
            for folder in (group, *group.parents):
                # With no quota the file is missing, or says "max" or -1.
                with suppress(OSError, ValueError):
                    text = " ".join((top / folder / name).read_text() for name in files)
                    quota, period = map(int, text.split())
                    quotas += [quota / period] if quota > 0 < period else []
    return quotas
