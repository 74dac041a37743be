"""Fractional diffusion p' = -sqrt(L) p on a directed graph, whose walkers make long jumps."""

import argparse

import numpy as np
import scipy.sparse

import xsketch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--nodes", type=int, default=2000)
n = parser.parse_args().nodes

# A directed ring with random shortcuts. With W[i, j] = 1 for a move from j to i, the columns of
# the Laplacian sum to zero, so probability is conserved.
rng = np.random.default_rng(0)
nodes = np.arange(n)
targets = np.concatenate([(nodes + 1) % n, rng.integers(n, size=2 * n)])
W = scipy.sparse.csr_array((np.ones(3 * n), (targets, np.tile(nodes, 3))), shape=(n, n))
L = xsketch.gallery.graph_laplacian(W)

start = np.eye(1, n)[0]
times = np.array([0.1, 0.5, 2.0])
root = xsketch.funm_operator("sqrt", L, rtol=1e-9, on_failure="raise")
fractional = xsketch.funm_multiply("exp", root, start, t=-times, rtol=1e-6).x
ordinary = xsketch.funm_multiply("exp", L, start, t=-times).x

print("time   nodes with probability above 1e-6: ordinary, fractional")
for t, p, q in zip(times, ordinary, fractional, strict=True):
    print(f"{t:4.1f}   {np.sum(p > 1e-6):6d} {np.sum(q > 1e-6):6d}")
    assert abs(q.sum() - 1) < 1e-5
    assert q.min() > -1e-6
assert np.linalg.norm(root @ (root @ start) - L @ start) < 1e-6
