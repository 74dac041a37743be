"""Objects of other libraries, as their users pass them."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

from tests.helpers import error
from xsketch import funm_multiply, funm_operator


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
    a, ket = qutip.destroy(30), qutip.coherent(30, 1.5)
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
