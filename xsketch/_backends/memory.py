"""The host's memory, as far as this process may use it."""

import functools
import math
import os
import sys
from pathlib import Path

if sys.platform != "win32":
    import resource


def host_capacity() -> float:
    """In bytes. What is in use is not subtracted, so that no choice depends on earlier calls."""
    return min(_physical_memory(), _process_limit())


def _process_limit() -> float:
    """That of `ulimit -v` or `ulimit -d`."""
    if sys.platform == "win32":
        return math.inf
    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min((limit for limit in limits if limit > 0), default=math.inf)


@functools.cache
def _physical_memory() -> float:
    """Or a container's limit, where that is lower."""
    try:
        physical = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError):  # Windows, whose allocator refuses by itself
        return math.inf
    try:
        return min(physical, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical
