"""SciPy's compiled loops, and their stand-ins, against dense products."""

import numpy as np
import pytest
import scipy.sparse as sp

from tests.helpers import error, every_dtype
from xsketch._backends.cpu import csr
from xsketch._backends.cpu.scipy_backend import ScipyBackend


@pytest.fixture(params=["private", "changed"])
def _loops(request, monkeypatch):
    csr._loops.cache_clear()
    if request.param == "changed":
        monkeypatch.setattr(sp._sparsetools, "csr_diagonal", lambda *_: None)
        assert csr._loops() is csr.PublicLoops
        monkeypatch.undo()
    yield
    csr._loops.cache_clear()


pytestmark = [every_dtype, pytest.mark.usefixtures("_loops")]


def ragged(dtype):
    """With an empty row, a duplicate, unsorted indices, and room beyond the last entry."""
    values = np.array([1 + 2j, -3, 0.5j, 4, -1 - 1j, 2, 7])
    values = values if "complex" in dtype else values.real
    A = sp.csr_array((values[:6], [2, 0, 2, 3, 1, 2], [0, 3, 3, 4, 6]), shape=(4, 4))
    dense = A.toarray()
    A.data = values
    A.indices = np.append(A.indices, 0)
    return A, dense


@pytest.mark.parametrize("weights", [(1.0, 0.0, 0.0), (0.5, -2.0, 0.0), (0.5, 0.0, 0.25)])
@pytest.mark.parametrize("width", [1, 3])
def test_a_step_of_a_recurrence(dtype, weights, width):
    (A, dense) = ragged(dtype)
    backend = ScipyBackend(np.zeros(0), np.dtype(dtype))
    earlier, x, _ = rows = np.random.default_rng(0).standard_normal((3, 4 * width)).astype(dtype)
    rows[2] = np.nan
    backend.product(A, width)(x, rows, 2, weights)
    assert error(rows[2], np.dot(weights, [np.ravel(dense @ x.reshape(4, -1)), x, earlier])) < 1e-6


def test_the_entries(dtype):
    (A, dense) = ragged(dtype)
    backend = ScipyBackend(np.zeros(0), np.dtype(dtype))
    entries = backend.entries(A, -1.0)
    v = np.arange(4, dtype=backend.part_dtype)
    skew = dense - dense.conj().T
    assert np.allclose(entries.diagonal(), skew.diagonal())
    assert np.allclose(entries.sums(v, v + 1), [abs(skew) @ v, (v + 1) @ abs(skew)])
    assert backend.entries(A).longest_row() == 3
