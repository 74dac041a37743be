"""The matrix-powers kernel: several steps with a banded matrix pass through the cache together.

Step s follows a bandwidth behind step s - 1, so A leaves memory once for all of them. Each thread
first does what needs nothing from outside its own rows, which shrink by a bandwidth at both ends
with every step; then it fills one of the gaps. Rows count modulo N, so a mesh may be periodic.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..._types import Host

#: For each thread, tasks (step, first row, last row). A phase ends before the next begins.
Phase = list[Host]
# Of A and of the vectors in one task: a part of the level-2 cache.
_TASK_BYTES = 1 << 17
# The bytes that a thread's own cache holds anyway.
_OWN_CACHE = 1 << 19
# Those that it may keep in the cache that all share.
_SHARED_CACHE = 1 << 22


def phases(
    steps: int, edges: Sequence[int], bandwidth: int, row_bytes: float, grain: int
) -> list[Phase]:
    """Thread i owns the rows edges[i] : edges[i + 1]. Tasks begin at multiples of `grain`."""
    n = edges[-1]
    ranges = list(itertools.pairwise(edges))
    # Across the end, a last grain that is not whole must not count.
    lag, chunk = (_whole(rows, grain) for rows in (bandwidth + -n % grain, _TASK_BYTES / row_bytes))
    fewest = min(last - first for first, last in ranges)
    depth = int(min(fewest / (2 * lag), _SHARED_CACHE / ((lag + chunk) * row_bytes), steps))
    result: list[Phase] = []
    if depth < 2 or (len(ranges) == 1 and n * row_bytes < _OWN_CACHE):
        result = [[np.array([(s, *own)]) for own in ranges] for s in range(steps)]
    else:
        groups = -(-steps // depth)
        end = _whole(n, grain)
        for first, last in itertools.pairwise(steps * i // groups for i in range(groups + 1)):
            own = np.arange(first, last)
            inner = [_wavefront(own, lo, _whole(hi, grain), lag, lag, chunk) for lo, hi in ranges]
            gaps = [_wavefront(own, edge, edge, -lag, lag, chunk) for edge in edges[:-1]]
            result += [[_wrapped(tasks, end, n) for tasks in phase] for phase in (inner, gaps)]
    if len(ranges) == 1:  # no other thread is waited for
        return [[np.concatenate([tasks for (tasks,) in result])]]
    return result


def _wavefront(steps: Host, first: int, last: int, shrinkage: int, lag: int, chunk: int) -> Host:
    """The i-th of the steps covers the rows from first + i shrinkage to last - i shrinkage."""
    i = np.arange(len(steps))
    fronts = np.arange(first, last + len(steps) * (lag - shrinkage), chunk)[:, None] - i * lag
    tasks = np.empty((*fronts.shape, 3), np.int64)
    tasks[..., 0] = steps
    tasks[..., 1] = np.maximum(fronts, first + i * shrinkage)
    tasks[..., 2] = np.minimum(fronts + chunk, last - i * shrinkage)
    return tasks[tasks[..., 1] < tasks[..., 2]]


def _wrapped(tasks: Host, period: int, n: int) -> Host:
    """With the negative rows moved to the end, and none beyond n."""
    both = np.stack([np.add(tasks, (0, period, period)), tasks], axis=1).reshape(-1, 3)
    both[:, 1:] = both[:, 1:].clip(0, n)
    return both[both[:, 1] < both[:, 2]]


def _whole(rows: float, grain: int) -> int:
    return max(int(-(-rows // grain)), 1) * grain
