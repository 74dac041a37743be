"""An overlap Dirac solve, (rho I + gamma_5 sign(Q)) x = b, by GMRES and `funm_operator`."""

import argparse

import numpy as np
import scipy.sparse.linalg

import xsketch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=4, help="the extent of the lattice")
parser.add_argument("--rho", type=float, default=1.5, help="the mass parameter, above 1")
arguments = parser.parse_args()

Q = xsketch.gallery.wilson_dirac(arguments.size)
n = Q.shape[0]
gamma_5 = np.tile(np.repeat([1.0, -1.0], 6), n // 12)
sign = xsketch.funm_operator("sign", Q, rtol=1e-8)
overlap = scipy.sparse.linalg.LinearOperator(
    Q.shape, matvec=lambda v: arguments.rho * v + gamma_5 * (sign @ v), dtype=complex
)

source = np.eye(1, n, dtype=complex)[0]
residuals = []
x, info = scipy.sparse.linalg.gmres(
    overlap, source, atol=1e-6, restart=100, callback=residuals.append, callback_type="pr_norm"
)
assert info == 0

# The residual again, with a more accurate sign by another method.
accurate = xsketch.funm_multiply("sign", Q, x, method=xsketch.Arnoldi(60, keep=10), rtol=1e-10).x
residual = np.linalg.norm(arguments.rho * x + gamma_5 * accurate - source)
print(f"GMRES took {len(residuals)} iterations at order {n}; the residual is {residual:.1e}.")
assert residual < 2e-5
