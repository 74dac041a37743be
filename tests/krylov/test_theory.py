"""The paper's section 5, and the quadrature of its section 3."""

import numpy as np
import pytest
import scipy.linalg as la

import xsketch
from tests.helpers import after_cycles, error, positive_real
from xsketch import AdaptiveArnoldi, Arnoldi, SketchedArnoldi


def restarted_by_definition(f, A, b, m, cycles, harmonic):
    """f of the matrix that chains the cycles' projections, from dense Krylov matrices."""
    bases = []
    chain = np.zeros((m * cycles, m * cycles), A.dtype)
    v = b
    for k in range(cycles):
        V = la.orth(
            np.array([np.linalg.matrix_power(A / 10 - np.eye(len(A)), j) @ v for j in range(m)]).T
        )
        W = A @ V if harmonic else V
        H = la.solve(W.conj().T @ V, W.conj().T @ A @ V)
        own = slice(k * m, (k + 1) * m)
        chain[own, own] = H
        if k:
            chain[own, own.start - m : own.start] = V.conj().T @ residual  # noqa: F821
        residual = A @ V - V @ H
        v = residual[:, np.argmax(la.norm(residual, axis=0))]
        bases.append(V)
    return np.hstack(bases) @ f(chain)[:, :m] @ (bases[0].conj().T @ b)


@pytest.mark.sweep
@pytest.mark.parametrize("harmonic", [False, True])
@pytest.mark.parametrize("truncation", [0, 1, 2])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_adaptive_methods_equal_restarted_arnoldi_at_equal_dimensions(
    xp, harmonic, truncation, dtype
):
    A, b = positive_real(100, dtype)
    expected = restarted_by_definition(lambda X: la.inv(la.sqrtm(X)), A, b, 4, 3, harmonic)
    assert error(expected, la.solve(la.sqrtm(A), b)) > 1e-5
    for method in (
        Arnoldi(4, harmonic=harmonic),
        AdaptiveArnoldi(4, truncation=truncation, harmonic=harmonic),
    ):
        last = after_cycles(3, "invsqrt", xp.matrix(A), xp.array(b), method=method)[-1]
        assert error(xp.host(last.x), expected) < 1e-10


def test_shifted_residuals_follow_the_formula_of_the_sketched_harmonic_method():
    A, b = positive_real(100)
    d = xsketch.decompose(A, b, SketchedArnoldi(8, harmonic=True))
    B = d.basis[:-1].T
    H = d.hessenberg[:-1]

    def residual(t):
        x = B @ la.solve(t * np.eye(8) - H, d.beta * np.eye(8)[0])
        return b - (t * x - A @ x)

    for t in (-0.1, -1.0, -5.0):
        assert error(residual(t), residual(0) / np.prod(1 - t / la.eigvals(H))) < 1e-9


def test_sketched_harmonic_method_obeys_its_convergence_bound():
    n = 1200
    m = 5
    s = 600
    rng = np.random.default_rng(3)
    A = np.diag(np.linspace(1, 2, n)) + 0.1 * np.eye(n, k=1)
    b = rng.standard_normal(n)
    method = SketchedArnoldi(m, harmonic=True, sketch_size=s)
    S = xsketch.sparse_sign(s, n)
    distortion = 0.0
    v = b
    for _ in range(4):
        d = xsketch.decompose(A, v, method)
        assert la.eigvals(d.hessenberg[:-1]).real.min() > 0
        distortion = max(distortion, np.abs(la.svdvals(S @ la.orth(d.basis.T)) ** 2 - 1).max())
        v = d.basis[-1]

    def least_real_part(X):
        return la.eigvalsh((X + X.T) / 2, subset_by_index=[0, 0])[0]

    delta = least_real_part(A)
    rho = least_real_part(la.inv(A))
    nu = la.norm(A, 2) ** 2
    rate = np.sqrt((1 + distortion) / (1 - distortion)) * (1 - delta * rho) ** (m / 2)
    assert rate < 1
    exact = la.solve(la.sqrtm(A), b)
    for k, iterate in enumerate(after_cycles(4, "invsqrt", A, b, method=method)):
        bound = np.sqrt(nu) * (rho * nu) ** -0.5 * la.norm(b) * rate ** (k + 1)
        assert la.norm(A @ (iterate.x - exact)) <= bound
