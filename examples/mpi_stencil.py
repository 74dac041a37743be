"""A^(-1/2) b for 3-D convection-diffusion, with the grid split into slabs over MPI ranks.

mpiexec -n 2 python examples/mpi_stencil.py
"""

import argparse

import numpy as np
from mpi4py import MPI

import xsketch


class Stencil:
    """Upwind convection along (1, 1, 1) with diffusion, on this rank's planes of an n^3 grid."""

    def __init__(self, n, comm, diffusion=0.01):
        if n < comm.size:
            raise ValueError("Every rank needs a plane: raise --n or use fewer ranks.")
        self.comm = comm
        self.shape3 = (n * (comm.rank + 1) // comm.size - n * comm.rank // comm.size, n, n)
        self.length = int(np.prod(self.shape3))
        self.ahead = diffusion * (n + 1) ** 2
        self.behind = self.ahead + (n + 1)
        self.below = comm.rank - 1 if comm.rank else MPI.PROC_NULL
        self.above = comm.rank + 1 if comm.rank < comm.size - 1 else MPI.PROC_NULL

    def __call__(self, v):
        u = v.reshape(self.shape3)
        # At the ends of the grid nothing arrives, and the halo keeps the boundary's zeros.
        lower = np.zeros_like(u[0])
        upper = np.zeros_like(u[0])
        self.comm.Sendrecv(u[-1], self.above, recvbuf=lower, source=self.below)
        self.comm.Sendrecv(u[0], self.below, recvbuf=upper, source=self.above)
        w = np.empty_like(u)
        for i, plane in enumerate(u):  # plane by plane, to stay in cache
            behind = (u[i - 1] if i else lower).copy()
            ahead = (u[i + 1] if i + 1 < len(u) else upper).copy()
            behind[1:] += plane[:-1]
            behind[:, 1:] += plane[:, :-1]
            ahead[:-1] += plane[1:]
            ahead[:, :-1] += plane[:, 1:]
            w[i] = (
                3 * (self.behind + self.ahead) * plane - self.behind * behind - self.ahead * ahead
            )
        return w.ravel()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=64, help="grid points in each direction")
    n = parser.parse_args().n
    comm = MPI.COMM_WORLD

    A = Stencil(n, comm)
    b = np.ones(A.length)
    result = xsketch.funm_multiply("invsqrt", A, b, comm=comm)

    twice = xsketch.funm_multiply("invsqrt", A, result.x, comm=comm).x
    residual = np.sqrt(comm.allreduce(np.sum((A(twice) - b) ** 2)) / n**3)
    if comm.rank == 0:
        print(f"{n**3} unknowns on {comm.size} ranks: {result}")
        print(f"|A A^(-1/2) A^(-1/2) b - b| / |b| = {residual:.1e}")
    assert residual < 1e-5


if __name__ == "__main__":
    main()
