"""The search for the poles of a function that is known only by its values."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from tests.helpers import error
from xsketch import Scalar, funm_multiply
from xsketch._functions.pointwise.parlett import SplitSchur
from xsketch._functions.poles import singularities_of

LINE = [1]
PLANE = [1, 1j]


def found(g, axes, count=256):
    with np.errstate(all="ignore"):
        return singularities_of(lambda z: g(z)[None, :], 0.0, 6.0, axes, count).poles


@pytest.mark.parametrize("axes", [LINE, PLANE])
@pytest.mark.parametrize(
    ("g", "poles"),
    [
        (lambda z: 1 / z, [0]),
        (lambda z: 1 / (z + 50), [-50]),
        (lambda z: z + 9 + 0.01 / (z - 1.3), [1.3]),
        (lambda z: np.exp(-9 * z) / z, [0]),
        (lambda z: ((z - 1) * (z + 2)) ** -3.0, [-2, 1]),
        (lambda z: (z - 0.5) ** -0.5, [0.5]),
        (np.log, [0]),
    ],
)
def test_poles_are_found_to_rounding(g, poles, axes):
    np.testing.assert_allclose(np.sort(found(g, axes)), poles, atol=1e-13)


@pytest.mark.parametrize("axes", [LINE, PLANE])
@pytest.mark.parametrize(
    "g",
    [
        np.sqrt,
        lambda z: np.exp(-3000 * z),
        lambda z: np.exp(-900 * z**2),
        lambda z: np.cos(9 * z),
        lambda z: (np.exp(z) - 1) / z,
        lambda z: 1.0 + (z.real > 1),
    ],
)
def test_zeros_jumps_and_overflow_are_no_poles(g, axes):
    assert not len(found(g, axes))


def test_a_narrow_peak_has_its_poles_off_the_line():
    def lorentzian(z):
        return 1 / (1e-6 + (z - 1) ** 2)

    assert not len(found(lorentzian, LINE))
    assert abs(found(lorentzian, PLANE)[0] - 1) == pytest.approx(1e-3)


def test_of_many_poles_the_nearest_is_found():
    poles = found(lambda z: 1 / np.expm1(10 * (z - 0.2)), PLANE, 4096)
    assert np.abs(poles - 0.2).min() < 1e-13


@pytest.mark.parametrize("value", [2.0, 3j, 1e300])
def test_a_spectrum_of_one_point(value):
    b = np.random.default_rng(0).standard_normal(5000)
    A = value * sp.eye_array(len(b), format="csr")
    result = funm_multiply(Scalar(lambda z: 1 / (z + 1)), A, b)
    np.testing.assert_allclose(result.x * (value + 1), b, atol=1e-12)


def test_a_weak_pole_is_told_from_the_zero_beside_it():
    assert found(lambda z: np.exp(-z) + 1e-4 / (z - 0.7), LINE) == pytest.approx([0.7])


def test_a_jordan_block_beside_an_eigenvalue_at_the_branch_point():
    X = np.diag(np.append(np.full(30, 2.0), 1e-6)) - np.eye(31, k=-1)
    F, _ = SplitSchur(X).apply(lambda z: np.log(z)[None, :])
    assert error(F, scipy.linalg.logm(X)) < 1e-8


def test_a_pseudospectrum_across_the_cut_gives_no_value():
    X = 0.2 * np.identity(40) - np.eye(40, k=-1)
    assert SplitSchur(X).apply(lambda z: np.log(z)[None, :]) is None


def test_a_scalar_with_a_pole_near_a_convection_operator():
    A = sp.csr_array(sp.diags([-1.7, 2.2, -0.3], [-1, 0, 1], (300, 300)))
    b = np.random.default_rng(0).standard_normal(300)
    result = funm_multiply(Scalar(lambda z: 1 / (z + 0.5)), A.dot, b, max_matvecs=120)
    assert error(result.x, np.linalg.solve(A.toarray() + 0.5 * np.identity(300), b)) < 1e-8


def test_a_ritz_value_on_a_callables_pole_in_a_gap():
    """With a zero diagonal, every odd step from a point source has the Ritz value 0."""
    links = np.resize([1.0, 0.3], 299)
    A = sp.csr_array(sp.diags([links, links], [-1, 1]))
    b = np.eye(1, 300, 150)[0]
    assert error(funm_multiply(np.linalg.inv, A.dot, b).x, np.linalg.solve(A.toarray(), b)) < 1e-8
