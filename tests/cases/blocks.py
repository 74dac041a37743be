"""Cases of either survey that differ only in b, solved as one block."""

import numpy as np

import xsketch

COLUMNS = 3
#: The callback stops a call after this many products for each column. A budget so small would keep
#: the columns apart.
PATIENCE = 1_500


def try_block(f, A, cases, t, rtol, atol=0.0):
    """The result, and the largest error of a column over its tolerance."""
    result = xsketch.funm_multiply(
        f, A, np.stack([case.b for case in cases], axis=1), t=t, rtol=rtol, atol=atol,
        callback=lambda iterate: iterate.matvecs > PATIENCE * len(cases), on_failure="ignore",
    )  # fmt: skip
    with np.errstate(all="ignore"):
        excesses = [
            np.linalg.norm(x - case.reference)
            / max(rtol * np.linalg.norm(case.reference), atol, 5e-324)
            for x, case in zip(result.x.T, cases, strict=True)
        ]
    return result, float(np.nan_to_num(np.max(excesses), nan=np.inf))


def try_spectrum(cases):
    first = cases[0]
    return try_block(first.function.f, first.A, cases, first.t, first.rtol)


def try_application(cases):
    first = cases[0]
    return try_block(first.f, first.A, cases, first.t, first.rtol, first.atol)
