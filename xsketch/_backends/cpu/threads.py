"""A team of threads for kernels that release the GIL.

Numba's own pools are not used: its workqueue aborts when two Python threads enter it, GNU OpenMP
does not survive a fork, and idle OpenMP threads spin against those of BLAS. These threads sleep.
"""

import contextlib
import functools
import math
import os
import queue
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

_tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
_workers: list[threading.Thread] = []


@functools.cache
def cpu_quota(root: Path = Path("/sys/fs/cgroup")) -> float:
    """The cores whose time a container may use, by either version of Linux's control groups."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((root / name).read_text() for name in names).split())
            if quota > 0:
                return math.ceil(quota / period)
    return math.inf


def run_together(kernel: Callable[..., None], calls: Sequence[tuple[Any, ...]]) -> None:
    """Call the kernel once with each tuple of arguments, the first on this thread."""
    if len(calls) == 1:
        kernel(*calls[0])
        return
    while len(_workers) < len(calls) - 1:
        worker = threading.Thread(target=_serve, args=(_tasks,), name="xsketch", daemon=True)
        worker.start()
        _workers.append(worker)
    # A reply queue for each call: an interrupted call leaves nothing for the next to find.
    replies: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
    for arguments in calls[1:]:
        _tasks.put((kernel, arguments, replies))
    kernel(*calls[0])
    for _ in calls[1:]:
        if error := replies.get():
            raise error


def _serve(tasks: queue.SimpleQueue[Any]) -> None:
    while True:
        kernel, arguments, replies = tasks.get()
        error = None
        try:
            kernel(*arguments)
        except BaseException as raised:
            error = raised
        del arguments  # or the last basis would stay alive
        replies.put(error)


def _forget_workers() -> None:
    global _tasks
    _tasks = queue.SimpleQueue()
    _workers.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_workers)
