"""Run contenders in subprocesses, and search for each peer's best settings."""

import glob
import json
import math
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.sparse.linalg

SYSTEM_PYTHON = "/usr/bin/python3"
#: Tried from the middle outwards; a slow search gives up on a side that has got worse.
SHORTER = (20, 10, 5)
LONGER = (30, 50, 100, 200)
#: A result worse than this does not count.
WORST_ERROR = 1e-6


@dataclass(frozen=True)
class Contender:
    solver: str
    #: The function, or "sqrt-by-product" for the square root as A^(-1/2) (A b).
    form: str
    m: int = 0
    #: Threads, or MPI ranks for SLEPc. Zero leaves the choice to the solver.
    workers: int = 0

    def __str__(self):
        unit = "rank" if self.solver.startswith("slepc") else "thread"
        length = f", m = {self.m}" if self.m else ""
        return f"{self.solver}{length}, {self.workers} {unit}{'s' * (self.workers > 1)}"


def slepc_environment(is_complex):
    """The variables that make Debian's SLEPc importable, or None if it is absent."""
    scalar = "complex" if is_complex else "real"
    folders = [glob.glob(f"/usr/lib/{name}dir/{name}*/*-{scalar}") for name in ("petsc", "slepc")]
    if not all(folders) or not os.path.exists(SYSTEM_PYTHON):
        return None
    petsc, slepc = (max(found) for found in folders)
    path = os.pathsep.join(f"{folder}/lib/python3/dist-packages" for folder in (petsc, slepc))
    return {"PETSC_DIR": petsc, "SLEPC_DIR": slepc, "PYTHONPATH": path}


class Arena:
    """One problem, saved in a folder where contenders find it."""

    def __init__(self, problem, folder):
        self.problem = problem
        self.folder = Path(folder)
        A = problem.A
        shrinkage = np.linalg.norm(problem.reference) / np.linalg.norm(problem.b)
        np.savez(
            self.folder / "problem.npz",
            values=A.data,
            indices=A.indices.astype(np.int32),
            indptr=A.indptr.astype(np.int32),
            b=problem.b,
            shrinkage=shrinkage,
        )
        self.slepc = slepc_environment(np.iscomplexobj(A.data))

    def time(self, contender, limit=600.0):
        """Seconds; infinite for a run that fails, is too slow or is not accurate enough."""
        script = str(Path(__file__).with_name("contender.py"))
        command = [sys.executable]
        environment = dict(os.environ)
        environment["PYTHONPATH"] = str(Path(__file__).parents[1])
        threads = contender.workers
        if contender.solver.startswith("slepc"):
            command = [SYSTEM_PYTHON]
            threads = 1
            environment |= self.slepc
            if contender.workers > 1:
                launcher = ["mpiexec.openmpi", "--allow-run-as-root", "--oversubscribe", "-n"]
                command = [*launcher, str(contender.workers), *command]
        if threads:
            environment |= dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(threads))
        report = self.folder / "report.json"
        report.unlink(missing_ok=True)
        arguments = [self.folder, contender.solver, contender.form, contender.m, limit]
        subprocess.run(
            [*command, script, *map(str, arguments)], env=environment, capture_output=True
        )
        if (
            not report.exists()
            or not self.problem.error(np.load(self.folder / "x.npy")) <= WORST_ERROR
        ):
            return math.inf
        return json.loads(report.read_text())["seconds"]

    def best_peers(self):
        """The best settings of SciPy and of SLEPc, each over all its solvers and forms."""
        f = self.problem.f
        forms = ["sqrt-by-product", f] if f == "sqrt" else [f]
        groups = {"SciPy": []}
        if hasattr(scipy.sparse.linalg, "funm_multiply_krylov"):
            groups["SciPy"] += [Contender("scipy-krylov", form) for form in forms]
        if self.slepc:
            groups["SLEPc"] = [Contender("slepc-krylov", form) for form in forms]
            groups["SLEPc"] += [Contender("slepc-expokit", f)] * (f == "exp")
        groups["SciPy"] += [Contender("scipy-expm", f)] * (f == "exp")
        return {name: self._search(candidates) for name, candidates in groups.items()}

    def _search(self, candidates):
        times = {}

        def attempt(contender):
            # What is clearly slower than the best so far need not finish.
            limit = min(1.15 * min(times.values(), default=math.inf) + 0.2, 600.0)
            if contender not in times:
                times[contender] = self.time(contender, limit)

        for candidate in candidates:
            most = (
                2
                if not candidate.solver.startswith("slepc") or shutil.which("mpiexec.openmpi")
                else 1
            )
            own = []
            for side in [(0,)] if candidate.solver == "scipy-expm" else (SHORTER, LONGER):
                for m in side:
                    own.append(replace(candidate, m=m, workers=most))
                    attempt(own[-1])
                    if 10 < min(times.values()) < times[own[-1]]:
                        break
            for contender in sorted(own, key=times.get)[:2]:
                attempt(replace(contender, workers=1))
        best = min(times, key=times.get, default=None)
        return best if best and times[best] < math.inf else None
