"""Long runs against another version of xsketch, of which FOLDER is a checkout.

python -m benchmarks.baseline FOLDER [--rounds 5]
"""

import argparse
import dataclasses

import numpy as np
import scipy.sparse as sp

from benchmarks.race import BASELINE, Race, load_baseline, ours, table
from tests.cases import meshes, problems

RTOL = 1e-7


def cube(baseline):
    A = meshes.random_medium((63, 63, 63))
    b = np.ones(63**3)
    reference = ours("invsqrt", A, b, baseline, rtol=1e-11)()
    return problems.Problem("random medium, 63³, invsqrt", "invsqrt", A, b, reference, 0)


def shuffled(problem):
    order = np.random.default_rng(0).permutation(len(problem.b))
    return dataclasses.replace(
        problem,
        title=f"{problem.title}, shuffled",
        A=sp.csr_array(problem.A[order][:, order]),
        b=problem.b[order],
        reference=problem.reference[order],
    )


def races(baseline):
    named = problems.PROBLEMS
    for make, target in (
        (named["mesh100"], 1.7),
        (named["gnutella"], 1.7),
        (named["wilson"], 1.5),
        (named["wiki"], 1.5),
        (named["mesh500"], 1.25),
        (named["decay500"], 1.25),
        (lambda: cube(baseline), 1.25),
        (lambda: shuffled(named["decay500"]()), 1),
    ):
        try:
            own = make()
        except FileNotFoundError as missing:
            print(f"Skipped: {missing}.")
            continue
        call = ours(own.f, own.A, own.b, rtol=RTOL)
        peer = ours(own.f, own.A, own.b, baseline, rtol=RTOL)
        yield Race(own.title, call, "the baseline", peer, own.reference, RTOL, target)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("baseline", metavar="FOLDER", type=load_baseline, help=BASELINE)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    table(races(arguments.baseline), arguments.rounds)


if __name__ == "__main__":
    main()
