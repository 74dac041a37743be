"""f(tA) b for your own matrix, in a Matrix Market or .npz file."""

import argparse
import sys

import matrix_files
import numpy as np

import xsketch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "matrix", help="a .mtx, .mtx.gz or .mtx.bz2 file, or one from scipy.sparse.save_npz"
)
parser.add_argument("f", choices=["invsqrt", "sqrt", "sign", "log", "exp", "cos", "sin"])
parser.add_argument(
    "--b", metavar="FILE", help="a vector in .npy or Matrix Market form (default: ones)"
)
parser.add_argument("--t", type=complex, default=1, help="the scale of A, such as -0.5 or 2j")
parser.add_argument("--rtol", type=float)
parser.add_argument("--output", metavar="FILE", help="save x in .npy form")
arguments = parser.parse_args()

A = matrix_files.read_or_exit(arguments.matrix)
b = np.ones(A.shape[0], np.result_type(A.dtype, np.float32))
if arguments.b:
    vector = matrix_files.read_or_exit(arguments.b, square=False)
    if sorted(vector.shape) != [1, A.shape[0]]:
        sys.exit(
            f"Cannot use {arguments.b}: it has shape {vector.shape}, not {A.shape[0]} entries."
        )
    b = vector.toarray().ravel()

problem = {"t": arguments.t if arguments.t.imag else arguments.t.real, "rtol": arguments.rtol}
try:
    result = xsketch.funm_multiply(arguments.f, A, b, **problem)
except (xsketch.ConvergenceError, ValueError) as error:
    sys.exit(str(error))
print(result)
print("x =", np.array2string(result.x, precision=6, threshold=12))

# Other Krylov spaces must lead to the same vector, within the two estimates.
method = xsketch.Arnoldi(40, keep=10)
other = xsketch.funm_multiply(arguments.f, A, b, method=method, on_failure="ignore", **problem)
if other.converged and result.x.any():
    size = np.abs(result.x).max()
    gap = np.linalg.norm((other.x - result.x) / size) / np.linalg.norm(result.x / size)
    print(f"A second method differs by {gap:.0e}.")
    assert gap <= 10 * (result.error_estimate + other.error_estimate)
if arguments.output:
    np.save(arguments.output, result.x)
