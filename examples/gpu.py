"""The same call on a GPU, checked against the CPU. It needs the extra `cuda12` or `cuda13`."""

import argparse
import sys

import numpy as np

import xsketch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n", type=int, default=500, help="grid points in each direction")
n = parser.parse_args().n
try:
    import cupy
    import cupyx.scipy.sparse

    b = cupy.ones(n * n)
except (ImportError, RuntimeError) as error:
    sys.exit(f"This example needs a GPU and the extra `cuda12` or `cuda13`: {error}")

host_matrix = xsketch.gallery.convection_diffusion(n)
A = cupyx.scipy.sparse.csr_matrix(host_matrix)
result = xsketch.funm_multiply("invsqrt", A, b)
print(result)

expected = xsketch.funm_multiply("invsqrt", host_matrix, np.ones(n * n)).x
gap = np.linalg.norm(result.x.get() - expected) / np.linalg.norm(expected)
print(f"The CPU's result differs by {gap:.1e}.")
assert gap < 2e-8
