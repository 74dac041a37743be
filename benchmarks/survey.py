"""The accuracy survey: can `converged` be believed, and what does honesty cost?

python -m benchmarks.survey [--cases 1020] [--first 0] [--list]
"""

import collections
import multiprocessing
import os
import warnings

import numpy as np
import scipy.sparse.linalg

import xsketch
from benchmarks.seeds import survey_parser
from tests.cases.spectra import METHODS, Trial, make_case, try_xsketch


def try_scipy(case):
    """SciPy has no flag: whatever it returns without an exception counts as its claim."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            b = case.b.astype(np.result_type(case.A.dtype, case.b.dtype, case.t))
            x = scipy.sparse.linalg.funm_multiply_krylov(
                case.function.dense, case.A, b, t=case.t, rtol=case.rtol
            )
    except (ValueError, IndexError, ArithmeticError):
        return Trial(str(case), "exception", np.inf)
    return Trial(str(case), "converged", np.nan_to_num(case.error(x) / case.rtol, nan=np.inf))


def examine(seed, with_scipy=True):
    """Auto, one explicit method (all of them where Auto fails), and SciPy."""
    case = make_case(seed)
    auto = try_xsketch(case, xsketch.Auto())
    turn = seed % len(METHODS)
    explicit = []
    for method in METHODS[turn:] + METHODS[:turn]:
        explicit.append(try_xsketch(case, method))
        if auto.converged or explicit[-1].converged:
            break
    return auto, explicit, try_scipy(case) if with_scipy else None


def summary(name, trials):
    claims = np.array([trial.excess for trial in trials if trial.converged])
    return (
        f"| {name} | {len(trials)} | {len(claims)} | {np.mean(claims <= 1):.1%} "
        f"| {np.sum(claims > 10)} | {claims.max():.2g} |"
    )


def main():
    parser = survey_parser(__doc__, 1020)
    parser.add_argument("--no-scipy", action="store_true")
    arguments = parser.parse_args()
    with_scipy = not arguments.no_scipy and hasattr(scipy.sparse.linalg, "funm_multiply_krylov")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers, one on each core
    seeds = range(arguments.first, arguments.first + arguments.cases)
    with multiprocessing.get_context("spawn").Pool() as pool:
        rows = pool.starmap(examine, [(seed, with_scipy) for seed in seeds], chunksize=4)

    autos = [auto for auto, _, _ in rows]
    explicit = [trial for _, trials, _ in rows for trial in trials]
    print("| Solver | Runs | Claimed | Within rtol | Above 10 rtol | Worst error / rtol |")
    print("| --- | --- | --- | --- | --- | --- |")
    print(summary("`Auto`", autos))
    print(summary("explicit methods", explicit))
    if with_scipy:
        print(summary("SciPy", [trial for _, _, trial in rows]))
    solvable = [(auto, trials[-1]) for auto, trials, _ in rows if trials[-1].converged]
    missed = [(auto, other) for auto, other in solvable if not auto.converged]
    solved = len(solvable) - len(missed)
    print(f"\nAuto solves {solved} of the {len(solvable)} cases that an explicit method solves.")
    overheads = [auto.matvecs / max(auto.needed, 1) - 1 for auto in autos if auto.converged]
    print(f"Its extra products: median {np.median(overheads):.0%}, mean {np.mean(overheads):.0%}.")
    print("Its statuses:", dict(collections.Counter(auto.status for auto in autos)))
    print("Those of the explicit methods:", dict(collections.Counter(t.status for t in explicit)))
    if arguments.list:
        wrong = [trial for trial in autos + explicit if trial.converged and trial.excess > 1]
        needless = [a for a in autos if not a.converged and a.excess < 0.1]
        for title, trials in (
            ("Converged, but above the tolerance", wrong),
            ("Missed by Auto", [trial for pair in missed for trial in pair]),
            ("Given up by Auto although accurate", needless),
        ):
            print(f"\n{title}:")
            for trial in trials:
                print(f"  {trial}")


if __name__ == "__main__":
    main()
