"""Both surveys by `ShiftInvert`, and meshes with mass matrices by every method.

python -m benchmarks.solve_survey [--cases 1020] [--first 0] [--list]
"""

import multiprocessing
import os

import xsketch
from benchmarks.application_survey import HEADER, list_shortfalls, summary
from benchmarks.seeds import survey_parser
from tests.cases import applications, pencils
from tests.cases.applications import BUDGET, explicit_method, try_xsketch
from tests.cases.surveys import application_cases, from_cache, spectrum_cases


def examine(seed):
    cases = application_cases(seed, from_cache) + spectrum_cases(seed, from_cache)
    pencil = pencils.make_case(seed)
    runs = [(case, pencils.shift_invert(case)) for case in (*cases, pencil)]
    runs += [(pencil, xsketch.Auto()), (pencil, explicit_method(seed))]
    return [try_xsketch(case, method, BUDGET) for case, method in runs]


ROWS = [
    "From applications, `ShiftInvert`",
    "From spectra, `ShiftInvert`",
    "With M, `ShiftInvert`",
    "With M, `Auto`",
    "With M, explicit methods",
]


def main():
    arguments = survey_parser(__doc__, 1020).parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = "1"  # one worker a core
    seeds = range(arguments.first, arguments.first + arguments.cases)
    with multiprocessing.get_context("spawn").Pool() as pool:
        rows = pool.map(examine, seeds, chunksize=applications.GROUP)
    print(HEADER)
    for name, trials in zip(ROWS, zip(*rows, strict=True), strict=True):
        print(summary(name, trials))
    if arguments.list:
        list_shortfalls([trial for row in rows for trial in row])


if __name__ == "__main__":
    main()
