"""Short calls, blocks and Hermitian problems, each against the tool that its users have.

    python -m benchmarks.jobs [JOB ...] [--rounds 5] [--baseline FOLDER]

QuSpin and PyGSP come with the extra `peers`. FOLDER is a checkout of another version of xsketch.
"""

import argparse
import functools
import warnings

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.special
from scipy.sparse.linalg import expm_multiply

import xsketch
from benchmarks.race import BASELINE, Race, error, load_baseline, ours, table
from tests.cases import physics, problems
from xsketch._backends import choice

STEP = -0.05j


def random_state(*shape):
    generator = np.random.default_rng(0)
    return generator.standard_normal(shape) + 1j * generator.standard_normal(shape)


def plain_arnoldi(multiply, b, t, m):
    basis, H = problems.arnoldi(multiply, b, m)
    return np.linalg.norm(b) * scipy.linalg.expm(t * H)[:, 0] @ basis


def plain_chebyshev(H, b, times, accuracy):
    """exp(-i t H) b on Gershgorin's interval, with Bessel's functions as coefficients."""
    radii = np.ravel(abs(H).sum(axis=1)) - abs(H.diagonal())
    low = (H.diagonal() - radii).min()
    high = (H.diagonal() + radii).max()
    centre = (high + low) / 2
    half = (high - low) / 2
    k = np.arange(int(1.5 * half * times.max()) + 40)
    c = 2 * (-1j) ** k * scipy.special.jv(k, half * times[:, None])
    c[:, 0] /= 2
    scaled = (2 / half * (H - centre * sp.eye(len(b)))).astype(complex)
    previous = b
    current = scaled @ b / 2
    x = np.outer(c[:, 0], previous) + np.outer(c[:, 1], current)
    for j in range(2, np.flatnonzero(abs(c).max(axis=0) > accuracy / 4)[-1] + 1):
        previous, current = current, scaled @ current - previous
        for i in np.flatnonzero(abs(c[:, j]) > accuracy / 4):
            x[i] += c[i, j] * current
    return x * np.exp(-1j * centre * times)[:, None]


def short_calls(_):
    for sites in (8, 12, 16):
        H = physics.spin_chain(sites)
        b = random_state(2**sites)
        peer = functools.partial(expm_multiply, STEP * H, b)
        title = f"One short step, N = {len(b):,}"
        yield Race(title, ours("exp", H, b, t=STEP, rtol=1e-12), "SciPy", peer, peer(), 1e-12, 2)
        call = ours("exp", H.dot, b, t=STEP)
        loop = functools.partial(plain_arnoldi, H.dot, b, STEP, 9)
        yield Race(f"{title}, callable", call, "plain Arnoldi", loop, peer(), 1e-8, 0.5)


def repeated_steps(_):
    from quspin.tools.evolution import ExpmMultiplyParallel

    for sites in (8, 12, 16):
        H = physics.spin_chain(sites)
        b = random_state(2**sites)
        operator = xsketch.funm_operator("exp", H, t=STEP, rtol=1e-12)
        peer = ExpmMultiplyParallel(sp.csr_matrix(H), a=STEP)
        work = np.empty(2 * len(b), complex)
        yield Race(
            f"Repeated steps, N = {len(b):,}",
            functools.partial(operator.matvec, b),
            "QuSpin",
            functools.partial(peer.dot, b, work_array=work),
            expm_multiply(STEP * H, b),
            1e-12,
            0.5 if sites == 8 else 1,
        )


def compat(_):
    rows = {
        "birth-death chain, N = 120": (2 * physics.birth_death(120), np.eye(120)[0]),
        "birth-death chain, N = 120, long": (100 * physics.birth_death(120), np.eye(120)[0]),
        "identity block, N = 256": (STEP * physics.spin_chain(8), np.eye(256)),
        "damped cavity, N = 5,776": (5 * physics.damped_cavity(76), problems.unit_vector(76**2, 0)),
        "short step, N = 65,536": (STEP * physics.spin_chain(16), random_state(2**16)),
    }
    for name, (A, B) in rows.items():
        call, peer = (
            functools.partial(f, A, B) for f in (xsketch.compat.expm_multiply, expm_multiply)
        )
        yield Race(f"compat, {name}", call, "SciPy", peer, peer(), 1e-11, 1)
        if len(B) >= choice.NUMBA_MIN_LENGTH:
            yield Race(
                f"compat, {name}, no Numba", without_numba(call), "SciPy", peer, peer(), 1e-11, 1
            )


def without_numba(call):
    def plain():
        threshold = choice.NUMBA_MIN_LENGTH
        choice.NUMBA_MIN_LENGTH = float("inf")
        try:
            return call()
        finally:
            choice.NUMBA_MIN_LENGTH = threshold

    return plain


def spin_chain(_):
    H = physics.spin_chain(20, up=10)
    b = random_state(H.shape[0])
    for count in (1, 100):
        times = np.linspace(0, 5, count + 1)[1:]
        call = ours("exp", H, b, t=-1j * times)
        peer = functools.partial(plain_chebyshev, H, b, times)
        yield Race(
            f"Spin chain, N = {len(b):,}, {count} time{'s' * (count > 1)}",
            lambda call=call: call().T,
            "plain Chebyshev",
            lambda peer=peer: peer(1e-8).T,
            peer(1e-13).T,
            1e-8,
            1.5,
        )


def graph_heat(_):
    import pygsp

    L = physics.neighbour_graph(50_000)
    B = np.random.default_rng(0).standard_normal((50_000, 64))
    graph = pygsp.graphs.Graph(sp.diags(L.diagonal()) - L)
    graph.estimate_lmax()
    heat = pygsp.filters.Heat(graph, 2 * graph.lmax)
    reference = expm_multiply(-2 * L, B)
    order = next(
        k for k in range(20, 200, 2) if error(heat.filter(B[:, 0], order=k), reference[:, 0]) < 5e-9
    )
    peer = functools.partial(heat.filter, B, order=order)
    yield Race(
        "Graph heat kernel, 64 columns", ours("exp", L, B, t=-2), "PyGSP", peer, reference, 1e-8, 4
    )


def mesh_blocks(baseline):
    A = xsketch.gallery.convection_diffusion(100)
    B = np.random.default_rng(0).standard_normal((10_000, 16))
    title = "Convection-diffusion, 16 columns"
    peer = functools.partial(expm_multiply, -0.05 * A, B)
    yield Race(f"{title}, exp", ours("exp", A, B, t=-0.05), "SciPy", peer, peer(), 1e-8, 5)
    if baseline:
        reference = ours("invsqrt", A, B, baseline, rtol=1e-11)()
        call, peer = (ours("invsqrt", A, B, library) for library in (xsketch, baseline))
        yield Race(f"{title}, invsqrt", call, "the baseline", peer, reference, 1e-8, 2)


def dense_kernel(_):
    K = physics.kernel_matrix(4000)
    B = np.random.default_rng(0).standard_normal((4000, 16))
    values, vectors = np.linalg.eigh(K)
    reference = vectors * np.sqrt(values) @ (vectors.T @ B)
    counts = [
        xsketch.funm_multiply("sqrt", K, B[:, 0], method=method).matvecs
        for method in (xsketch.Auto(), xsketch.Arnoldi(600))
    ]
    title = "Dense kernel, N = 4,000, sqrt, 16 columns"
    one = ours("sqrt", K, B[:, 0])
    yield Race(title, ours("sqrt", K, B), "one column", one, reference, 1e-8, 0.25)
    print("One column takes {} products, and unrestarted Arnoldi {}.".format(*counts))


JOBS = {
    job.__name__: job
    for job in (
        short_calls,
        repeated_steps,
        compat,
        spin_chain,
        graph_heat,
        mesh_blocks,
        dense_kernel,
    )
}


def races(names, baseline):
    for name in names:
        try:
            yield from JOBS[name](baseline)
        except ImportError as missing:
            print(f"Skipped {name}: {missing}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--baseline", metavar="FOLDER", type=load_baseline, help=BASELINE)
    arguments = parser.parse_args()
    warnings.simplefilter("error", xsketch.ConvergenceWarning)
    table(races(arguments.jobs or JOBS, arguments.baseline), arguments.rounds)


if __name__ == "__main__":
    main()
