"""Small inputs from applications on which a Krylov method is easily fooled, with right answers."""

import math

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from tests.helpers import (
    METHODS,
    diagonal,
    error,
)
from xsketch import Auto, funm_multiply


def copied(copies, A, *vectors):
    """Independent copies of a system, and of vectors that go with it."""
    A = sp.csr_array(A)
    blocks = sp.csr_array(sp.kron(sp.eye(copies, dtype=A.dtype), A, format="csr"))
    return blocks, *(np.tile(vector, copies) for vector in vectors)


def check(f, A, b, expected, *, methods=METHODS, sizes=(1, 200, 1200, 5200), **options):
    """The default call is right. No method is wrong, or far too hopeful when it refuses."""
    rtol = 1e-8 if np.finfo(np.asarray(b).dtype).bits == 64 else 1e-4
    for copies in sorted({-(-size // len(b)) for size in sizes}):
        matrix, vector, exact = copied(copies, A, b, expected)
        allowed = max(rtol, options.get("atol", 0) / la.norm(exact))
        for name, method in methods.items():
            if copies > 1 and name not in ("auto", "sketched-thick"):
                continue
            for operator in (matrix, matrix.__matmul__):
                result = funm_multiply(
                    f,
                    operator,
                    vector,
                    method=method,
                    on_failure="ignore",
                    max_matvecs=None if name == "auto" else 1000,
                    **options,
                )
                label = (name, copies, operator is matrix, result)
                assert result.converged or name != "auto", label
                limit = allowed if result.converged else 10 * result.error_estimate
                assert error(result.x, exact) <= limit, label


DEFAULT = {"auto": Auto()}


def tree(states):
    """The generator of a binary tree whose leaves absorb, the root, and the final state."""
    child = np.arange(1, states)
    inner = np.arange(states) < states // 2
    jumps = sp.csr_array((np.full(states - 1, 0.5), (child, (child - 1) // 2)), (states, states))
    return jumps - sp.diags(1.0 * inner), np.eye(states)[0], ~inner / (~inner).sum()


def clique_with_path(clique=100, path=20):
    n = clique + path
    A = np.eye(n, k=1) + np.eye(n, k=-1)
    A[:clique, :clique] = 1 - np.eye(clique)
    return A, np.eye(n)[-1]


def series(A, b, k=0, every=1):
    """Taylor's series of phi_k, or its even terms. Nothing cancels for non-negative A and b."""
    term = total = b / math.factorial(k)
    for j in range(1, 1000):
        term = A @ term / (j + k)
        total = total + term * (j % every == 0)
    return total


def oscillators():
    w = np.linspace(1e6, 2e6, 150)
    A = sp.bmat([[None, sp.eye(150)], [diagonal(-(w**2)), None]])
    return A, np.repeat([1.0, 0], 150), np.append(np.cos(1e-5 * w), -w * np.sin(1e-5 * w))
