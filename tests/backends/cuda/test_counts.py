"""Launches, passes and memory, counted on the stand-in."""

import gc
import types

import numpy as np
import pytest
import scipy.sparse as sp

import xsketch
from tests.cases.counts import DEFAULT_RUNS, convection_diffusion, counted
from xsketch._backends import choice
from xsketch._backends.mpi import MpiCommunicator
from xsketch._backends.operator import Budget
from xsketch._backends.space import Communicator, Space
from xsketch._krylov.processes.arnoldi import ArnoldiProcess
from xsketch._krylov.processes.newton import NewtonProcess
from xsketch._krylov.processes.process import Basis, CyclePlan
from xsketch._krylov.processes.sketched import SketchedProcess
from xsketch._operators.matrix import Matrix

#: The first release's (launches, passes), from `benchmarks.device_counts --package`.
RELEASED = {
    "invsqrt, N = 10⁴": (2691, 6038),
    "sqrt, N = 10⁴": (2729, 6210),
    "exp(−A/20), N = 10⁴": (626, 993),
}


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize("title", RELEASED)
def test_a_default_run_against_the_first_release(gpu, title):
    (f, t, n) = DEFAULT_RUNS[title]
    (launches, passes) = RELEASED[title]
    result, ledger = counted(gpu, f, *convection_diffusion(gpu, n), t=t)
    assert result.converged
    assert ledger.launches.total() <= launches / 4
    assert ledger.passes <= passes / 2


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
@pytest.mark.parametrize(
    ("kind", "most"), [(NewtonProcess, 1), (ArnoldiProcess, 5), (SketchedProcess, 7)]
)
def test_one_step(gpu, kind, most, dtype):
    A, b = convection_diffusion(gpu, 50)
    operator, _ = Matrix(A, Communicator()).prepare(b, [2500], Budget(99), np.dtype(dtype))
    process = kind(operator, Basis(operator.space, b, 50.0), 0)
    plan = CyclePlan(kind, 11, sketch_size=40, recurrence=((9.0, 0.0, 50.0), (9.0, -3.0, 50.0)) * 6)
    process.basis.reserve(12, 1)
    process.begin(plan, np.zeros((1, 0), dtype))
    process.extend(1)
    ledgers = []
    for steps in (1, 2):  # their difference leaves out what `extend` does once
        with gpu.cupy._ledger.counting(2500, [process.basis.vectors]) as ledger:
            process.extend(process.dimension + steps)
        ledgers.append(ledger)
    assert ledgers[1].launches.total() - ledgers[0].launches.total() <= most
    assert (ledger.allocations, ledger.waits, ledger.uploads) == ([], [], 0)


def test_a_series_takes_one_launch_for_each_term_and_no_temporary(gpu):
    A, b = convection_diffusion(gpu, 60)
    (few, short), (many, long) = (counted(gpu, "exp", A, b, t=t) for t in (-0.1, -0.2))
    assert "arnoldi_column" not in long.launches
    assert long.launches["csr_vector"] == many.matvecs > few.matvecs + 10
    assert long.allocations == short.allocations


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize(
    "method",
    [None, xsketch.SketchedArnoldi(20, keep=4), xsketch.AdaptiveArnoldi(20, max_condition=1e9)],
    ids=["auto", "sketched", "whitened"],
)
def test_no_operation_copies_the_basis(gpu, method, monkeypatch):
    from xsketch._backends.cuda.cupy_backend import CupyBackend

    monkeypatch.setattr(CupyBackend, "block", 256)  # as where N is far above that
    A, b = convection_diffusion(gpu, 60)
    # A short budget would make `Auto` turn to a basis that grows.
    _, ledger = counted(gpu, "invsqrt", A, b, method=method, callback=lambda at: at.matvecs >= 100)
    assert not ledger.launches["matmul"]
    if not isinstance(method, xsketch.AdaptiveArnoldi):  # whose basis moves as it grows
        assert max(ledger.copies) == 3600


def test_a_device_takes_longer_cycles_than_the_cpu(gpu):
    d = np.linspace(1, 300, 30_000)
    on_cpu = xsketch.funm_multiply("invsqrt", sp.diags(d), d, rtol=1e-4)
    on_device = xsketch.funm_multiply("invsqrt", gpu.matrix(sp.diags(d)), gpu.array(d), rtol=1e-4)
    assert on_device.cycles < 0.7 * on_cpu.cycles


@pytest.mark.parametrize("f", ["exp", "sqrt", "log"])
def test_a_finished_call_holds_only_its_result(gpu, f):
    A, b = convection_diffusion(gpu, 40)
    xsketch.funm_multiply(f, A, b, t=0.01)
    gc.disable()
    try:
        with gpu.cupy._ledger.counting(1600, [b, A.data, A.indices, A.indptr]) as ledger:
            x = xsketch.funm_multiply(f, A, b, t=0.01).x
        assert ledger.held == x.nbytes < ledger.peak / 5
    finally:
        gc.enable()


def test_with_comm_a_reduction_is_one_download_and_one_upload(gpu):
    alone = types.SimpleNamespace(Is_inter=bool, Get_rank=int, Get_size=lambda: 1)
    alone.Allreduce = lambda message, total: np.copyto(total, message)
    space = Space(
        choice.plain_backend(gpu.cupy.ones(1), np.dtype("d")), MpiCommunicator(alone), [99]
    )
    rows = gpu.cupy.ones((3, 99))
    with gpu.cupy._ledger.counting(99) as ledger:
        space.gram(rows)
    assert (ledger.waits, ledger.uploads) == ([9], 1)
