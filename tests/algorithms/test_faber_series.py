"""The algorithm by a fixed polynomial. That it was taken shows in the lack of inner products."""

import math

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.special

import xsketch
from tests.cases.physics import birth_death, damped_cavity, spin_chain
from tests.helpers import diagonal, error, every_dtype, failure
from xsketch import Auto, Phi, Status, funm_multiply
from xsketch._algorithms.faber import algorithm as faber
from xsketch._backends.space import Space
from xsketch._functions.exponential.faber import Ellipse, expand
from xsketch._functions.exponential.ode import LinearODE

H = spin_chain(7)
B = np.random.default_rng(0).standard_normal((128, 3))


@pytest.fixture
def _no_inner_products(monkeypatch):
    for name in ("inner", "gram"):
        monkeypatch.delattr(Space, name)


by_series = pytest.mark.usefixtures("_no_inner_products")


def column_errors(x, reference):
    return la.norm(x - reference, axis=-2) / la.norm(reference, axis=-2)


def test_on_an_interval_the_coefficients_are_bessel_functions():
    series = expand(LinearODE(), np.array([7j]), Ellipse(0j, np.float64(1), np.float64(0)), -30.0)
    k = np.arange(series.coefficients.shape[1])
    assert np.abs(series.coefficients[0] - 1j**k * scipy.special.jv(k, 7)).max() < 1e-14


@pytest.mark.parametrize("order", [1, 3, 20])
def test_on_a_disc_they_are_those_of_taylor(order):
    radius = np.float64(order + 3)
    (found,) = expand(
        LinearODE(order=order), np.ones(1), Ellipse(0j, radius, radius), -30.0
    ).coefficients
    taylor = np.array([float(radius) ** k / math.factorial(k + order) for k in range(len(found))])
    assert error(found, taylor) < 1e-13


@pytest.mark.sweep(every=5)
@by_series
@every_dtype
def test_every_library_and_precision(xp, dtype):
    A = birth_death(128).astype(dtype)
    block = B.astype(dtype)
    times = [0.5j, 0, 1] if "complex" in dtype else [-0.5, 0, 1]
    result = funm_multiply("exp", xp.matrix(A), xp.array(block), t=times, rtol=1e-3)
    x = xp.host(result.x)
    reference = [la.expm(t * A.toarray().astype(complex)) @ B for t in times]
    assert x.dtype == dtype
    assert np.array_equal(x[1], block)
    assert column_errors(x, np.array(reference)).max() <= result.error_estimate <= 1e-3


@by_series
@pytest.mark.parametrize(
    ("f", "scalar", "t"),
    [
        ("exp", np.exp, -40j),
        ("exp", np.exp, -0.3 + 2j),
        ("cos", np.cos, 30.0),
        ("sin", np.sin, 3.0),
        (Phi(1), lambda z: np.expm1(z) / z, 9j),
        (Phi(2), lambda z: scipy.special.hyp1f1(1, 3, z) / 2, -0.5),
    ],
)
@pytest.mark.parametrize("rtol", [1e-3, 1e-10])
def test_the_estimate_bounds_the_error(f, scalar, t, rtol):
    values, vectors = la.eigh(H.toarray(), driver="ev")  # the default is less orthogonal
    result = funm_multiply(f, H, B, t=t, rtol=rtol)
    reference = vectors * scalar(t * values) @ (vectors.T @ B)
    assert column_errors(result.x, reference).max() <= result.error_estimate <= rtol


@pytest.mark.sweep(every=5)
@by_series
@pytest.mark.parametrize(("A", "end"), [(birth_death(120), 150), (damped_cavity(10), 12)])
def test_time_steps_with_outputs_in_any_order(xp, A, end):
    times = end * np.array([1, 0.01, 0, 0.5, 0.51, 1])
    block = np.eye(A.shape[0])[:, :2]
    result = funm_multiply("exp", xp.matrix(A), xp.array(block), t=times)
    reference = np.array([la.expm(t * A.toarray()) @ block for t in times])
    assert column_errors(xp.host(result.x), reference).max() <= result.error_estimate


@by_series
def test_many_times_take_the_products_of_the_last():
    one, many = (funm_multiply("exp", H, B, t=t) for t in ([-9j], -9j * np.linspace(0, 1, 60)))
    assert many.matvecs == one.matvecs
    assert error(many.x[20], la.expm(-9j * 20 / 59 * H.toarray()) @ B) < 1e-8


@by_series
@pytest.mark.parametrize("limit", [4, 5, 30])
def test_it_works_in_the_least_memory(limit):
    x = funm_multiply("exp", H, B, t=-5j, method=Auto(max_vectors=limit)).x
    assert error(x, la.expm(-5j * H.toarray()) @ B) < 1e-8


def test_a_column_that_decays_far_goes_on_alone():
    d = np.linspace(0, 1, 200)
    block = np.ones((200, 3))
    block[:190, 1] = 0
    x = funm_multiply("exp", diagonal(d), block, t=-40).x
    assert column_errors(x, np.exp(-40 * d)[:, None] * block).max() < 1e-8


def test_columns_of_any_size_share_a_call():
    scales = np.array([1, 0, 1e-200, 1e-8, 1e200, 1e5])
    x = funm_multiply("exp", H, B[:, :1] * scales, t=-2j).x
    reference = la.expm(-2j * H.toarray()) @ B[:, :1]
    assert column_errors(x[:, scales > 0] / scales[scales > 0], reference).max() < 1e-8
    assert not x[:, 1].any()


def test_discs_that_a_hub_widens_are_not_paid_for():
    n = 3000
    star = sp.csr_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), shape=(n, n))
    result = funm_multiply("cos", star + star.T, np.eye(1, n)[0], t=2.0)
    assert result.matvecs < 50
    assert result.x[0] == pytest.approx(np.cos(2 * np.sqrt(n - 1)))


@by_series
@pytest.mark.parametrize(("A", "t"), [(H, -100j), (birth_death(128), 300)])
def test_a_long_series_reports_and_can_be_stopped(A, t):
    whole = funm_multiply("exp", A, B, t=t)
    assert whole.cycles > 10
    assert whole.history[-1].matvecs == whole.matvecs
    stopped = funm_multiply("exp", A, B, t=t, callback=lambda iterate: iterate.matvecs > 200)
    assert stopped.status is Status.STOPPED
    assert stopped.matvecs < whole.matvecs / 2
    assert stopped.error_estimate >= 1


def test_a_small_budget_buys_a_rough_result():
    result = failure("exp", H, B[:, 0], t=-2j, max_matvecs=14)
    assert result.matvecs <= 14
    assert error(result.x, la.expm(-2j * H.toarray()) @ B[:, 0]) < 1e-2


@by_series
def test_an_operator_keeps_its_plan_until_the_values_change(monkeypatch):
    forecasts = []
    forecast = faber.forecast
    A = H.copy()
    monkeypatch.setattr(faber, "forecast", lambda *a: forecasts.append(a) or forecast(*a))
    operator = xsketch.funm_operator("exp", A, t=-4j)
    first = operator @ B[:, 0]
    operator @ B[:, 1]
    assert np.array_equal(operator @ B[:, 0], first)
    assert len(forecasts) == 1
    A.data[5] = 9.0
    assert error(operator @ B[:, 0], la.expm(-4j * A.toarray()) @ B[:, 0]) < 1e-8


@by_series
def test_full_precision_is_near_rounding():
    A = 3 * birth_death(60)
    x = xsketch.compat.expm_multiply(A, np.eye(60))
    assert column_errors(x, la.expm(A.toarray())).max() < 1e-13


@pytest.mark.parametrize("A", [H, H.dot], ids=["stored", "callable"])
def test_an_output_that_underflows_is_refused(A):
    assert failure("sin", A, 1e-60 * B[:, 0], t=[1e-280, 0.05]).status is Status.UNREACHABLE


def test_steps_whose_growth_the_entries_cannot_bound_are_measured(monkeypatch):
    """The discs of a Lindbladian reach far into the right half plane, though nothing grows."""
    L = damped_cavity(12, loss=0.5)
    b = np.zeros(144, complex)
    b[0] = 1
    plans = []
    summed = faber.SeriesPlan.sum
    monkeypatch.setattr(
        faber.SeriesPlan, "sum", lambda plan, *rest: plans.append(plan) or summed(plan, *rest)
    )
    result = funm_multiply("exp", L, b, t=[10.0, 40.0])
    assert plans[0].forecast.is_measured
    assert result.algorithms[-1] == "Faber series"
    assert error(result.x, np.array([la.expm(t * L.toarray()) @ b for t in (10, 40)])) < 1e-8
    for patience in (result.matvecs // 4, 3 * result.matvecs // 4):  # in either of the two runs

        def stop(iterate, patience=patience):
            return iterate.matvecs > patience

        stopped = funm_multiply("exp", L, b, t=[10.0, 40.0], callback=stop, on_failure="ignore")
        assert stopped.status is Status.STOPPED
        assert stopped.matvecs < result.matvecs


def test_a_long_series_may_take_the_whole_budget():
    values, vectors = la.eigh(H.toarray())
    needed = funm_multiply("exp", H, B[:, 0], t=300j).matvecs
    result = funm_multiply("exp", H, B[:, 0], t=300j, max_matvecs=needed + 10)
    assert result.algorithms == ("Faber series",)
    assert error(result.x, vectors @ (np.exp(300j * values) * (vectors.T @ B[:, 0]))) < 1e-8


def test_a_dear_series_waits_for_a_short_krylov_run():
    frequencies = np.linspace(0, 1e4, 3_000)
    few_modes = np.where(np.arange(3_000) % 1_000 == 7, 1.0, 0.0)
    result = funm_multiply("exp", diagonal(frequencies), few_modes, t=1j)
    assert result.algorithms == ("restarted Krylov",)
    assert error(result.x, np.exp(1j * frequencies) * few_modes) < 1e-8
    result = funm_multiply("exp", diagonal(frequencies), np.ones(3_000), t=1j)
    assert result.algorithms == ("restarted Krylov", "Faber series")
    assert error(result.x, np.exp(1j * frequencies)) < 1e-8
