"""The cost model's figure for a call, beside which its measured time is judged."""

import math
from unittest import mock

from xsketch._algorithms.algorithm import TRIAL_SHARE
from xsketch._driver import loop, reach, short_path
from xsketch._operators import cost

#: The checks of the arguments, and the result.
_OVERHEAD = 2.5e-4


def predicted(call):
    """In seconds: a search for the rows that b reaches, and the forecast of each run.

    A trial before a cheaper algorithm is planned to take only a share of that one's cost.
    """
    forecasts = []
    searches = []
    run_plan = loop.run_plan
    rows_reached = reach.rows_reached

    def counted(plan, problem, context):
        forecast = plan.algorithm.cost()
        if forecasts and forecasts[-1][0] > forecast:
            forecasts[-1][0] = TRIAL_SHARE * forecast
        forecasts.append([forecast if forecast < math.inf else 0.0, problem.width])
        return run_plan(plan, problem, context)

    def searched(A, sources):
        searches.append(cost.search(A.shape[0], A.nnz))
        return rows_reached(A, sources)

    # The driver makes the choice that the short path would.
    with (
        mock.patch.object(loop, "run_plan", counted),
        mock.patch.object(reach, "rows_reached", searched),
        mock.patch.object(short_path, "solve", return_value=None),
    ):
        call()
    return _OVERHEAD + 1e-9 * (sum(searches) + sum(map(math.prod, forecasts)))
