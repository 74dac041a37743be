"""Rounding errors measured by repetition, where a bound by norms is too pessimistic."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._functions.base import Errors
from .._restart import Outcome
from .._result import Halt, Status
from .._types import Array, Host
from .job import Job

#: The error over the disagreement of two runs, and of three. If one mode holds the whole error,
#: runs that miss the tolerance agree so well by chance about once in a thousand times.
MARGINS = (300.0, 10.0)


def by_agreement(job: Job, run: Callable[[int], tuple[Array, Host]], third_cost: float) -> Outcome:
    """`run(i)` fills the job's outputs, and returns them with the errors common to all runs."""
    earlier = [run(0)[0]]
    for i, margin in enumerate(MARGINS, 1):
        x, shared = run(i)
        norms = job.space.row_norms(x)
        apart = np.max([job.space.row_norms(x - other) for other in earlier], axis=0)
        outcome = Outcome(Errors.of(len(norms), rounding=margin * apart + shared), norms)
        if job.goal.is_met(outcome.errors, norms) or third_cost > job.budget.left:
            break
        earlier.append(x)
    return outcome


def repeat_breakdown(drive: Callable[[Job], Outcome], job: Job) -> Outcome:
    """For runs that end in a breakdown, and so have no Krylov error to tell them apart.

    f(tA) = f((t / c) (c A)), and with another c every rounding is another. That is not so for
    an exponential, whose small problem sees only the product of t and A.
    """
    count, product = len(job.times), job.product

    def run(i: int) -> tuple[Array, Host]:
        c = math.sqrt(0.5 + 0.13 * i)
        own = replace(job, times=job.times / c, product=lambda x, *rest: product(c * x, *rest))
        outcome = drive(own).first(count)
        job.outputs, job.is_stopped, job.assumption = own.outputs, own.is_stopped, own.assumption
        if outcome.halt or not own.leak < 1:
            raise outcome.halt or Halt(Status.UNREACHABLE)
        errors = outcome.errors
        shared = errors.krylov + errors.quadrature + own.leak * errors.rounding
        return own.outputs[:count, :], shared + job.space.eps * outcome.norms + job.space.underflow

    try:
        return by_agreement(job, run, 0)
    except Halt as halt:
        return job.abandoned(halt)
