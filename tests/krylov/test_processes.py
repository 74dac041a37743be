"""The invariants of the Krylov processes, the rank-1 updates and the thick restart."""

import numpy as np
import pytest
import scipy.linalg as la

import xsketch
from tests.helpers import METHODS, diagonal, error, every_method, positive_real
from xsketch import (
    AdaptiveArnoldi,
    Arnoldi,
    SketchedArnoldi,
    funm_multiply,
)
from xsketch._krylov.processes.condition_monitor import ConditionMonitor
from xsketch._krylov.processes.process import Process
from xsketch._krylov.projection import Projection


def decomposition(xp, A, b, method):
    d = xsketch.decompose(xp.matrix(A), xp.array(b), method)
    return xp.host(d.basis).T, d.hessenberg, d.beta


def cosines(columns, vector):
    return np.abs(la.orth(columns).conj().T @ vector) / la.norm(vector)


@pytest.mark.sweep
@every_method
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_decomposition_satisfies_the_arnoldi_like_relation(xp, method, dtype):
    A, b = positive_real(dtype=dtype)
    B, H, beta = decomposition(xp, A, b, method)
    assert H.shape == (B.shape[1], B.shape[1] - 1)
    assert not np.tril(H, -2).any()
    assert la.norm(A @ B[:, :-1] - B @ H) < 1e-13 * la.norm(H) * la.norm(B)
    assert error(beta * B[:, 0], b) < 1e-14


@pytest.mark.parametrize("shift", [0, 1e6])
def test_arnoldi_basis_is_orthonormal(xp, shift):
    A, b = positive_real(dtype="complex128")
    B, _, _ = decomposition(xp, A + shift * np.eye(200), b, Arnoldi(60))
    assert la.norm(B.conj().T @ B - np.eye(61)) < 1e-13


@pytest.mark.sweep
@pytest.mark.parametrize("harmonic", [False, True])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize(
    ("make", "sketch_size"),
    [
        (lambda harmonic: Arnoldi(12, harmonic=harmonic), None),
        (lambda harmonic: AdaptiveArnoldi(12, truncation=1, harmonic=harmonic), None),
        (lambda harmonic: AdaptiveArnoldi(6, truncation=0, harmonic=harmonic), None),
        (lambda harmonic: AdaptiveArnoldi(12, harmonic=harmonic, sketched=True), 30),
        (lambda harmonic: SketchedArnoldi(12, harmonic=harmonic), 24),
    ],
)
def test_last_vector_meets_its_orthogonality_condition(xp, make, sketch_size, harmonic, dtype):
    A, b = positive_real(dtype=dtype)
    B, _, _ = decomposition(xp, A, b, make(harmonic))
    S = xsketch.sparse_sign(sketch_size, 200) if sketch_size else np.eye(200)
    test_space = A @ B[:, :-1] if harmonic else B[:, :-1]
    assert cosines(S @ test_space, S @ B[:, -1]).max() < 1e-10


@pytest.mark.parametrize("shift", [0, 1e3])
def test_sketched_basis_is_orthonormal_after_sketching(shift):
    A, b = positive_real()
    P = (
        xsketch.sparse_sign(80, 200)
        @ xsketch.decompose(A + shift * np.eye(200), b, SketchedArnoldi(40)).basis.T
    )
    assert la.norm(P.T @ P - np.eye(41)) < 1e-10


def test_sketched_harmonic_process_keeps_its_condition_at_every_step():
    A, b = positive_real(dtype="complex128")
    B = xsketch.decompose(A, b, SketchedArnoldi(15, harmonic=True)).basis.T
    S = xsketch.sparse_sign(30, 200)
    products = (S @ A @ B[:, :-1]).conj().T @ (S @ B)
    assert np.abs(np.triu(products, 1)).max() < 1e-11


@pytest.mark.parametrize("truncation", [1, 2, 4])
def test_truncated_process_orthogonalises_against_its_window_only(truncation):
    A, b = positive_real()
    d = xsketch.decompose(A, b, AdaptiveArnoldi(12, truncation=truncation))
    gram = d.basis[:-1] @ d.basis[:-1].T
    assert np.abs(np.triu(np.tril(gram, truncation), 1)).max() < 1e-12
    assert np.abs(np.diagonal(gram, truncation + 1)).max() > 1e-6
    assert not np.triu(d.hessenberg[:, :-1], truncation).any()


def test_adaptive_process_stops_at_the_first_check_beyond_the_condition_limit():
    A, b = positive_real()
    method = AdaptiveArnoldi(100, truncation=0, max_condition=1e4, check_every=2)
    m = len(xsketch.decompose(A, b, method).hessenberg) - 1
    powers = np.array([np.linalg.matrix_power(A, j) @ b for j in range(m + 1)]).T
    powers /= la.norm(powers, axis=0)
    assert m % 2 == 0
    assert np.linalg.cond(powers[:, :-2]) < 3e4
    assert np.linalg.cond(powers) > 3e3


def test_first_adaptive_cycle_bounds_the_others():
    A = xsketch.gallery.convection_diffusion(40)
    result = xsketch.funm_multiply(
        "invsqrt", A, np.ones(1600), method=AdaptiveArnoldi(truncation=0)
    )
    assert result.cycles > 3
    assert result.max_dimension == result.history[0].dimension < 30


def test_condition_monitor_agrees_with_the_singular_values():
    rng = np.random.default_rng(1)
    P = np.cumsum(np.cumsum(rng.standard_normal((80, 30)) + 1j, axis=1), axis=1)
    monitor = ConditionMonitor(80)
    for j in range(5, 31, 5):
        exact = np.linalg.cond(P[:, :j])
        limit, accuracy = (1.1 * exact, 1e-9) if j % 2 else (np.inf, 0.05)
        assert monitor.append(P[:, j - 5 : j], limit) == pytest.approx(exact, rel=accuracy)


@every_method
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_relation_holds_in_every_cycle_after_thick_restarts(method, dtype, monkeypatch):
    A, b = positive_real(dtype=dtype)
    A -= 0.7 * np.eye(200)
    residuals = []
    kept = []

    def checked(self, measure=Process.measure):
        measured = measure(self)
        B = self.basis.vectors[: self.dimension + 1].T
        H = measured.hessenberg
        residuals.append(la.norm(A @ B[:, :-1] - B @ H) / (la.norm(B) * la.norm(A, 2)))
        kept.append(self.kept)
        return measured

    monkeypatch.setattr(Process, "measure", checked)
    xsketch.funm_multiply("invsqrt", A, b, method=method, rtol=1e-11)
    assert max(residuals) < 1e-11
    assert (max(kept) > 0) == (method is METHODS["auto"] or method.keep > 0)


@pytest.mark.sweep
@every_method
def test_breakdown_ends_the_decomposition_at_the_invariant_subspace(xp, method):
    A = diagonal(np.repeat([1.0, 2.0, 5.0], 100))
    B, H, _ = decomposition(xp, A, np.random.default_rng(0).standard_normal(300), method)
    assert np.allclose(np.sort(la.eigvals(H[:-1]).real), [1, 2, 5], rtol=1e-12)
    assert not H[-1].any()
    assert not B[:, -1].any()


@pytest.mark.parametrize("missed", ["start", "product"])
def test_a_vector_that_the_sketch_misses_is_no_breakdown(missed):
    S = xsketch.sparse_sign(20, 200).toarray()
    hidden = la.null_space(S)[:, 0]
    b = S[0] / la.norm(S[0])
    d = np.linspace(2, 3, 200)
    # A b = 2 b + hidden, so the sketch sees an eigenvector.
    A = np.diag(d) + np.outer(2 * b + hidden - d * b, b)
    b = hidden if missed == "start" else b
    result = xsketch.funm_multiply("exp", A, b, method=SketchedArnoldi(10))
    assert error(result.x, la.expm(A) @ b) < 1e-8


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("factor", [1e-3, 1e3])
@pytest.mark.parametrize("size", [1e-25, 1.0, 1e25])
def test_rows_of_a_newton_basis_may_grow_or_shrink_fast(dtype, factor, size, monkeypatch):
    capacity = Projection.capacity.fget
    monkeypatch.setattr(Projection, "capacity", property(lambda self: factor * capacity(self)))
    d = np.linspace(1, 30, 2000)
    x = funm_multiply("log", diagonal(d).astype(dtype), np.full(2000, size, dtype)).x
    assert error(x.astype(float), size * np.log(d)) < (1e-4 if dtype == "float32" else 1e-8)
