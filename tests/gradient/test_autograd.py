"""`xsketch.autograd` against finite differences and PyTorch's dense exponential."""

import functools
import subprocess
import sys

import numpy as np
import pytest

import xsketch
from tests.cases.frechet import FUNCTIONS
from tests.gradient.test_agreement import problem
from tests.helpers import error

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore:Sparse")  # PyTorch calls its formats beta


def multiply(*arguments, **keywords):
    return xsketch.autograd.funm_multiply(*arguments, **keywords)


def leaves(*values):
    return [torch.tensor(np.array(x), requires_grad=True) for x in values]


def tensors(name="exp", dtype="float64", n=6, **shapes):
    A, b, g = problem(name, dtype, n, **shapes)
    return *leaves(A.toarray(), b), torch.from_numpy(g)


def assert_same_gradients(x, reference, g, inputs):
    found, expected = (torch.autograd.grad(y, inputs, g, retain_graph=True) for y in (x, reference))
    for one, other in zip(found, expected, strict=True):
        assert error(*(y.to_dense().numpy(force=True) for y in (one, other))) < 1e-7


@pytest.fixture(params=["host", "tensors"])
def place(request, monkeypatch):
    """The second is the way that tensors on other devices take."""
    if request.param == "tensors":
        monkeypatch.setattr(xsketch.autograd, "is_on_host", lambda *_: False)


@pytest.mark.sweep(every=5)
@pytest.mark.parametrize("name", ["exp", "cos", "phi1", "invsqrt", "log", "sign", "log1p/z"])
@pytest.mark.parametrize(("dtype", "t"), [("float64", 0.3), ("complex128", 0.3 + 0.1j)])
def test_gradcheck(name, dtype, t):
    A, b, _ = tensors(name, dtype, 3)
    assert torch.autograd.gradcheck(
        lambda A, b, t: multiply(FUNCTIONS[name][0], A, b, t=t, rtol=1e-10), (A, b, *leaves(t))
    )


@pytest.mark.usefixtures("place")
def test_gradcheck_with_a_block_and_two_times():
    A, b, _ = tensors(n=3, columns=(2,))
    assert torch.autograd.gradcheck(
        lambda A, b, t: multiply("exp", A, b, t=t), (A, b, *leaves([0.2, -0.4])), fast_mode=True
    )


@pytest.mark.usefixtures("place")
@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_sparse_layouts(layout, dtype):
    dense, b, g = tensors(dtype=dtype, n=12)
    A = dense.detach().to_sparse(layout=getattr(torch, f"sparse_{layout}")).requires_grad_()
    (found,) = torch.autograd.grad(multiply("exp", A, b, t=0.3), A, g)
    (expected,) = torch.autograd.grad(torch.linalg.matrix_exp(0.3 * dense) @ b, dense, g)
    assert found.layout == A.layout
    assert error(found.to_dense().numpy(), (expected * (dense != 0)).numpy()) < 1e-8


@pytest.mark.usefixtures("place")
def test_values_at_places_that_repeat():
    rng = np.random.default_rng(0)
    places = torch.tensor(rng.integers(5, size=(2, 30)))
    (values, b, g) = leaves(rng.random(30), *rng.random((2, 5)))
    A = torch.sparse_coo_tensor(places, values, (5, 5), check_invariants=True)
    reference = torch.linalg.matrix_exp(A.to_dense()) @ b
    assert_same_gradients(multiply("exp", A, b), reference, g, [values, b])


@pytest.mark.parametrize("is_listed", [True, False])
def test_a_real_pulse_on_a_complex_hamiltonian(is_listed):
    H, b, g = tensors(dtype="complex128")
    pulse, t = leaves(np.linspace(-1, 1, 6), 0.7)
    params = [H, pulse, pulse] * is_listed
    x = multiply("exp", lambda v: H.conj().T @ v + pulse**2 * v, b, t=-1j * t, params=params)
    reference = torch.linalg.matrix_exp(-1j * t * (H.conj().T + torch.diag(pulse**2))) @ b
    assert_same_gradients(x, reference, g, [H, pulse, b, t])


@pytest.mark.parametrize("name", ["sin", "invsqrt", "sqrt", "sign"])
def test_a_callable_has_the_gradients_of_its_matrix(name):
    A, b, g = tensors(name, columns=(2,))
    assert_same_gradients(multiply(name, A.mv, b, params=[A]), multiply(name, A, b), g, [A, b])


def test_a_module_and_a_sparse_parameter():
    A, b, g = tensors()
    layer = torch.nn.Linear(6, 6, bias=False, dtype=torch.float64)
    layer.weight.data = A.detach()
    reference = torch.linalg.matrix_exp(layer.weight) @ b
    assert_same_gradients(multiply("exp", layer, b), reference, g, [layer.weight, b])
    S = A.detach().to_sparse().requires_grad_()
    x = multiply("exp", lambda v: torch.sparse.mm(S, v[:, None])[:, 0], b, params=[S])
    assert_same_gradients(x, multiply("exp", S, b), g, [S])


def test_steps_whose_matrix_depends_on_the_state_and_on_what_made_it():
    (A, b, g) = tensors()
    calls = []

    def product(v, potential):
        calls.append(0)
        return A @ v + potential * v

    x = reference = b
    for _ in range(6):
        x = multiply("exp", functools.partial(product, potential=x.sin()), x, t=-0.1, params=[A])
        reference = torch.linalg.matrix_exp(-0.1 * (A + torch.diag(reference.sin()))) @ reference
    assert_same_gradients(x, reference, g, [A, b])
    assert len(calls) < 6 * 100


def test_the_likelihood_of_a_rare_state_in_single_precision():
    rates = torch.tensor([1.0, 100.0] * 10, requires_grad=True)
    i = torch.arange(20)
    b = torch.eye(21)[0]
    places = torch.stack([torch.cat([i + 1, i]), torch.cat([i, i])])
    Q = torch.sparse_coo_tensor(places, torch.cat([rates, -rates]), (21, 21), check_invariants=True)
    dense = torch.linalg.matrix_exp(Q.to_dense().double())[12, 0]
    found, expected = (
        torch.autograd.grad(p.log(), rates, retain_graph=True)[0].numpy()
        for p in (multiply("exp", Q, b)[12], dense)
    )
    assert error(found, expected) < 1e-3


def test_a_callable_that_works_in_place():
    d, b = leaves([1.0, 2.0, 3.0], [1.0, -1.0, 2.0])
    assert_same_gradients(multiply("log", lambda v: v.mul_(d), b), d.log() * b, b.detach(), [d, b])


def test_a_conjugated_time():
    (A, b, g) = tensors(dtype="complex128")
    (t,) = leaves(0.2 + 0.1j)
    x = multiply("exp", A, b, t=t.conj())
    reference = torch.linalg.matrix_exp(t.conj() * A) @ b
    assert_same_gradients(x, reference, g, [A, t])


@pytest.mark.parametrize("values", [[1.0, 2.0], [1.0, 1.0]])
def test_a_lambda_that_has_moved_on_is_refused(values):
    (A, x, _) = tensors()
    (pulse,) = leaves(values)
    for k in range(2):
        x = multiply("exp", lambda v: pulse[k] * (A @ v), x, t=-0.1, params=[pulse])  # noqa: B023
    with pytest.raises(RuntimeError, match="k=k"):
        x.sum().backward()


def test_mixed_types_and_a_list_of_times():
    A, b, _ = tensors()
    (t,) = leaves(0.2)
    single = b.detach().float().requires_grad_()
    x = multiply("exp", A, single, t=[0.1, t, 1j])
    reference = [torch.linalg.matrix_exp(s * A + 0j) @ (single.double() + 0j) for s in (0.1, t, 1j)]
    assert_same_gradients(x, torch.stack(reference), torch.ones_like(x), [A, t, single])


def test_atol_follows_the_size_of_the_loss():
    A, b, g = tensors(n=30)
    x = multiply("exp", A, b, t=-1, rtol=0, atol=1e-9)
    assert_same_gradients(x, torch.linalg.matrix_exp(-A) @ b, 1e-30 * g, [A, b])


def test_without_gradients_and_with_a_callback():
    (A, b, _) = tensors()
    seen = []
    with torch.no_grad():
        assert not multiply("exp", A, b, callback=seen.append).requires_grad
    assert isinstance(seen[0].x, torch.Tensor)
    assert not multiply("exp", A.detach().mv, b.detach()).requires_grad


def test_failures_of_the_backward_pass():
    A, b = leaves(np.diag([0.0, 1.0]), [1.0, 1.0])
    with pytest.raises(xsketch.ConvergenceError, match="no derivative"):
        multiply("sqrt", A, b).sum().backward()
    (in_b,) = torch.autograd.grad(multiply("sqrt", A.detach(), b).sum(), b)
    assert in_b.numpy() == pytest.approx([0, 1], abs=1e-7)
    (first,) = torch.autograd.grad(multiply("exp", A, b).square().sum(), b, create_graph=True)
    with pytest.raises(RuntimeError, match="differentiate twice"):
        first.sum().backward()
    x = multiply("exp", A, b)
    with torch.no_grad():
        A += 1
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        x.sum().backward()
    with pytest.raises(ValueError, match="cannot differentiate"):
        multiply("exp", lambda v: v.detach(), b).sum().backward()


def test_what_has_no_gradient_is_an_error():
    A, b, _ = tensors()
    for changes, kind, words in [
        ({"A": A.numpy(force=True)}, TypeError, "as_tensor"),
        ({"b": [1.0] * 6}, TypeError, "as_tensor"),
        ({"b": b[1:]}, ValueError, "length 5"),
        ({"params": [A]}, ValueError, "leave params out"),
        ({"A": A.mv, "params": [1.0]}, TypeError, "hold tensors"),
        ({"A": A.mv, "t": 1j}, RuntimeError, "a vector of torch.complex128"),
        ({"f": lambda Z: Z}, TypeError, "callable f"),
        ({"M": torch.eye(6, dtype=A.dtype)}, NotImplementedError, "M="),
    ]:
        with pytest.raises(kind, match=words):
            multiply(**{"f": "exp", "A": A, "b": b} | changes)


def test_nothing_else_needs_pytorch():
    code = "import sys; sys.modules['torch'] = None; from xsketch import *; import xsketch.autograd"
    message = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "install the `torch` extra" in message


SMALL = torch.tensor([[-1, 2], [0.5, -3]], dtype=torch.float64)
START = torch.tensor([1.0, 0.0], dtype=torch.float64)
#: Each is exp(s SMALL) START, or has s in b; with s in another argument.
FLOWS = {
    "t": lambda s: multiply("exp", SMALL, START, t=s),
    "A": lambda s: multiply("exp", s * SMALL, START),
    "b": lambda s: multiply("exp", SMALL, s * START),
    "callable": lambda s: multiply("exp", lambda v: s * (SMALL @ v), START),
}
every_flow = pytest.mark.parametrize("flow", FLOWS.values(), ids=FLOWS.keys())


@every_flow
def test_derivatives_beyond_one_backward_pass_are_refused(flow):
    s = torch.tensor(0.7, dtype=torch.float64)
    functional = torch.autograd.functional
    with pytest.raises(NotImplementedError, match="differentiate twice"):
        functional.jvp(flow, s, torch.ones_like(s))
    with pytest.raises(NotImplementedError, match="differentiate twice"):
        functional.hessian(lambda s: -flow(s)[1].log(), s)
    with pytest.raises(NotImplementedError, match="differentiate twice"):
        functional.hvp(lambda s: flow(s).square().sum() + s**3, s, torch.ones_like(s))


@pytest.mark.parametrize("name", ["t", "A", "callable"])
def test_a_first_derivative_may_keep_its_graph(name):
    s = torch.tensor(0.7, dtype=torch.float64)
    found = torch.autograd.functional.jacobian(FLOWS[name], s, create_graph=True)
    assert found.numpy(force=True) == pytest.approx([-0.3776, -0.0134], abs=1e-4)


@every_flow
@pytest.mark.parametrize("has_grad", [False, True])
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # PyTorch's own, as it loads forward mode
def test_forward_mode_is_refused(flow, has_grad):
    forward_ad = torch.autograd.forward_ad
    s = torch.tensor(0.7, dtype=torch.float64)
    with forward_ad.dual_level(), torch.set_grad_enabled(has_grad):
        with pytest.raises(NotImplementedError, match="no forward mode"):
            flow(forward_ad.make_dual(s, torch.ones_like(s)))
        assert flow(s).isfinite().all()


@pytest.mark.parametrize(
    "flow",
    [
        *FLOWS.values(),
        lambda s: xsketch.funm_multiply("exp", SMALL, START, t=s).x,
        lambda s: xsketch.funm_multiply("exp", lambda v: s * v, START).x,
    ],
)
def test_the_transforms_of_torch_func_are_refused(flow):
    s = torch.tensor([0.7, 0.8], dtype=torch.float64)
    with pytest.raises(NotImplementedError, match=r"torch\.func"):
        torch.func.grad(lambda s: flow(s).sum())(s[0])
    with pytest.raises(NotImplementedError, match=r"torch\.func"):
        torch.func.vmap(flow)(s)


def test_a_graph_that_a_sparse_tensor_would_drop_is_warned_of():
    def total(values):
        A = torch.sparse_coo_tensor([[0, 1], [0, 1]], values, (2, 2), check_invariants=True)
        return multiply("exp", A, START).sum()

    with pytest.warns(RuntimeWarning, match="comes out as zero"):
        torch.autograd.functional.jacobian(total, START, create_graph=True)


def test_a_batch_of_gradients_is_refused():
    with pytest.raises(NotImplementedError, match="vectorize=False"):
        torch.autograd.functional.jacobian(FLOWS["t"], START[0], vectorize=True)
