"""Fixed cases of the kinds on which a Krylov method is easily far slower than the usual tool."""

import numpy as np
import scipy.sparse as sp

import xsketch
from benchmarks.speed_survey import models
from benchmarks.speed_survey.cases import Case, compact
from tests.cases import physics
from tests.cases.problems import unit_vector


def _case(label, A, B, length=None, direction=1.0, name="exp"):
    A = compact(A) if sp.issparse(A) else A
    norm = float(abs(A).sum(axis=0).max())
    times = np.array([direction * length / norm if length else 1.0])
    return Case("known", label, name, A, B, times, norm, not abs(A - A.T.conj()).max())


def cases():
    rng = np.random.default_rng(0)
    yield _case("spin chain", physics.spin_chain(8), rng.standard_normal(256), 1e5, -1j)
    yield _case("lindbladian", physics.damped_cavity(12), unit_vector(144, 0), 1e5)
    yield _case(
        "covariance", physics.kernel_matrix(300), rng.standard_normal((300, 64)), name="sqrt"
    )
    for n in (4, 20, 60):
        yield _case("rate matrix", models.generator(rng.random((n, n))).toarray(), np.eye(n), 3)
    yield _case("spin chain", physics.spin_chain(12), rng.standard_normal(4096), 4e4, -1j)
    yield _case("lindbladian", physics.damped_cavity(40, loss=0.01), unit_vector(1600, 0), 3e4)
    W = models.hubs(rng, 10_000)
    seeds = np.zeros((10_000, 200))
    seeds[rng.choice(10_000, 200, replace=False), np.arange(200)] = 1
    walk = models.generator(W.multiply(1 / np.ravel(W.sum(axis=0))))
    for length in (4, 20):
        yield _case("random walk with hubs", walk, seeds, length)
    for n, length in ((2000, 2e3), (20_000, 2e3)):
        wave = sp.bmat([[None, sp.eye(n)], [-models.line(n), None]])
        yield _case("wave with a step", wave, 1.0 * (np.arange(2 * n) < n // 2), length)
    for n in (500, 5000):
        death = models.generator(sp.diags(np.arange(1.0, n), 1, shape=(n, n)))
        yield _case("pure death", death, unit_vector(n, n - 1), 2 * n)
        hopping = sp.diags([1.5, 0.5], [-1, 1], shape=(n, n))
        yield _case("one way hopping", hopping, unit_vector(n, n // 2), 100, -1j)


def races():
    """(title, ours, the peer's name, the peer) for the other public functions."""
    A = -compact(models.line(1000))
    vectors = np.random.default_rng(0).standard_normal((3, 1000))
    yield (
        "A short phi_multiply",
        lambda: xsketch.phi_multiply(A, vectors, t=0.05).x,
        "expm_multiply",
        lambda: _phi_by_scipy(A, vectors, 0.05),
    )
    try:
        import torch
    except ImportError:
        return
    for n, columns in ((16, 8), (64, 32), (128, 1), (256, 64)):
        generator = torch.Generator().manual_seed(n)
        X, b, g = (torch.randn(n, k, generator=generator) for k in (n, columns, columns))
        inputs = ((X / n**0.5).requires_grad_(), b.requires_grad_())

        def gradient(forward, inputs=inputs, g=g):
            return lambda: torch.autograd.grad(forward(*inputs), inputs, g)[0].numpy()

        ours = gradient(lambda X, b: xsketch.autograd.funm_multiply("exp", X, b))
        peer = gradient(lambda X, b: torch.matrix_exp(X) @ b)
        yield f"A float32 gradient, N = {n}, {columns} b", ours, "torch.matrix_exp", peer


def _phi_by_scipy(A, vectors, t):
    """As one exponential of a larger matrix."""
    p = len(vectors) - 1
    larger = sp.bmat([[A, vectors[:0:-1].T], [None, sp.eye(p, k=1)]], "csr")
    return sp.linalg.expm_multiply(t * larger, np.append(vectors[0], unit_vector(p, p - 1)))[:-p]
