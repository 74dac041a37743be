"""One rank against two, each with one thread, on the 3-D stencil of the MPI example.

python -m benchmarks.mpi_scaling [--n 128] [--rounds 3]
"""

import argparse
import json
import os
import subprocess
import sys
import time

import numpy as np


def on_every_rank(n):
    from mpi4py import MPI

    import xsketch
    from examples.mpi_stencil import Stencil

    comm = MPI.COMM_WORLD
    A = Stencil(n, comm)
    b = np.ones(A.length)

    def timed(task):
        comm.Barrier()
        begin = time.perf_counter()
        value = task()
        return comm.allreduce(time.perf_counter() - begin, MPI.MAX), value

    xsketch.funm_multiply("invsqrt", A, b, comm=comm, max_matvecs=20, on_failure="ignore")
    product = np.median([timed(lambda: A(b))[0] for _ in range(20)])
    seconds, result = timed(lambda: xsketch.funm_multiply("invsqrt", A, b, comm=comm, rtol=1e-7))
    if comm.rank == 0:
        print(json.dumps([seconds, product, result.matvecs]))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=128, help="grid points in each direction")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    code = f"from benchmarks.mpi_scaling import on_every_rank; on_every_rank({arguments.n})"

    def measure(ranks):
        command = ["mpiexec", "-n", str(ranks), sys.executable, "-c", code]
        return json.loads(subprocess.check_output(command, env=environment))

    one, two = np.median([[measure(1), measure(2)] for _ in range(arguments.rounds)], axis=0)
    print(f"| N = {arguments.n**3:,} | One rank | Two ranks | Times faster |\n|{' --- |' * 4}")
    for i, label in enumerate((f"whole call, {one[2]:.0f} products", "bare product")):
        print(f"| {label} | {one[i]:.3g} s | {two[i]:.3g} s | {one[i] / two[i]:.2f} |")


if __name__ == "__main__":
    main()
