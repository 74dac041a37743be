"""An f given as a callable on dense matrices."""

from functools import partial
from typing import Any

from .._functions.dense import DenseFunction
from .._restart import Outcome
from .job import Job


def solve(f: Any, job: Job) -> Outcome:
    operator = job.operator()
    job.allocate()
    return job.run(
        operator, job.b, job.b_norm, lambda: DenseFunction(f, job.times * operator.unit),
        evidence=partial(job.probe, operator),
    )  # fmt: skip
