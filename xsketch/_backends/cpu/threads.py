"""A team of threads for kernels that release the GIL.

Numba's own pools are not used: its workqueue aborts when two Python threads enter it, GNU OpenMP
does not survive a fork, and idle OpenMP threads spin against those of BLAS. These threads sleep.
"""

import contextlib
import functools
import math
import os
import queue
import sys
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


def _threadpoolctl_limit() -> float:
    """The limit that threadpoolctl has put on BLAS's threads, if any.

    One from BLAS's own variables is not meant for us: it keeps BLAS out of our threads' way.
    """
    if not hasattr(sys.modules.get("threadpoolctl"), "ThreadpoolController"):
        return math.inf
    limits = (
        library.num_threads
        for library in _blas_libraries()
        if str(library.num_threads) != os.environ.get(f"{library.internal_api.upper()}_NUM_THREADS")
    )
    return min(filter(None, limits), default=math.inf)


@functools.cache
def _blas_libraries() -> list[Any]:
    controller = sys.modules["threadpoolctl"].ThreadpoolController()
    return list(controller.select(user_api="blas").lib_controllers)


def run_together(kernel: Callable[..., None], calls: Sequence[tuple[Any, ...]]) -> None:
    """Call the kernel once with each tuple of arguments, the first on this thread.

    Under a limit, fewer threads make the same calls, so the bits do not change.
    """
    if len(calls) == 1:
        kernel(*calls[0])
        return
    team = int(min(len(calls), _threadpoolctl_limit()))
    while len(_workers) < team - 1:
        worker = threading.Thread(target=_serve, args=(_tasks,), name="xsketch", daemon=True)
        worker.start()
        _workers.append(worker)
    # A reply queue for each call: an interrupted call leaves nothing for the next to find.
    replies: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
    for member in range(1, team):
        _tasks.put((kernel, calls[member::team], replies))
    _run_in_turn(kernel, calls[::team])
    for _ in range(1, team):
        if error := replies.get():
            raise error


def _run_in_turn(kernel: Callable[..., None], calls: Sequence[tuple[Any, ...]]) -> None:
    for arguments in calls:
        kernel(*arguments)


def _serve(tasks: queue.SimpleQueue[Any]) -> None:
    while True:
        kernel, calls, replies = tasks.get()
        error = None
        try:
            _run_in_turn(kernel, calls)
        except BaseException as raised:
            error = raised
        del calls  # or the last basis would stay alive
        replies.put(error)


def _forget_workers() -> None:
    global _tasks
    _tasks = queue.SimpleQueue()
    _workers.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_workers)
