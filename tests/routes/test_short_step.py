"""Short steps of an operator. That the route was taken shows in the lack of inner products."""

import numpy as np
import pytest
import scipy.linalg as la

from tests.cases.physics import spin_chain
from tests.helpers import Counted, error, failure
from xsketch import Auto, Phi, funm_multiply
from xsketch._backends.space import Space

H = spin_chain(7)
B = np.random.default_rng(0).standard_normal((128, 3))
B[:, 1] = np.eye(128)[5]


@pytest.mark.parametrize(
    ("f", "scalar", "t"),
    [
        ("exp", np.exp, -0.1j),
        ("exp", np.exp, -0.2),
        ("cos", np.cos, 0.2),
        ("sin", np.sin, 1e-5 + 1e-5j),
        (Phi(1), lambda z: np.expm1(z) / z, 0.1j),
    ],
)
@pytest.mark.parametrize(("rtol", "limit"), [(1e-3, None), (1e-11, None), (1e-8, 4)])
def test_the_estimate_bounds_the_error(monkeypatch, xp, f, scalar, t, rtol, limit):
    monkeypatch.delattr(Space, "inner")
    values, vectors = la.eigh(H.toarray(), driver="ev")
    A, times = Counted(xp.matrix(H.astype(complex))), [t, -t / 3]
    result = funm_multiply(
        f, A, xp.array(B + 0j), t=times, rtol=rtol, method=Auto(max_vectors=limit)
    )
    reference = np.array([vectors * scalar(s * values) @ (vectors.T @ B) for s in times])
    errors = la.norm(xp.host(result.x) - reference, axis=1) / la.norm(reference, axis=1)
    assert errors.max() <= result.error_estimate <= rtol
    assert result.matvecs == A.calls == result.history[-1].matvecs


def test_real_data_stay_real_and_time_zero_gives_b():
    x = funm_multiply("exp", H.dot, B[:, 0], t=[0, 0.1]).x
    assert x.dtype == float
    assert np.array_equal(x[0], B[:, 0])
    assert error(x[1], la.expm(0.1 * H.toarray()) @ B[:, 0]) < 1e-8


@pytest.mark.parametrize("share", [1.0, 1e-12, 1e-20])
@pytest.mark.parametrize("outlier", [-40.0, 5.0, 45.0])
def test_one_large_eigenvalue_among_many_small_ones(outlier, share):
    d, b = np.linspace(-0.1, 0.1, 16_000), np.ones(16_000)
    d[7], b[7] = outlier, share
    assert error(funm_multiply("exp", lambda v: d * v, b).x, np.exp(d) * b) < 1e-8


@pytest.mark.parametrize("place", range(1, 12, 2))
def test_a_large_coupling_that_the_terms_reach_late(place):
    couplings = np.full(9_999, 0.1)
    couplings[place] = 40.0
    x = funm_multiply("exp", lambda v: np.append(0, couplings * v[:-1]), np.eye(1, 10_000)[0]).x
    assert error(x, np.append(1, np.cumprod(couplings / np.arange(1, 10_000)))) < 1e-8


def test_products_in_single_precision_are_noticed():
    single = H.astype(np.float32)
    result = failure(
        "exp", lambda v: (single @ v.astype(np.float32)).astype(float), B[:, 0], t=0.1, rtol=1e-10
    )
    assert "accurate only to" in result.message
