"""The six benchmark problems, each with a reference that xsketch had no part in."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

from examples import lattice
from examples.matrix_files import read_or_exit
from xsketch import gallery


@dataclass(frozen=True)
class Problem:
    title: str
    f: str
    A: Any
    b: np.ndarray
    reference: np.ndarray
    #: Times faster than the fastest peer, at least.
    target: float

    def error(self, x):
        return float(np.linalg.norm(x - self.reference) / np.linalg.norm(self.reference))


def data_file(name):
    path = Path(os.environ.get("XSKETCH_DATA", "")) / name
    if "XSKETCH_DATA" not in os.environ or not path.exists():
        raise FileNotFoundError(f"{name} is not in the folder that XSKETCH_DATA names")
    return path


def cache_folder():
    folder = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "xsketch"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def cached(name, compute):
    """A reference that takes a while."""
    path = cache_folder() / f"{name}.npy"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        # Another process may be reading it.
        draft = path.with_name(f"{path.stem}-{os.getpid()}.npy")
        np.save(draft, compute())
        draft.replace(path)
    return np.load(path)


def unit_vector(n, i, dtype=float):
    return np.eye(1, n, i, dtype=dtype)[0]


def mesh_line(n):
    """The convection-diffusion matrix is the Kronecker sum of this and its transpose."""
    diffusion = 1e-3 * (n + 1) ** 2 * (2 * sp.eye(n) - sp.eye(n, k=1) - sp.eye(n, k=-1))
    return sp.csr_array(diffusion + (n + 1) * (sp.eye(n) - sp.eye(n, k=-1)))


def mesh_exp(n, t):
    """exp(-tA) ones / n, as a product of two 1-D solutions."""
    along = scipy.sparse.linalg.expm_multiply(-t * mesh_line(n), np.ones(n))
    return np.outer(along, along[::-1]).ravel() / n


def mesh_invsqrt(n):
    """A^(-1/2) b is 2 / sqrt(pi) times the integral of exp(-s^2 A) b over s > 0."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    edges = np.concatenate([[0], 2.0 ** np.arange(-8, -2), np.arange(0.25, 1.76, 0.0625)])
    widths = np.diff(edges)[:, None] / 2
    times = (edges[:-1, None] + widths * (nodes + 1)).ravel() ** 2
    line = mesh_line(n)
    along = [np.ones(n)]
    for step in np.diff(times, prepend=0):
        along.append(scipy.sparse.linalg.expm_multiply(-step * line, along[-1]))
    along = np.array(along[1:])
    integral = along.T @ ((widths * weights).reshape(-1, 1) * along[:, ::-1])
    return 2 / np.sqrt(np.pi) * integral.ravel() / n


def sign_by_arnoldi(Q, b, m=400):
    """Unrestarted Arnoldi on Q^2 with a dense square root, well past convergence."""
    start = Q @ b
    basis, H = arnoldi(lambda v: Q @ (Q @ v), start, m)
    y = np.linalg.solve(scipy.linalg.sqrtm(H), unit_vector(m, 0))
    return np.linalg.norm(start) * (y @ basis)


def arnoldi(multiply, b, m):
    basis = np.zeros((m + 1, len(b)), b.dtype)
    H = np.zeros((m + 1, m), b.dtype)
    basis[0] = b / np.linalg.norm(b)
    for j in range(m):
        w = multiply(basis[j])
        for _ in range(2):
            h = (basis[: j + 1] @ w.conj()).conj()
            w = w - h @ basis[: j + 1]
            H[: j + 1, j] = H[: j + 1, j] + h
        H[j + 1, j] = np.linalg.norm(w)
        basis[j + 1] = w / H[j + 1, j]
    return basis[:m], H[:m]


def mesh(n, target):
    reference = mesh_invsqrt(n)
    A = gallery.convection_diffusion(n)
    b = np.ones(n * n) / n
    return Problem(f"convection-diffusion n = {n}, invsqrt", "invsqrt", A, b, reference, target)


def gnutella():
    L = gallery.graph_laplacian(read_or_exit(data_file("p2p-Gnutella08.mtx.gz")))
    reference = np.load(data_file("p2p-Gnutella08.sqrt.npy"))
    return Problem("Gnutella, sqrt", "sqrt", L, unit_vector(L.shape[0], 4104), reference, 5)


def wilson():
    """The paper's matrix; or without its data, the far easier generated one."""
    try:
        return papers_wilson()
    except FileNotFoundError:
        return generated_wilson()


def papers_wilson():
    Q = lattice.papers_matrix(np.load(data_file(lattice.LINKS)))
    b = unit_vector(Q.shape[0], 0, complex)
    reference = np.load(data_file(lattice.REFERENCE))
    return Problem("Wilson-Dirac 8⁴, sign", "sign", Q, b, reference.ravel(), 3)


def generated_wilson():
    Q = gallery.wilson_dirac(8)
    b = unit_vector(Q.shape[0], 0, complex)
    reference = cached("wilson-8-sign", lambda: sign_by_arnoldi(Q, b))
    return Problem("generated Wilson-Dirac 8⁴, sign", "sign", Q, b, reference, 3)


def wiki_vote():
    W = sp.csr_array(read_or_exit(data_file("wiki-Vote.mtx.gz")), dtype=float)
    reference = np.load(data_file("wiki-Vote.exp.npy"))
    return Problem("wiki-Vote, exp(−W)", "exp", -W, np.ones(W.shape[0]), reference, 1.2)


def mesh_decay(n=500):
    A = gallery.convection_diffusion(n)
    b = np.ones(n * n) / n
    return Problem(
        f"convection-diffusion n = {n}, exp(−A/4)", "exp", -A / 4, b, mesh_exp(n, 0.25), 2
    )


PROBLEMS = {
    "mesh100": lambda: mesh(100, 5),
    "gnutella": gnutella,
    "wilson": wilson,
    "wiki": wiki_vote,
    "mesh500": lambda: mesh(500, 12),
    "decay500": mesh_decay,
}
