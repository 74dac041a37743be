"""Problems whose exp(A) b is non-negative and spans many orders; and its entries by mpmath."""

import mpmath
import numpy as np
import scipy.sparse as sp


def rate_matrix(rng, n):
    """Sparse, with rates over six decades; its columns sum to zero."""
    rates = 10 ** rng.uniform(-6, 0, (n, n)) * (rng.random((n, n)) < 2.5 / n)
    np.fill_diagonal(rates, 0)
    return rates - np.diag(rates.sum(axis=0))


def decay_chain(rng, n):
    rates = np.append(10 ** rng.uniform(-3, 0, n - 1), 0)
    return np.diag(rates[:-1], -1) - np.diag(rates)


def birth_and_death(rng, n):
    rates = np.diag(np.full(n - 1, rng.uniform(0.01, 1)), -1) + np.diag(np.arange(1, n) / n, 1)
    return rates - np.diag(rates.sum(axis=0))


def graph(rng, n):
    """The adjacency matrix of a path with a few more edges, or its negated Laplacian."""
    edges = np.triu(rng.random((n, n)) < 0.3 / n, 1) | np.eye(n, k=1, dtype=bool)
    adjacency = (edges | edges.T).astype(float)
    return adjacency / 30 if rng.random() < 0.5 else adjacency - np.diag(adjacency.sum(axis=0))


KINDS = [rate_matrix, decay_chain, birth_and_death, graph]


def make_problem(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 25))
    A = KINDS[seed % len(KINDS)](rng, n) * 10 ** rng.uniform(-2, 3.5)
    b = np.eye(n)[0] if rng.random() < 0.7 else 10 ** rng.uniform(-30, 0, n)
    return sp.csr_array(A), b


def exact(A, b):
    """Its 150 digits leave enough for every entry that `relative_errors` counts."""
    with mpmath.workdps(150):
        x = mpmath.expm(mpmath.matrix(A.toarray().tolist())) * mpmath.matrix(b.tolist())
        return np.array([complex(entry) for entry in x])


def relative_errors(x, reference):
    """Of the entries above 1e-100 of the largest."""
    sizes = np.abs(reference)
    return np.abs(x - reference) / np.maximum(sizes, max(1e-100 * sizes.max(), 1e-300))
