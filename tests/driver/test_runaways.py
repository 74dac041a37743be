"""Calls that could exhaust the memory or never end. Each runs in a child process, under caps."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from tests.cases import graphs
from tests.helpers import error, failure, laplacian_1d
from xsketch import ShiftInvert, Status, funm_multiply


def fill_behind_a_path():
    A = graphs.laplacian(graphs.joined(graphs.regular(20_000, 6), laplacian_1d(1000)))
    b = np.eye(1, 21_000, 20_999)[0]
    result = funm_multiply("exp", A, b, t=-1e5)
    # Beside the path the expander is a sink, so the end decays as in a chain with one fixed end.
    angles = np.pi * (np.arange(1000) + 0.5) / 1001
    assert result.solves == 0
    assert result.x.sum() == pytest.approx(1, rel=1e-6)
    assert result.x[-1] == pytest.approx(np.exp(-1e5 * angles**2).sum() / 500, rel=1e-2)
    with pytest.raises(MemoryError, match="would need about"):
        funm_multiply("invsqrt", A + sp.eye(21_000), b, method=ShiftInvert())
    skewed = A + sp.eye(21_000) + 0.1 * sp.eye(21_000, k=1)
    with pytest.raises(MemoryError, match="factors of M"):
        funm_multiply("exp", A, b, M=skewed)


def series_beyond_the_budget():
    for f, b, t in (("exp", np.ones(3000), 1e8j), ("cos", np.ones((3000, 2)), 1e7)):
        result = failure(f, laplacian_1d(3000), b, t=t, rtol=1e-4)
        assert result.status is Status.BUDGET
        assert result.matvecs < 500
    with pytest.raises(MemoryError, match="fewer"):
        funm_multiply("exp", laplacian_1d(3000), np.ones((3000, 1000)), t=np.linspace(0, 1, 1000))


def stiff_and_decayed_to_rounding():
    A = laplacian_1d(4000)
    alternating = (-1.0) ** np.arange(4000)
    for b, options in (
        (alternating, {"t": -1e7}),
        (alternating, {"t": -3e7, "M": sp.eye(4000) - A / 6}),
        (np.cos(2.0 * np.arange(4000)), {"t": [-1e6, -3e8]}),
    ):
        result = funm_multiply("exp", A, b, on_failure="ignore", **options)
        assert result.converged or result.status is Status.UNREACHABLE
        assert result.matvecs + result.solves < 1000


def complex_factors_of_a_real_matrix():
    A = -laplacian_1d(200)
    b = np.ones(200)

    def solver(sigma):
        return sla.splu(sp.csc_matrix(A - sigma * sp.eye(200), dtype=complex)).solve

    result = funm_multiply("exp", A, b, method=ShiftInvert(solver=solver))
    assert result.solves < 50
    assert error(result.x, sla.expm_multiply(A, b)) < 1e-8


CALLS = [
    series_beyond_the_budget,
    stiff_and_decayed_to_rounding,
    complex_factors_of_a_real_matrix,
]
NAMES = [call.__name__ for call in CALLS]
NAMES.append(pytest.param(fill_behind_a_path.__name__, marks=pytest.mark.sweep(every=0)))


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on the address space is Linux's")
@pytest.mark.parametrize("name", NAMES)
def test_it_ends_within_two_gigabytes(name):
    program = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)\n"
        f"from {__name__} import {name}; {name}()"
    )
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
    root = Path(__file__).parents[2]
    subprocess.run(
        [sys.executable, "-c", program], cwd=root, env=environment, timeout=300, check=True
    )
