"""Graphs whose factors fill in, and ways to hide them."""

import numpy as np
import scipy.sparse as sp


def regular(n, degree):
    """The union of random cycles: an expander."""
    rng = np.random.default_rng(0)
    tours = np.array([rng.permutation(n) for _ in range(degree // 2)])
    edges = (tours.ravel(), np.roll(tours, 1, axis=1).ravel())
    return sp.coo_array((np.ones(tours.size), edges), (n, n))


def tree(n):
    """Each node hangs on a random earlier one."""
    children = np.arange(1, n)
    parents = np.random.default_rng(0).integers(children)
    return sp.coo_array((np.ones(n - 1), (children, parents)), (n, n))


def joined(*parts):
    """With an edge from the last node of each to the first of the next."""
    whole = sp.block_diag(parts)
    firsts = np.cumsum([part.shape[0] for part in parts[:-1]])
    return whole + sp.coo_array((np.ones(len(firsts)), (firsts - 1, firsts)), whole.shape)


def laplacian(pattern):
    edges = sp.triu(abs(pattern) + abs(pattern).T, 1).tocsr().sign()
    adjacency = sp.csr_array(edges + edges.T)
    return sp.csr_array(sp.diags(adjacency @ np.ones(pattern.shape[0])) - adjacency)
