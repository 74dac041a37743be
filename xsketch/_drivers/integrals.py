"""The logarithm and Stieltjes functions: one run from b serves every t."""

from typing import Any

import numpy as np

from .._functions.base import ErrorFunction, bundled
from .._functions.cut import BELOW_START, ON_CUT, Cut
from .._functions.densities import Density, LogDensity, UserDensity
from .._functions.resolvent import Resolvent
from .._restart import Outcome
from .._types import Host
from .job import Job, rays

Parts = list[tuple[Density, Cut, Host]]


def solve(f: Any, job: Job) -> Outcome:
    operator, times, discs, is_local = job.operator(), job.times, job.discs(), job.is_local

    def make_function() -> ErrorFunction:
        scaled = times * operator.unit
        parts = _logarithm(scaled) if f == "log" else _stieltjes(f, scaled)
        return bundled(
            [
                (Resolvent(density, cut, None, discs(operator), is_local), rows)
                for density, cut, rows in parts
            ],
            len(times),
        )

    job.allocate()
    return job.run(operator, job.b, job.b_norm, make_function)


def _logarithm(times: Host) -> Parts:
    return [
        (LogDensity(np.abs(times[rows])), Cut(direction, ON_CUT), rows)
        for direction, rows in rays(times).items()
    ]


def _stieltjes(f: Any, times: Host) -> Parts:
    # f(0 A) is f(1 * (0 A)), which the direction 0 gives.
    scales = np.where(times == 0, 1, np.abs(times))
    parts: Parts = []
    for direction, rows in (rays(times) | {0: np.flatnonzero(times == 0)}).items():
        # The cut starts at -start / |t|, so then each t has its own shifts.
        for group in rows[:, None] if f.start or not len(rows) else [rows]:
            cut = Cut(direction, BELOW_START, shift=f.start / scales[group[0]])
            parts.append((UserDensity(f.density, f.start, scales[group]), cut, group))
    return parts
