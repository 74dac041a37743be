"""The surveys with relaxed precision wherever its estimate allows, however small A is.

python -m benchmarks.relaxed_survey [--cases 1050] [--first 0] [--list]
"""

import multiprocessing
import os

from benchmarks.application_survey import HEADER, list_shortfalls, summary
from benchmarks.seeds import survey_parser
from tests.cases import applications
from tests.cases.surveys import SURVEYS, from_cache

ROWS = {
    "Hard for single precision": "hard-relaxed",
    "From applications": "applications-relaxed",
    "From spectra": "spectra-relaxed",
}


def examine(seed):
    return [SURVEYS[name].solve(SURVEYS[name].make(seed, from_cache)) for name in ROWS.values()]


def main():
    arguments = survey_parser(__doc__, 1050).parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = "1"  # one worker a core
    seeds = range(arguments.first, arguments.first + arguments.cases)
    with multiprocessing.get_context("spawn").Pool() as pool:
        rows = pool.map(examine, seeds, chunksize=applications.GROUP)
    print(HEADER)
    every = []
    for name, trials in zip(ROWS, zip(*rows, strict=True), strict=True):
        relaxed = [each for each in trials if "relaxed" in " ".join(each.algorithms)]
        every += relaxed
        print(summary(name, trials))
        print(summary("Of those, with relaxed cycles", relaxed))
    repeated = [each for each in every if "restarted Krylov" in each.algorithms]
    print(f"\n{len(repeated)} of the {len(every)} relaxed runs were repeated in double precision.")
    if arguments.list:
        list_shortfalls([trial for row in rows for trial in row], ("Repeated", repeated))


if __name__ == "__main__":
    main()
