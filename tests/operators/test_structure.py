"""What the entries tell, against dense linear algebra, in every library."""

import numpy as np
import pytest
import scipy.linalg as la

from tests.helpers import every_dtype
from xsketch._backends.operator import Budget
from xsketch._backends.space import Communicator
from xsketch._operators.matrix import Matrix


def structure(xp, A, is_sparse=True):
    matrix = Matrix(xp.matrix(A) if is_sparse else xp.array(A), Communicator())
    b = xp.array(np.ones(len(A), A.dtype))
    return matrix.prepare(b, [len(A)], Budget(0), A.dtype)[1]


def random_matrix(dtype, n=30):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((n, n)) + 1j * rng.standard_normal((n, n))
    values = values * (rng.random((n, n)) < 0.2) - np.diag(rng.uniform(0, 5, n))
    return (values if "complex" in dtype else values.real).astype(dtype)


@pytest.mark.sweep(every=3)
@every_dtype
@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_enclosure_bounds_the_spectrum_and_the_growth(xp, dtype, is_sparse):
    R = random_matrix(dtype)
    s = np.array([0.1, 1.0, 3.0])
    for A, is_hermitian in ((R, False), (R + R.conj().T, True), (R - R.conj().T, False)):
        own = structure(xp, A, is_sparse)
        assert own.enclosure.is_hermitian == is_hermitian
        for enclosure in (own.discs, own.enclosure):
            for z in np.exp(2j * np.pi * np.arange(8) / 8):
                growth = [np.log(la.norm(la.expm(each * z * A), 2)) for each in s]
                assert np.all(growth <= enclosure.log_growth(z, s) + 1e-4)
                assert enclosure.least_real_part(z) <= la.eigvals(z * A).real.min() + 1e-4
    assert own.enclosure.log_growth(1.0, s).tolist() == [0, 0, 0]


def test_a_markov_generator_cannot_grow(xp):
    rates = np.abs(random_matrix("float64")) * (1 - np.eye(30))
    discs = structure(xp, rates - np.diag(rates.sum(axis=0))).discs
    assert discs.log_growth(1.0, np.array([1e6]))[0] == pytest.approx(np.log(30) / 2, abs=1e-6)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_balancing_undoes_a_change_of_units(xp, is_sparse):
    A = random_matrix("complex128") + 1
    units = 10.0 ** np.random.default_rng(1).uniform(-6, 6, 30)
    mixed = units[:, None] * A / units
    own = structure(xp, mixed, is_sparse)
    scales = xp.host(own.balancing[0])
    assert own.imbalance > 100
    assert scales.max() == 1
    assert set(np.frexp(scales)[0]) == {0.5}
    assert la.norm(mixed * scales / scales[:, None], 1) < 5 * la.norm(A, 1)


def test_only_null_vectors_are_removed(xp):
    path = np.diag([1.0, 2, 2, 1]) - np.eye(4, k=1) - np.eye(4, k=-1)
    absorbing = np.array([[1.0, 0, 0], [-1, 2, 0], [0, -2, 0]])
    v = np.array([1.0, 2, 3, 6])
    for A, expected in ((path, v - 3), (absorbing, [1, 2, 0]), (path + 1e-13 * np.eye(4), v)):
        rest = structure(xp, A).without_null_vectors(xp.array(v[: len(A)]), 1)
        assert np.allclose(xp.host(rest), expected)
