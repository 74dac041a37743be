"""When a run stops: the tolerance, the callback, stagnation and divergence."""

import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import aslinearoperator

from tests.helpers import (
    after_cycles,
    diagonal,
    error,
    every_method,
    failure,
    laplacian_1d,
)
from xsketch import Arnoldi, Status, funm_multiply

D = np.linspace(0.02, 10, 400)

PROBLEM = ("invsqrt", diagonal(D), np.ones(400))


def test_without_a_tolerance_whole_cycles_run():
    iterates = after_cycles(40, *PROBLEM, method=Arnoldi(20, keep=3))
    assert [iterate.matvecs for iterate in iterates] == list(range(20, 801, 20))
    assert error(iterates[0].x, D**-0.5) > 1e-3
    assert error(iterates[-1].x, D**-0.5) < 1e-12
    assert [i.matvecs for i in after_cycles(2, "sign", *PROBLEM[1:], method=Arnoldi(10))] == [
        21,
        41,
    ]
    assert failure(*PROBLEM, rtol=0, max_matvecs=500).status is Status.BUDGET


def test_a_callback_stops_the_run_without_an_exception():
    result = funm_multiply(*PROBLEM, callback=lambda iterate: iterate.error_estimate < 1e-3)
    assert (result.converged, result.status) == (False, Status.STOPPED)
    assert 1e-8 < error(result.x, D**-0.5) < 1e-3


def test_a_stop_leaves_later_columns_undone_and_says_so():
    b = np.stack([np.eye(400)[0], np.ones(400)], axis=1)
    result = funm_multiply("invsqrt", PROBLEM[1], b, callback=lambda _: True)
    assert result.status is Status.STOPPED
    assert result.error_estimate >= 1


def test_absolute_tolerance():
    result = funm_multiply(*PROBLEM, rtol=0, atol=1e-3)
    assert 1e-8 < la.norm(result.x - D**-0.5) < 1e-3


def test_stagnation_is_reported():
    d = np.geomspace(1e-7, 1, 300)
    result = failure(
        "invsqrt", diagonal(d), np.ones(300), method=Arnoldi(10, harmonic=True), max_matvecs=20_000
    )
    assert result.status is Status.STAGNATED
    assert result.matvecs < 10_000


def arc():
    """Eigenvalues on two thirds of a circle around zero, on which short cycles diverge."""
    return np.exp(2.1j * np.linspace(-1, 1, 600))


def test_divergence_is_reported_with_the_best_result():
    errors = []
    result = failure(
        "invsqrt",
        diagonal(arc()),
        np.ones(600),
        method=Arnoldi(2),
        callback=lambda iterate: errors.append(error(iterate.x, arc() ** -0.5)),
    )
    assert result.status is Status.DIVERGED
    assert error(result.x, arc() ** -0.5) < 3 * min(errors) < errors[-1]


@every_method
def test_easy_problems_stop_early(method):
    assert funm_multiply("exp", PROBLEM[1], np.ones(400), t=0.01, method=method).matvecs <= 16


def test_a_stop_in_the_last_cycle_skips_no_check():
    """The operator rounds to single precision, which only the products after the run show."""

    def product(v):
        return (D * v).astype(np.float32).astype(float)

    def run(callback):
        return funm_multiply("log", product, np.ones(400), callback=callback, on_failure="ignore")

    cycles = run(None).cycles
    for last in range(1, cycles + 1):
        left = iter(range(last - 1, -1, -1))
        result = run(lambda _, left=left: not next(left))
        assert not result.converged or error(result.x, np.log(D)) < 1e-8


def test_a_short_budget_keeps_room_to_confirm_the_result():
    A = laplacian_1d(30)
    b = np.eye(30)[0]
    x = funm_multiply("exp", aslinearoperator(A), b, t=-1e-4, max_matvecs=12).x
    assert error(x, la.expm(-1e-4 * A.toarray()) @ b) < 1e-8
