"""Cases of either survey that differ only in b, solved as one block."""

from dataclasses import replace

import numpy as np

import xsketch
from tests.cases.applications import Trial

COLUMNS = 3
#: The callback stops a call after this many products for each column. A budget so small would keep
#: the columns apart.
PATIENCE = 1_500


def try_block(cases):
    """Its error is that of the worst column."""
    first = cases[0]
    result = xsketch.funm_multiply(
        first.f,
        first.A,
        np.stack([case.b for case in cases], axis=1),
        t=first.t,
        rtol=first.rtol,
        atol=first.atol,
        callback=lambda iterate: iterate.matvecs > PATIENCE * len(cases),
        on_failure="ignore",
    )
    with np.errstate(all="ignore"):
        excesses = [
            replace(case, atol=first.atol).excess(x)
            for x, case in zip(result.x.T, cases, strict=True)
        ]
    return Trial.of(str(first), result, max(excesses))
