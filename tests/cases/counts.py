"""What a GPU would have to do, counted on the CuPy stand-in. Only public names are used."""

import gc

import numpy as np

import xsketch


def convection_diffusion(gpu, n):
    return gpu.matrix(xsketch.gallery.convection_diffusion(n)), gpu.array(np.ones(n * n))


def counted(gpu, f, A, b, **options):
    """The result and the ledger of a call, after another has let the guard try its kernels."""
    options = {"on_failure": "ignore", **options}
    xsketch.funm_multiply(f, A, b, **options)
    old = [b, *([A.data, A.indices, A.indptr] if gpu.sparse.issparse(A) else [A])]
    gc.collect()
    with gpu.cupy._ledger.counting(b.shape[0], old) as ledger:
        return xsketch.funm_multiply(f, A, b, **options), ledger


#: The default calls that are compared with the first release: (f, t, nodes along a side).
DEFAULT_RUNS = {
    "invsqrt, N = 10⁴": ("invsqrt", 1, 100),
    "sqrt, N = 10⁴": ("sqrt", 1, 100),
    "exp(−A/20), N = 10⁴": ("exp", -0.05, 100),
    "invsqrt, N = 90,000": ("invsqrt", 1, 300),
}
