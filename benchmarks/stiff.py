"""Stiff meshes: the default call against a plain shift-and-invert loop, and against SLEPc.

python -m benchmarks.stiff [--n 316] [--rounds 3] [--slepc-limit 5]
"""

import argparse
import functools
import itertools
import math
import tempfile

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

import xsketch
from benchmarks import peers
from benchmarks.race import error, header, medians, ms
from tests.cases import meshes, problems

ACCURACY = 1e-8
GRADING = 1.5
STEEP_GRADING = 2
SIDE = 316
SLEPC_LIMIT = 5


def plain_loop(f, mesh, b, sigma, is_enough):
    """Arnoldi on (K - sigma M)^-1 M, with the ordering that suits a mesh. f acts on scalars."""
    M = sp.eye(len(b), format="csr") if mesh.M is None else mesh.M
    factors = scipy.sparse.linalg.splu(
        sp.csc_array(mesh.K - sigma * M), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
    )
    basis = np.empty((1001, len(b)))
    H = np.zeros((1001, 1000))
    basis[0] = b / np.linalg.norm(b)

    def result(m):
        values, vectors = scipy.linalg.eig(H[:m, :m])
        y = vectors @ (f(sigma + 1 / values) * np.linalg.solve(vectors, np.eye(m)[0]))
        return np.linalg.norm(b) * y.real @ basis[:m]

    for m in range(1, 1001):
        w = factors.solve(M @ basis[m - 1])
        for _ in range(2):
            h = basis[:m] @ w
            w = w - h @ basis[:m]
            H[:m, m - 1] = H[:m, m - 1] + h
        H[m, m - 1] = np.linalg.norm(w)
        basis[m] = w / H[m, m - 1]
        if is_enough(m, result):
            break
    return result(m), m


def best_loop(f, mesh, b, sigma, reference):
    """The loop that is told how few steps suffice, and so needs no stopping test."""

    def is_accurate(m, result):
        return (m < 50 or m % 10 == 0) and error(result(m), reference) <= ACCURACY

    _, steps = plain_loop(f, mesh, b, sigma, is_accurate)
    return functools.partial(plain_loop, f, mesh, b, sigma, lambda m, _: m == steps), steps


def slepc(title, A, b, reference, limit):
    """Its solvers for f(A) b use products alone, and take no M."""
    with tempfile.TemporaryDirectory() as folder:
        arena = peers.Arena(problems.Problem(title, "exp", A, b, reference, 0), folder)
        if not arena.slepc:
            return "not installed"
        kinds = ("slepc-krylov", "slepc-expokit")
        best = min(arena.time(peers.Contender(kind, "exp", 30, 2), limit) for kind in kinds)
    return ms(best) if best < math.inf else f"over {limit:g} s"


def rows(n):
    """(title, mesh, f, the same on scalars, t, the loop's shift, target)."""
    for has_mass in (False, True):
        for grading, name in ((1, "uniform"), (GRADING, "graded")):
            mesh = meshes.Square(n, grading, has_mass)
            title = name + ", with M" * has_mass
            for t in (0.01, 1.25):
                scalar = functools.partial(lambda t, z: np.exp(-t * z), t)
                yield f"exp, t = −{t:g}, {title}", mesh, "exp", scalar, -t, -10 / t, 1 / 1.4
    for name, grading, has_mass in (
        ("graded", GRADING, False),
        ("graded, with M", GRADING, True),
        ("steeply graded", STEEP_GRADING, False),
    ):
        mesh = meshes.Square(n, grading, has_mass)
        middle = math.sqrt(mesh.values.min() * mesh.values.max())
        yield f"Power(−0.3), {name}", mesh, xsketch.Power(-0.3), lambda z: z**-0.3, 1, -middle, 2


def table(n, rounds, slepc_limit, every=1):
    """Print one row in `every`, and return the speed-ups by title and peer."""
    b = np.random.default_rng(0).random(n**2)
    speed_ups = {}
    header("Problem", "xsketch", "Plain loop", "Speed-up", "Target", "SLEPc")
    for title, mesh, f, scalar, t, sigma, target in itertools.islice(
        rows(n), every - 1, None, every
    ):
        reference = mesh.apply(scalar, b)
        call = functools.partial(xsketch.funm_multiply, f, mesh.K, b, t=t, M=mesh.M)
        result = call()
        (loop, steps) = best_loop(scalar, mesh, b, sigma, reference)
        assert error(result.x, reference) <= ACCURACY
        own, other = medians((call, loop), rounds)
        speed_ups[title, "plain loop"] = other / own
        can_run = f == "exp" and mesh.M is None and slepc_limit
        peer = slepc(title, t * mesh.K, b, reference, slepc_limit) if can_run else ""
        print(
            f"| {title} | {ms(own)}, {result.solves} solves | {ms(other)}, {steps} solves "
            f"| {other / own:.2f} | {target:.2g} | {peer} |",
            flush=True,
        )
    return speed_ups


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=SIDE, help="nodes along a side")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--slepc-limit", type=float, default=SLEPC_LIMIT, help="seconds, or 0")
    arguments = parser.parse_args()
    table(arguments.n, arguments.rounds, arguments.slepc_limit)


if __name__ == "__main__":
    main()
