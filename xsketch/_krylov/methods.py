"""The schedule of each method."""

import functools

from .._backends.operator import Operator
from .._problem.methods import (
    AdaptiveArnoldi,
    Arnoldi,
    Auto,
    FullyOrthogonalised,
    Method,
    ShiftInvert,
    SketchedArnoldi,
)
from .auto_schedule import AutoSchedule
from .processes.arnoldi import ArnoldiProcess
from .processes.process import CyclePlan
from .processes.truncated import TruncatedProcess
from .schedule import FixedSchedule, RestartProfile, Schedule, sketched_plan


@functools.singledispatch
def schedule_of(method: Method, _A: Operator, _: RestartProfile) -> Schedule:
    """For one run."""
    raise NotImplementedError(method)


@schedule_of.register
def _arnoldi(method: Arnoldi, A: Operator, _: RestartProfile) -> Schedule:
    plan = CyclePlan(ArnoldiProcess, method.m, method.harmonic, keep=method.keep)
    return FixedSchedule(plan, A.space)


@schedule_of.register
def _sketched_arnoldi(method: SketchedArnoldi, A: Operator, _: RestartProfile) -> Schedule:
    """Algorithm 5: Algorithm 1 with the process of Algorithm 2, or of Algorithm 3 if harmonic."""
    plan = CyclePlan(ArnoldiProcess, method.m, method.harmonic, keep=method.keep)
    return FixedSchedule(sketched_plan(plan, method.keep, A.space, method.sketch_size), A.space)


@schedule_of.register
def _adaptive_arnoldi(method: AdaptiveArnoldi, A: Operator, _: RestartProfile) -> Schedule:
    """Algorithm 6: Algorithm 1 with the process of Algorithm 4."""
    plan = CyclePlan(
        TruncatedProcess,
        method.m,
        method.harmonic,
        keep=method.keep,
        truncation=method.truncation,
        max_condition=method.max_condition,
        check_every=method.check_every,
        sketched_update=method.sketched,
    )
    return FixedSchedule(plan, A.space)


@schedule_of.register
def _auto(method: Auto, A: Operator, profile: RestartProfile) -> Schedule:
    is_orthonormal = isinstance(method, FullyOrthogonalised)
    return AutoSchedule(A, profile, is_orthonormal, method.max_vectors)


@schedule_of.register
def _shift_invert(method: ShiftInvert, A: Operator, profile: RestartProfile) -> Schedule:
    schedule = AutoSchedule(A, profile, True, method.max_vectors)
    schedule.remedy = "Lower max_vectors of ShiftInvert."
    return schedule
