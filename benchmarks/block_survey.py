"""Both surveys with three columns in b: does every column of a converged block meet the tolerance?

python -m benchmarks.block_survey [--cases 510] [--first 0] [--list]
"""

import multiprocessing
import os

from benchmarks.seeds import survey_parser
from tests.cases import applications, surveys

SURVEYS = {
    "From applications": surveys.SURVEYS["applications-blocks"],
    "From spectra": surveys.SURVEYS["spectra-blocks"],
}


def examine(name, seed):
    trial = SURVEYS[name].solve(SURVEYS[name].make(seed, surveys.from_cache))
    return trial.label, trial.converged, trial.excess, trial.assumes_zero


def main():
    arguments = survey_parser(__doc__, 510).parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = "1"  # one worker a core
    seeds = range(arguments.first, arguments.first + arguments.cases)
    print("| Survey | Blocks | Converged | Above the tolerance | Worst error / tolerance ", end="")
    print("| Counted apart |\n|" + " --- |" * 6)
    for name in SURVEYS:
        with multiprocessing.get_context("spawn").Pool() as pool:
            rows = pool.starmap(examine, [(name, s) for s in seeds], chunksize=applications.GROUP)
        converged = [row for row in rows if row[1]]
        claims = [excess for _, _, excess, assumes in converged if excess <= 1 or not assumes]
        print(
            f"| {name} | {len(rows)} | {len(converged)} | {sum(c > 1 for c in claims)} "
            f"| {max(claims):.2g} | {len(converged) - len(claims)} |",
            flush=True,
        )
        for label, _, excess, _ in converged * arguments.list:
            if excess > 1:
                print(f"  {label}; error {excess:.1e} tolerances")


if __name__ == "__main__":
    main()
