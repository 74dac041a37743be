"""The cost model's figure for a call, beside which its measured time is judged."""

import math
from unittest import mock

from xsketch._driver import loop, short_path

#: The checks of the arguments, and the result.
_OVERHEAD = 2.5e-4


def predicted(call):
    """In seconds: the forecast of each algorithm that runs, times its columns."""
    total = _OVERHEAD
    run_plan = loop.run_plan

    def counted(plan, problem, context):
        nonlocal total
        cost = plan.algorithm.cost()
        total += 1e-9 * cost * problem.width if cost < math.inf else 0.0
        return run_plan(plan, problem, context)

    # The driver makes the choice that the short path would.
    with (
        mock.patch.object(loop, "run_plan", counted),
        mock.patch.object(short_path, "solve") as solve,
    ):
        solve.return_value = None
        call()
    return total
