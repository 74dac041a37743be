"""A local b that reaches few rows."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

from tests.cases import physics
from tests.cases.problems import unit_vector
from tests.helpers import error
from xsketch import Arnoldi, funm_multiply
from xsketch._operators.graph import rows_reached

CHAIN = sp.diags([np.arange(1.0, 8), -np.arange(1.0, 9)], [-1, 0]).toarray()
CHAINS = sp.kron(sp.eye(500), CHAIN, "csr")
CHAINS.eliminate_zeros()


def test_edges_count_in_their_direction():
    assert rows_reached(CHAINS, np.array([5, 14])).tolist() == [5, 6, 7, 14, 15]


@pytest.mark.dense
@pytest.mark.parametrize("layout", ["csr", "coo"])
def test_one_chain_of_many_is_a_small_problem(layout):
    B = np.zeros((4_000, 2))
    B[8, 0] = B[26, 1] = 1
    times = [1.0, 0.0, 8.0]
    result = funm_multiply("exp", CHAINS.asformat(layout), B, t=times)
    assert result.max_dimension == 8 + 6
    for t, x in zip(times, result.x, strict=True):
        reference = sp.kron(sp.eye(500), la.expm(t * CHAIN)) @ B
        assert max(map(error, x.T, reference.T)) < 1e-8


def test_the_callback_sees_every_row_of_a_sector():
    H = physics.spin_chain(9)
    b = unit_vector(512, 0b000010101)
    seen = []
    result = funm_multiply("exp", H, b, t=-100j, callback=lambda each: seen.append(each.x))
    values, vectors = la.eigh(H.toarray())
    assert error(result.x, vectors @ (np.exp(-100j * values) * (vectors.T @ b))) < 1e-8
    assert np.array_equal(seen[-1], result.x)


@pytest.mark.parametrize("method", [None, Arnoldi(20)])
def test_an_entry_out_of_reach_must_still_be_finite(method):
    A = CHAINS.copy()
    A.data[-1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        funm_multiply("exp", A, unit_vector(4_000, 0), t=50.0, method=method)
