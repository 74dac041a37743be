"""The driver: the cheapest plan for each group of columns, then fallbacks for those that miss."""

from dataclasses import replace

from .._failure import Cause
from .._problem.context import Context
from .._problem.problem import Problem
from .._types import Array
from .columns import Columns
from .diagnosis import diagnose
from .fallbacks import Case, next_plan
from .outcome import Outcome, Tally
from .plan import History, Plan
from .selection import Selection
from .splitting import selection_for
from .transforms import run_plan
from .verdict import compared, judge, merged


def solve(problem: Problem, context: Context, block: Array) -> Outcome:
    """`problem` is complete but for b, which is this block of shape (N, k)."""
    columns = Columns(problem, block)
    tally = Tally(problem, context)
    if not columns:
        return tally.outcome(is_complete=True)
    selection = selection_for(columns.summary(), context, solve)
    while columns and not context.is_stopped:
        first = selection.choose()
        group = columns.take(first.algorithm.width)
        for history in _first_attempt(first, group, columns.problem_for(group), selection):
            if history.cause:
                context.progress.columns = history.columns
                case = Case(columns.problem_for(history.columns), context, selection, history)
                while plan := next_plan(case):
                    _further_attempt(plan, case)
                history.conclude(diagnose(history, case.problem, context))
            tally.add(history)
            selection.learn(history)
    return tally.outcome(is_complete=not columns)


def _first_attempt(
    plan: Plan, group: range, problem: Problem, selection: Selection
) -> list[History]:
    """One history for the whole group if that is final; or else one for each column."""
    context = selection.watching(plan, len(group), None)
    context.progress.columns = group
    x = run_plan(plan, problem, context)
    context.progress.store(x.outputs)
    whole = History(group, judge(plan, x, problem, context))
    is_one = len(group) == 1 or (problem.form and problem.form.is_pooled)
    if is_one or whole.cause in (None, Cause.FULL_PRECISION):
        return [whole]
    return [
        History(group[j : j + 1], judge(plan, x.column(j, len(group)), problem, context))
        for j in range(len(group))
    ]


def _further_attempt(plan: Plan, case: Case) -> None:
    problem, context, selection, history = case
    earlier = history.best.x
    is_list = problem.f.is_list or problem.form is not None
    context = selection.watching(plan, problem.width, history)
    # Only a finished attempt spares outputs: a rival that overtakes one was priced for them all.
    if is_list and history.finished():
        is_met = problem.tolerance.where_met(earlier.errors, earlier.norms)
        context = replace(context, is_met=is_met[:: problem.width])
    x = run_plan(plan, problem, context)
    if history.attempts[0].cause is Cause.MISSED and problem.form is None:
        x = compared(x, earlier, problem, context.progress.stored_outputs())
    if is_list:
        x = merged(plan, x, earlier, problem, context.progress.stored_outputs())
    if history.add(judge(plan, x, problem, context), context.is_stopped, is_list):
        context.progress.store(x.outputs)
