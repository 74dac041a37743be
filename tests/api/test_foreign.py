"""Objects of other libraries, as their users pass them."""

import sys

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

from tests.helpers import error
from xsketch import compat, funm_multiply, funm_operator, phi_multiply


def import_without_cupy(name):
    """It would import the real CuPy, after which the stand-in could not be loaded."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", None)
        return pytest.importorskip(name)


def test_quspin():
    operators = pytest.importorskip("quspin.operators")
    terms = [["zz", [[1.0, i, i + 1] for i in range(4)]], ["x", [[0.7, i] for i in range(5)]]]
    options = {"N": 5, "dtype": np.float64, "check_herm": False, "check_symm": False}
    b = np.random.default_rng(0).random(32)
    for H in (
        operators.hamiltonian(terms, [], check_pcon=False, **options),
        operators.quantum_operator({"all": terms}, check_pcon=False, **options),
    ):
        expected = la.expm(-2j * H.toarray()) @ b
        assert error(funm_multiply("exp", H, b, t=-2j).x, expected) < 1e-8
        assert error(funm_operator("exp", H, t=-2j) @ b, expected) < 1e-8


@pytest.mark.parametrize("storage", ["csr", "dia", "dense"])
def test_qutip(storage):
    qutip = pytest.importorskip("qutip")
    a = qutip.destroy(30)
    ket = qutip.coherent(30, 1.5)
    H = (a.dag() * a + 0.3j * (a - a.dag())).to(storage)
    expected = la.expm(-2j * H.full()) @ ket.full()
    for A, b in ((H, ket), (H.data, ket.data), (H, ket.full())):
        x = funm_multiply("exp", A, b, t=-2j).x
        assert x.shape == (30, 1)
        assert error(x, expected) < 1e-8
    if storage != "dia":
        operator = funm_operator("exp", H, t=-1j)
        assert error(operator @ (operator @ ket.full()), expected) < 1e-7
        (H.data.as_scipy().data if storage == "csr" else H.data.as_ndarray())[...] *= 2
        assert error(operator @ ket.full(), expected) < 1e-8
    with pytest.raises(TypeError, match="list of terms"):
        funm_multiply("exp", [H, [H, "t"]], ket)
    with pytest.raises(TypeError, match=r"A\(0\.0\)"):
        funm_multiply("exp", qutip.QobjEvo([H, lambda t: t]), ket)


def test_a_graph_is_told_the_line_that_gives_its_matrix():
    graph = pytest.importorskip("networkx").path_graph(3)
    with pytest.raises(TypeError, match=r"networkx\.laplacian_matrix\(A\)"):
        funm_multiply("exp", graph, np.ones(3))


@pytest.mark.parametrize("eye", [np.eye, sp.eye])
@pytest.mark.parametrize("pair", [tuple, list])
def test_a_pair_of_matrices_is_told_of_m(eye, pair):
    with pytest.raises(TypeError, match="M=M"):
        funm_multiply("exp", pair([eye(3), eye(3)]), np.ones(3))
    assert np.allclose(funm_multiply("sqrt", pair(4 * np.eye(2)), np.ones(2)).x, 2)


def test_a_quspin_hamiltonian_that_depends_on_time_is_told_how_to_fix_it():
    operators = pytest.importorskip("quspin.operators")
    options = {"N": 3, "check_herm": False, "check_symm": False, "check_pcon": False}
    drive = [["x", [[1.0, 0]], np.sin, []]]
    H = operators.hamiltonian([["z", [[1.0, 0]]]], drive, **options)
    b = np.ones(8)
    for call in (
        lambda: funm_multiply("exp", H, b),
        lambda: funm_operator("exp", H),
        lambda: phi_multiply(H, [b, b]),
        lambda: compat.expm_multiply(H, b),
    ):
        with pytest.raises(TypeError, match=r"A\.tocsr\(time="):
            call()
    with pytest.raises(TypeError, match=r"M\.tocsr\(time="):
        funm_multiply("exp", np.eye(8), b, M=H)
    x = funm_multiply("exp", H.tocsr(time=0.5), b).x
    assert error(x, la.expm(H.toarray(time=0.5)) @ b) < 1e-8


@pytest.mark.parametrize("layout", ["COO", "GCXS", "DOK"])
def test_a_matrix_of_pydata_sparse(layout):
    kind = getattr(import_without_cupy("sparse"), layout)
    A = kind.from_numpy(np.diag([4.0, 9.0]))
    assert np.allclose(funm_multiply("sqrt", A, np.ones(2)).x, [2, 3])
    assert np.allclose(funm_multiply("sqrt", np.eye(2), np.ones(2), M=A).x, [1 / 2, 1 / 3])
    with pytest.raises(TypeError, match=r"b\.todense\(\)"):
        funm_multiply("sqrt", A, kind.from_numpy(np.ones(2)))


def test_dask_arrays_are_told_to_compute():
    lazy = import_without_cupy("dask.array")
    with pytest.raises(TypeError, match=r"b\.compute\(\)"):
        funm_multiply("exp", lambda v: v, lazy.ones(3))
    with pytest.raises(TypeError, match=r"A\.compute\(\)"):
        funm_multiply("exp", lazy.eye(3), np.ones(3))


def test_an_array_with_part_of_the_array_api_is_told_to_convert():
    class WithoutDevice:
        """As MLX's arrays are."""

        shape = (3, 3)
        dtype = np.dtype(float)

        def __array_namespace__(self, api_version=None):
            return np

    with pytest.raises(TypeError, match=r"numpy\.asarray\(b\)"):
        funm_multiply("exp", lambda v: v, WithoutDevice())
    with pytest.raises(TypeError, match=r"numpy\.asarray\(A\)"):
        funm_multiply("exp", WithoutDevice(), np.ones(3))
