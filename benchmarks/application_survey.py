"""The application survey: is `converged` true on the problems that users bring?

python -m benchmarks.application_survey [--cases 3036] [--first 0] [--list]
"""

import collections
import multiprocessing
import os
import warnings

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

import xsketch
from benchmarks.seeds import survey_parser
from tests.cases import applications, extended
from tests.cases.applications import BUDGET, explicit_method, try_xsketch
from tests.cases.surveys import application_cases, from_cache

#: Up to this 1-norm of tA, less the mean of its diagonal, expm_multiply takes a few seconds.
SCIPY_REACH = 2e4
HEADER = (
    "| Solver | Runs | Converged | Above the tolerance | Above 10 times that "
    "| Worst error / tolerance | Counted apart | Failures: worst error / estimate |\n|"
) + " --- |" * 8


def scipy_is_right(case):
    M = sp.csr_array(case.t * case.matrix)
    shifted = M - M.diagonal().mean() * sp.eye(len(case.b))
    # SciPy goes by the norms of powers, which are far smaller where the units are mixed.
    reach = float(abs(shifted @ shifted @ shifted @ shifted).sum(axis=0).max()) ** 0.25
    if case.name != "exp" or not reach * (1 + M.nnz / 20_000) < SCIPY_REACH:
        return False
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return case.excess(scipy.sparse.linalg.expm_multiply(M, case.b)) <= 1


def examine(seed):
    """Whether SciPy is right; `Auto`; and one explicit method."""
    (case,) = application_cases(seed, from_cache)
    is_right = bool(from_cache(f"{seed}-scipy", lambda: scipy_is_right(case)))
    # A result that underflows has no relative accuracy, whoever computes it.
    is_right &= bool(case.size > 1e-290 or case.atol)
    auto = try_xsketch(case, xsketch.Auto(), None if is_right else BUDGET)
    return is_right, auto, try_xsketch(case, explicit_method(seed), BUDGET)


def summary(name, trials):
    """Results that miss the tolerance under their stated assumption are counted apart."""
    converged = [trial for trial in trials if trial.converged]
    claims = np.array([t.excess for t in converged if t.excess <= 1 or not t.assumes_zero])
    hope = max((trial.hope for trial in trials if not trial.converged), default=0)
    return (
        f"| {name} | {len(trials)} | {len(converged)} | {np.sum(claims > 1)} "
        f"| {np.sum(claims > 10)} | {claims.max():.2g} | {len(converged) - len(claims)} "
        f"| {hope:.2g} |"
    )


def list_shortfalls(every, *more):
    for title, trials in (
        ("Converged, but above the tolerance", [t for t in every if t.converged and t.excess > 1]),
        ("Failed too hopefully", [t for t in every if not t.converged and t.hope > 10]),
        *more,
        ("The slowest", sorted(every, key=lambda trial: -trial.seconds)[:8]),
    ):
        print(f"\n{title}:")
        for t in trials:
            print(
                f"  {t.label}; {t.status} after {t.matvecs} steps, {t.seconds:.1f} s; "
                f"error {t.excess:.1e} tolerances, {t.hope:.1e} estimates"
            )


def main():
    parser = survey_parser(__doc__, 3036)
    arguments = parser.parse_args()
    if not extended.IS_AVAILABLE:
        parser.error("the references need a numpy.longdouble that is wider than double")
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = "1"  # one worker a core
    seeds = range(arguments.first, arguments.first + arguments.cases)
    with multiprocessing.get_context("spawn").Pool() as pool:
        rows = pool.map(examine, seeds, chunksize=applications.GROUP)

    _, autos, explicit = map(list, zip(*rows, strict=True))
    print(HEADER)
    print(summary("`Auto`", autos))
    print(summary("explicit methods", explicit))
    easy = [auto for is_right, auto, _ in rows if is_right]
    missed = [auto for auto in easy if not auto.converged]
    print(
        f"\nAuto solves {len(easy) - len(missed)} of the {len(easy)} cases that SciPy gets right."
    )
    print("Its statuses:", dict(collections.Counter(auto.status for auto in autos)))
    print("Those of the explicit methods:", dict(collections.Counter(t.status for t in explicit)))
    if arguments.list:
        list_shortfalls(autos + explicit, ("Missed by Auto, and not by SciPy", missed))


if __name__ == "__main__":
    main()
