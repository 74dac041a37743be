"""`compat.expm_multiply` keeps the digits of small entries, as SciPy's does."""

import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import scipy.special
import scipy.stats

from tests.cases.non_negative import exact, make_problem, relative_errors
from xsketch import ConvergenceWarning
from xsketch._algorithms.entrywise.squaring import squaring_cost
from xsketch._api import small_entries
from xsketch.compat import expm_multiply

Q = np.array([[-1.0, 1, 0], [1, -2, 0], [0, 1, 0]])


@pytest.fixture(autouse=True, params=["on matrices", "on vectors"])
def _either_sum(request, monkeypatch):
    """Most of these matrices are so small that they would never be summed on vectors."""
    if request.param == "on vectors":
        monkeypatch.setattr(small_entries.short_path, "may_apply", lambda *_: False)
        monkeypatch.setattr(small_entries, "squaring_cost", _if_too_long_for_vectors)


def _if_too_long_for_vectors(space, times, extent, columns):
    return squaring_cost(space, times, extent, columns) if extent > 1e4 else np.inf


def counting(n):
    """The Poisson process, whose last state absorbs."""
    return sp.csr_array(sp.diags([np.ones(n - 1), -np.append(np.ones(n - 1), 0)], [-1, 0]))


@pytest.mark.parametrize("form", [np.array, sp.csr_array, sla.aslinearoperator])
def test_probabilities_that_have_almost_decayed(form):
    x = expm_multiply(form(120 * Q), np.eye(3)[0])
    assert x == pytest.approx([8.97873e-21, 5.54916e-21, 1], rel=1e-6, abs=0)


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("seed", range(16))
def test_no_entry_is_negative_or_much_worse_than_scipys(seed):
    A, b = make_problem(seed)
    x = expm_multiply(A, b)
    reference = exact(A, b)
    assert x.min() >= 0
    limit = 10 * relative_errors(sla.expm_multiply(A, b), reference) + 1e-13
    assert np.all(relative_errors(x, reference) <= limit)


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_grid_of_times_and_a_block_on_every_library(xp, sign):
    A = xp.matrix(sign * counting(120))
    B = xp.array(np.eye(120, 2))
    x = xp.host(expm_multiply(A, B, 0, sign * 40, 3))
    for t, found in zip([0, 20, 40], x, strict=True):
        expected = scipy.stats.poisson.pmf(np.arange(100)[:, None] - np.arange(2), t)
        assert found[:100] == pytest.approx(expected, rel=1e-11, abs=0)


@pytest.mark.parametrize(("dtype", "t", "rtol"), [("d", 600, 1e-10), ("f", 60, 1e-4)])
def test_both_tails_of_a_long_evolution(dtype, t, rtol):
    x = expm_multiply(t * counting(4 * t).astype(dtype), np.eye(1, 4 * t, dtype=dtype)[0])
    assert x.dtype == dtype
    assert x[: 2 * t] == pytest.approx(scipy.stats.poisson.pmf(range(2 * t), t), rel=rtol, abs=0)


def test_a_stiff_decay_chain():
    rates = np.array([1e6, 100, 0])
    x = expm_multiply(np.diag(rates[:2], -1) - np.diag(rates), np.eye(3)[0])
    assert x == pytest.approx([0, np.exp(-100) / (1 - 1e-4), 1], rel=1e-9, abs=0)


@pytest.mark.sweep(every=3)
def test_the_far_amplitudes_of_a_quantum_walk(xp):
    H = sp.eye(201, k=1) + sp.eye(201, k=-1)
    sites = np.arange(50)
    x = xp.host(expm_multiply(xp.matrix(-5j * H), xp.array(np.eye(201)[100])))
    assert x[100:150] == pytest.approx(
        (-1j) ** sites * scipy.special.jv(sites, 10), rel=1e-11, abs=0
    )


def test_a_vector_with_signs_and_one_tiny_entry():
    d = np.append(np.linspace(-1, 1, 999), -60)
    b = np.random.default_rng(0).standard_normal(1000)
    assert expm_multiply(sp.diags(d), b) == pytest.approx(np.exp(d) * b, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("dtype", "unit"), [("d", 1e8), ("d", 1e20), ("d", 1e100), ("f", 1e8), ("f", 1e12)]
)
def test_unknowns_in_mixed_units(dtype, unit):
    x = expm_multiply(np.array([[-1, unit], [1 / unit, -1]], dtype), np.eye(2, dtype=dtype)[0])
    expected = np.array([np.cosh(1), np.sinh(1) / unit]) / np.e
    assert x == pytest.approx(expected, rel=100 * float(np.finfo(dtype).eps), abs=0)


@pytest.mark.parametrize("fast", [1e4, 1e7, 1e8])
def test_a_short_lived_member_of_a_chain_in_single_precision(fast):
    rates = np.array([1e-3, fast, 1, 0], "f")
    x = expm_multiply(np.diag(rates[:-1], -1) - np.diag(rates), np.eye(4, dtype="f")[0])
    assert x.dtype == "f"
    assert x[1] == pytest.approx(1e-3 * np.exp(-1e-3) / (fast - 1e-3), rel=1e-6, abs=0)


@pytest.mark.parametrize("num", [None, 30])
def test_a_result_that_rounding_has_swamped_is_not_returned_in_silence(num):
    """b is an eigenvector but for its rounding, and the other mode outgrows it by exp(80)."""
    rotation = np.array([[0.6, -0.8], [0.8, 0.6]])
    A = rotation @ np.diag([-60.0, 20]) @ rotation.T
    grid = {} if num is None else {"start": 0, "stop": 1, "num": num}
    with pytest.warns(ConvergenceWarning):
        expm_multiply(A, rotation[:, 0] + [1e-15, 0], **grid)


def test_a_long_unitary_evolution_of_a_spread_state_takes_the_cheaper_series(monkeypatch):
    monkeypatch.delattr(small_entries.EntrywiseSeries, "sum")
    H = sp.csr_array(sp.eye(3000, k=1) + sp.eye(3000, k=-1))
    b = np.random.default_rng(0).standard_normal(3000)
    phases = np.exp(-600j * np.cos(np.pi * np.arange(1, 3001) / 3001))
    expected = scipy.fft.idst(phases * scipy.fft.dst(b, 1), 1)
    assert np.abs(expm_multiply(-300j * H, b) - expected).max() < 1e-11


@pytest.mark.parametrize("rate", [740.0, 800.0])
def test_a_huge_b_keeps_what_the_matrix_exponential_underflows(rate):
    x = expm_multiply(np.diag([-rate, -rate - 1]), np.full(2, 1e300))
    assert np.allclose(x, np.exp(np.log(1e300) - rate - np.arange(2)), rtol=1e-11, atol=0)
