"""Tensor meshes: linear finite elements whose modes are those of one line, and a random medium."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp


def line(n, grading=1.0, is_lumped=False, is_free=False):
    """Stiffness and mass matrices of order n, with nodes at x^grading; fixed or free ends."""
    widths = np.diff(np.linspace(0, 1, n if is_free else n + 2) ** grading)
    ends = sp.eye(len(widths), len(widths) + 1, k=1), sp.eye(len(widths), len(widths) + 1)
    gradient = ends[0] - ends[1]
    mean = (ends[0] + ends[1]) / 2
    K = gradient.T @ sp.diags(1 / widths) @ gradient
    M = mean.T @ sp.diags(widths) @ mean + gradient.T @ sp.diags(widths / 12) @ gradient
    M = sp.diags(mean.T @ widths) if is_lumped else M
    inside = slice(None) if is_free else slice(1, -1)
    return tuple(sp.csr_array(X)[inside, inside] for X in (K, M))


def random_medium(shape, is_periodic=False):
    """Diffusion with a coefficient from 1 to 3 on each edge, and a drift along each axis."""
    generator = np.random.default_rng(0)
    size = int(np.prod(shape))
    A = sp.csr_array((size, size))
    for axis, n in enumerate(shape):
        step = sp.eye(n + 1, n, k=-1) - sp.eye(n + 1, n)
        if is_periodic:
            step = sp.eye(n) - sp.eye(n, k=-1) - sp.eye(n, k=n - 1)
        before, after = (sp.eye(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :]))
        gradient = sp.kron(sp.kron(before, step), after, "csr")
        A = A + gradient.T @ sp.diags(generator.uniform(1, 3, gradient.shape[0])) @ gradient
        A = A + 0.1 * sp.kron(sp.kron(before, sp.eye(n) - sp.eye(n, k=-1)), after, "csr")
    A = sp.csr_array(A)
    A.eliminate_zeros()
    return A


class Square:
    """K and M on an n x n mesh. Without `has_mass`, K is scaled by the lumped masses instead."""

    def __init__(self, n, grading=1.0, has_mass=True, is_free=False):
        K, M = line(n, grading, not has_mass, is_free)
        if not has_mass:
            roots = sp.diags(M.diagonal() ** -0.5)
            K = sp.csr_array(roots @ K @ roots)
            M = sp.csr_array(sp.eye(n))
        self.K = sp.csr_array(sp.kron(K, M, "csr") + sp.kron(M, K, "csr"))
        self.M = sp.csr_array(sp.kron(M, M, "csr")) if has_mass else None
        # The inverse problem keeps the small eigenvalues' digits, and this one the large ones'.
        K = K.toarray()
        M = M.toarray()
        direct, vectors = la.eigh(K, M)
        inverse, others = la.eigh(M, K + M)
        count = np.sum(direct < direct[-1] ** 0.5)
        inverse = inverse[: -count - 1 : -1]
        others = others[:, : -count - 1 : -1]
        direct[:count] = 1 / inverse - 1
        vectors[:, :count] = others / np.sqrt(inverse)
        direct[0] *= not is_free
        self.values = np.add.outer(direct, direct)
        self._vectors = vectors

    def apply(self, f, b):
        """f(M^-1 K) b for a scalar function f."""
        V = self._vectors
        n = len(self._vectors)
        modes = la.solve(V, la.solve(V, b.reshape(n, n)).T).T
        return (V @ (f(self.values) * modes) @ V.T).ravel()
