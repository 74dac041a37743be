"""The cost model's figure for a call, beside which its measured time is judged."""

from unittest import mock

from xsketch._driver import loop


def predicted(call):
    """In seconds: the forecast of each algorithm that runs, times its columns."""
    total = 0.0
    run_plan = loop.run_plan

    def counted(plan, problem, context):
        nonlocal total
        cost = plan.algorithm.cost()
        total += 1e-9 * cost * problem.width if cost < float("inf") else 0.0
        return run_plan(plan, problem, context)

    with mock.patch.object(loop, "run_plan", counted):
        call()
    return total + 1e-4
