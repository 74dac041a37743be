"""Do converged gradients meet the tolerance, on the small cases of both surveys?

python -m benchmarks.gradient_survey [--cases 600] [--first 0] [--list]
"""

import math
import multiprocessing
import os

from benchmarks.seeds import survey_parser
from tests.cases import gradients


def examine(seed):
    trial = gradients.try_gradient(gradients.make_case(seed))
    excess = None if math.isnan(trial.excess) else trial.excess
    return f"{trial.label}; {trial.status}.", trial.converged, excess


def main():
    arguments = survey_parser(__doc__, 600).parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = "1"  # one worker a core
    seeds = range(arguments.first, arguments.first + arguments.cases)
    with multiprocessing.get_context("spawn").Pool() as pool:
        rows = pool.map(examine, seeds, chunksize=1)
    claims = [excess for _, _, excess in rows if excess is not None]
    print("| Gradients | Converged | With a reference | Above the tolerance ", end="")
    print("| Worst error / tolerance |\n|" + " --- |" * 5)
    print(
        f"| {len(rows)} | {sum(row[1] for row in rows)} | {len(claims)} "
        f"| {sum(c > 1 for c in claims)} | {max(claims):.2g} |"
    )
    for label, converged, excess in rows * arguments.list:
        if not converged:
            print(f"  {label}")
        elif excess and excess > 1:
            print(f"  {label} The error is {excess:.1e} tolerances.")


if __name__ == "__main__":
    main()
