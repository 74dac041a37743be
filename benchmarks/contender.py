"""Time one solver on one problem, in a process of its own.

    python contender.py FOLDER SOLVER FORM RESTART_LENGTH LIMIT

The folder holds problem.npz and receives x.npy and report.json. A run that takes longer than
LIMIT seconds ends the process. SLEPc runs under the system's Python, so nothing here may need
xsketch unless xsketch is the solver.
"""

import json
import signal
import sys
import time
from pathlib import Path

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla

RTOL = 1e-7


def xsketch_solver(f, A, b, variant):
    if variant == "xsketch-plain":
        sys.modules["numba"] = None  # as if it were not installed
    import xsketch

    if variant == "xsketch-gpu":
        import cupy
        import cupyx.scipy.sparse

        A = cupyx.scipy.sparse.csr_matrix(A)
        b = cupy.asarray(b)

    def solve():
        x = xsketch.funm_multiply(f, A, b, rtol=RTOL).x
        return x.get() if variant == "xsketch-gpu" else x

    return solve


def scipy_solver(f, A, b, m, shrinkage):
    """f is "invsqrt", "sqrt", "exp", or an inverse square root after a product with A."""
    dense = {"exp": la.expm, "sqrt": la.sqrtm}.get(f, lambda X: la.inv(la.sqrtm(X)))
    operator = A
    if f == "sign":
        operator = sla.LinearOperator(A.shape, matvec=lambda v: A @ (A @ v), dtype=A.dtype)

    def solve():
        start = A @ b if f in ("sign", "sqrt-by-product") else b
        # SciPy's tolerance is relative to its start vector; this makes it relative to the result.
        rtol = RTOL * shrinkage * np.linalg.norm(b) / np.linalg.norm(start)
        return sla.funm_multiply_krylov(
            dense, operator, start, rtol=rtol, restart_every_m=m, max_restarts=3000 // m
        )

    return solve


def slepc_solver(f, A, b, m, kind):
    from petsc4py import PETSc
    from slepc4py import SLEPc

    x = PETSc.Vec().createMPI(len(b))
    lo, hi = x.getOwnershipRange()
    own = A[lo:hi]
    matrix = PETSc.Mat().createAIJ([(hi - lo, len(b))] * 2, csr=(own.indptr, own.indices, own.data))
    source = x.duplicate()
    start = x.duplicate()
    halfway = x.duplicate()
    source.setArray(b[lo:hi])

    class Square:
        def mult(self, _, v, out):
            matrix.mult(v, halfway)
            matrix.mult(halfway, out)

    operator = matrix
    if f == "sign":
        operator = PETSc.Mat().createPython(matrix.getSizes(), Square())
        operator.setUp()

    def solve():
        solver = SLEPc.MFN().create()
        solver.setOperator(operator)
        solver.setType(kind)
        solver.getFN().setType(f if f in ("exp", "sqrt") else "invsqrt")
        solver.setDimensions(m)
        solver.setTolerances(RTOL, 10_000)
        if f in ("sign", "sqrt-by-product"):
            matrix.mult(source, start)
        else:
            source.copy(start)
        solver.solve(start, x)
        solver.destroy()
        return x

    def collect(x):
        scatter, whole = PETSc.Scatter.toZero(x)
        scatter.scatter(x, whole)
        return whole.getArray() if PETSc.COMM_WORLD.rank == 0 else None

    def slowest(seconds):
        times = PETSc.Vec().createMPI((1, None))
        times.set(seconds)
        return times.max()[1]

    return solve, collect, slowest


def main():
    folder = Path(sys.argv[1])
    solver = sys.argv[2]
    f = sys.argv[3]
    m = int(sys.argv[4])
    limit = float(sys.argv[5])
    with np.load(folder / "problem.npz") as data:
        A = sp.csr_matrix((data["values"], data["indices"], data["indptr"]))
        b = data["b"]
        shrinkage = float(data["shrinkage"])
    A.resize(len(b), len(b))
    collect = np.asarray
    slowest = float
    if solver.startswith("xsketch"):
        solve = xsketch_solver(f, A, b, solver)
        solve()  # loads the compiled kernels
    elif solver == "scipy-krylov":
        solve = scipy_solver(f, A, b, m, shrinkage)
    elif solver == "scipy-expm":

        def solve():
            return sla.expm_multiply(A, b)
    else:
        solve, collect, slowest = slepc_solver(f, A, b, m, solver.removeprefix("slepc-"))

    times = []
    while sum(times) < 1 and len(times) < 15:
        signal.setitimer(signal.ITIMER_REAL, limit)
        begin = time.perf_counter()
        x = solve()
        times.append(slowest(time.perf_counter() - begin))
    signal.setitimer(signal.ITIMER_REAL, 0)
    x = collect(x)
    if x is not None:
        np.save(folder / "x.npy", x)
        (folder / "report.json").write_text(json.dumps({"seconds": float(np.median(times))}))


if __name__ == "__main__":
    main()
