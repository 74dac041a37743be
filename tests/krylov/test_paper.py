"""The paper's experiments, and the default call on real and large matrices."""

import functools

import numpy as np
import pytest
import scipy.fft
import scipy.linalg as la
import scipy.sparse as sp

import xsketch
from examples.matrix_files import read_or_exit
from examples.paper_tables import TOLERANCE, medians, methods, thick_methods
from tests.cases import problems
from tests.helpers import error, laplacian_1d
from xsketch import funm_multiply, gallery

# (products, vectors) of the paper's tables, in the order of `methods`.
TABLE_1 = [
    (450, 150),
    (600, 150),
    (600, 150),
    (450, 150),
    (420, 90),
    (263, 15),
    (450, 150),
    (355, 90),
    (251, 15),
]
TABLE_2 = [
    (450, 150),
    (450, 150),
    (450, 150),
    (410, 105),
    (722, 20),
    (964, 10),
    (415, 105),
    (740, 20),
    (1279, 10),
]
TABLE_3 = [
    (300, 100),
    (300, 100),
    (300, 100),
    (355, 45),
    (606, 30),
    (785, 15),
    (395, 45),
    (495, 30),
    (745, 15),
]
THICK = [(200, 105), (210, 50), (210, 35), (260, 20)]
ROWS = [
    *(("mesh100", *named, *row) for named, row in zip(methods(150).items(), TABLE_1, strict=True)),
    *(("gnutella", *named, *row) for named, row in zip(methods(100).items(), TABLE_3, strict=True)),
    *(
        ("gnutella", *named, *row)
        for named, row in zip(thick_methods(100).items(), THICK, strict=True)
    ),
]


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("key", "name", "method", "products", "vectors"), ROWS, ids=[f"{r[0]}-{r[1]}" for r in ROWS]
)
def test_tables_of_the_paper(data, key, name, method, products, vectors):
    if key == "gnutella":
        problem = problems.gnutella()
        f = problem.f
        A = problem.A
        b = problem.b
        reference = problem.reference
    else:
        f = "invsqrt"
        A = gallery.convection_diffusion(100)
        b = np.ones(10_000) / 100
        reference = np.load(data / "convection-diffusion-100.invsqrt.npy")
    _, (worst, _, _, steps, dimension) = medians(
        f, A, b, reference, method, 1 if name == "Arn" else 5
    )
    assert worst < TOLERANCE
    assert steps == products if name == "Arn" else steps <= max(1.25 * products, products + vectors)
    assert dimension <= vectors + 5


@pytest.mark.usefixtures("data")
@pytest.mark.sweep(every=0)
def test_default_call_on_the_papers_qcd_matrix():
    problem = problems.papers_wilson()
    assert problem.error(funm_multiply("sign", problem.A, problem.b, rtol=1e-7).x) < 1e-7


@pytest.mark.sweep(every=0)
@pytest.mark.usefixtures("data")
@pytest.mark.parametrize(("name", "row"), list(zip(methods(150), TABLE_2, strict=True)))
def test_table_2_of_the_paper(name, row):
    problem = problems.papers_wilson()
    (products, vectors) = row
    _, (worst, _, _, steps, dimension) = medians(
        "sign", problem.A, problem.b, problem.reference, methods(150)[name], 1
    )
    assert worst < TOLERANCE
    # The count of short cycles depends on the sketch and on rounding.
    assert steps == products if vectors == 150 else steps <= 1.5 * products
    assert dimension <= vectors + 5


@functools.cache
def wilson_dirac():
    Q = gallery.wilson_dirac(4)
    b = problems.unit_vector(Q.shape[0], 0)
    return Q, b, funm_multiply("sign", Q, b, rtol=1e-10).x


@pytest.mark.sweep
@pytest.mark.parametrize("name", methods(150) | thick_methods(150))
def test_methods_agree_on_the_sign_of_the_wilson_dirac_matrix(name):
    Q, b, expected = wilson_dirac()
    method = (methods(150) | thick_methods(150))[name]
    assert error(funm_multiply("sign", Q, b, method=method, rtol=1e-7).x, expected) < 1e-7


def test_wilson_dirac_matrix_has_its_symmetry_and_the_free_spectrum():
    Q, mirror = (gallery.wilson_dirac((2, 3, 2, 4), mu=mu) for mu in (0.3, -0.3))
    assert abs(Q.conj().T - mirror).max() < 1e-14 < abs(Q.conj().T - Q).max()
    free = gallery.wilson_dirac(links=np.broadcast_to(np.eye(3), (3, 1, 1, 4, 4, 3, 3)), mu=0)
    p = 2 * np.pi * np.array([(i / 3, 0, 0, j / 4) for i in range(3) for j in range(4)])
    squares = (1 - 0.4 * np.cos(p).sum(1)) ** 2 + 0.16 * (np.sin(p) ** 2).sum(1)
    assert np.allclose(la.eigvalsh((free @ free).toarray()), np.sort(np.repeat(squares, 12)))


@pytest.mark.sweep(every=0)
@pytest.mark.parametrize("n", [100, 500])
def test_default_call_on_convection_diffusion(n):
    A = gallery.convection_diffusion(n)
    b = np.ones(n * n) / n
    assert error(funm_multiply("invsqrt", A, b).x, problems.mesh_invsqrt(n)) < 1e-8
    assert error(funm_multiply("exp", A, b, t=-0.25).x, problems.mesh_exp(n, 0.25)) < 1e-8


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("key", ["gnutella", "wiki"])
def test_default_call_on_real_graphs(key):
    problem = problems.PROBLEMS[key]()
    assert problem.error(funm_multiply(problem.f, problem.A, problem.b).x) < 1e-8


@pytest.mark.sweep(every=0)
def test_default_call_on_the_hard_qcd_matrix(data):
    hopping = read_or_exit(data / "conf5_0-4x4-10.mtx.gz")
    gamma = sp.kron(sp.eye(256), np.kron(np.eye(4)[[2, 3, 0, 1]], np.eye(3)))
    Q = gamma @ (sp.eye(3072) - 4 / 3 * 0.20611 * hopping)
    x = funm_multiply("sign", Q, problems.unit_vector(3072, 0)).x
    assert error(x, np.load(data / "conf5_0-4x4-10.sign.npy")) < 1e-8


def grid_problem(n, t):
    """The 2-D Laplacian scaled to norm 1, a rough vector, and exp(tA) b by sine transforms."""
    A = sp.csr_array(sp.kronsum(laplacian_1d(n), laplacian_1d(n))) / 8
    b = np.random.default_rng(0).random((n, n))
    values = np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2 / 2
    modes = scipy.fft.dstn(b, 1) * np.exp(np.multiply.outer(t, values[:, None] + values))
    return A, b.ravel(), scipy.fft.idstn(modes, 1, axes=(-2, -1)).reshape(*np.shape(t), -1)


def test_schroedinger_problem_of_norm_2000():
    A, b, expected = grid_problem(100, -2000j)
    assert error(funm_multiply("exp", A, b, t=-2000j).x, expected) < 1e-8


def test_heat_problem_of_norm_100_000():
    A, b, expected = grid_problem(200, -1e5)
    result = funm_multiply("exp", A, b, t=-1e5)
    assert error(result.x, expected) < 1e-8
    assert result.matvecs < 3000


@pytest.mark.parametrize("end", [-1e4, -2000j])
def test_a_hundred_times_cost_little_more_than_the_last(end):
    times = np.linspace(0.01, 1, 100) * end
    A, b, expected = grid_problem(70, times)
    result = funm_multiply("exp", A, b, t=times)
    assert max(map(error, result.x, expected)) < 1e-8
    by_products = xsketch.Auto(max_vectors=90)  # with no room for factors
    assert (
        result.matvecs
        <= 1.2 * xsketch.funm_multiply("exp", A, b, t=end, method=by_products).matvecs
    )
