"""f(A) b in extended precision, by methods that share nothing with xsketch."""

import math

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

IS_AVAILABLE = np.finfo(np.longdouble).eps < 1e-18
# The trapezoid rule in log s errs by exp(-pi^2 / step) for a spectrum in the right half-plane.
_STEP = 0.27


def widened(array):
    return array.astype(np.clongdouble if array.dtype.kind == "c" else np.longdouble)


def exp_cost(n, nnz, norm):
    """Rough costs of Taylor steps on the vector, and of squaring the matrix."""
    return 12 * norm * (nnz + 5000), n**3 * (12 + math.log2(norm + 1))


def exp(A, b, t):
    """exp(tA) b."""
    dtype = widened(np.zeros(0, np.result_type(A.dtype, b.dtype, t))).dtype
    M = sp.csr_array(A).astype(dtype) * dtype.type(t)
    x = b.astype(dtype)
    # Scaling by powers of two is exact, and spares steps where the units are mixed.
    scales = scipy.linalg.matrix_balance(np.abs(M).astype(float).toarray(), False, separate=True)
    scales = scales[1][0].astype(dtype)
    M = sp.csr_array(M.multiply(scales).multiply(1 / scales[:, None]))
    x = x / scales
    norm = float(abs(M).sum(axis=0).max())
    by_steps, by_squaring = exp_cost(len(b), M.nnz, norm)
    if by_steps < by_squaring:
        steps = math.ceil(norm / 3) + 1
        for _ in range(steps):
            x = x + _expm1_series(M, steps, x, 34)
        return x * scales
    # Squaring exp - I keeps the digits of slow modes, and squaring exp those of decayed ones.
    squarings = max(math.ceil(math.log2(norm + 1e-9)) + 1, 0)
    identity = np.eye(len(b), dtype=dtype)
    E = _expm1_series(M, 2.0**squarings, identity, 20)
    for _ in range(squarings - 7):
        E = 2 * E + E.dot(E)
    E = E + identity
    for _ in range(2 ** min(squarings, 7)):
        x = E.dot(x)
    return x * scales


def _expm1_series(M, divisor, x, degree):
    total = 0
    for j in range(1, degree + 1):
        x = M @ x / (j * divisor)
        total = total + x
    return total


def phi(k, A, b, t):
    """phi_k(tA) b is the upper part of the last column of a larger matrix's exponential."""
    if not k:
        return exp(A, b, t)
    source = sp.csr_array(np.outer(b, np.eye(k)[0]))
    M = widened(sp.csr_array(sp.bmat([[A, source], [None, sp.eye(k, k=1)]])))
    is_upper = np.arange(M.shape[0]) < len(b)
    M = M.multiply(np.where(is_upper, widened(np.array(t)), 1))
    return exp(M, np.eye(len(b) + k)[-1], 1.0)[: len(b)]


def sign(A, b):
    """For Hermitian A, by the integral of (A - is)^-1 b / pi over all real s.

    The square of A would square the condition number too.
    """

    def half(z):
        own = Resolvents(z * widened(A), widened(b))
        weights = own.s.copy()
        weights[-1] /= -math.expm1(-_STEP)
        return z * (weights @ own.solutions)

    x = _STEP / math.pi * (half(1j) + half(-1j))
    return x if np.iscomplexobj(A @ b) else x.real


class Resolvents:
    """(A + s)^-1 b at the nodes of a trapezoid rule in log s, by LU and iterative refinement.

    For a singular A, `onto_range` projects out the left null vectors, and b must be in the range.
    """

    def __init__(self, A, b, onto_range=None):
        self._A = sp.csr_array(A)
        self._b = b.astype((A @ b).dtype)
        self._rounded = sp.csc_array(A.astype(complex if (A @ b).dtype.kind == "c" else float))
        self._onto_range = onto_range or (lambda v: v)
        norm = float(abs(A).sum(axis=0).max())
        self._least_shift = 1e-13 * norm if onto_range else 0.0
        s = np.longdouble(1e15 * norm)
        nodes = []
        solutions = []
        while len(nodes) < 900:
            nodes.append(s)
            solutions.append(self._solve(s))
            s = s * np.exp(-np.longdouble(_STEP))
            if len(nodes) > 20:
                change = np.abs(solutions[-1] - solutions[-20]).max()
                if change <= 1e-12 * np.abs(solutions[-1]).max():
                    break
        self.s = np.array(nodes)
        self.solutions = np.array(solutions)

    def _solve(self, s):
        shift = max(float(s), self._least_shift) * sp.eye(len(self._b), format="csc")
        factors = scipy.sparse.linalg.splu(self._rounded + shift, diag_pivot_thresh=0.01)
        x = np.zeros_like(self._b)
        last = np.inf
        for _ in range(30):
            residual = self._onto_range(self._b - self._A @ x - s * x)
            correction = factors.solve(residual.astype(self._rounded.dtype))
            x = self._onto_range(x + correction)
            size = np.abs(correction).max()
            if size <= 1e-15 * np.abs(x).max() or size > 0.9 * last:
                break
            last = size
        return x

    def power(self, a):
        """A^-a b for 0 < a < 1. Beyond the nodes, the terms are geometric series."""
        weights = self.s ** np.longdouble(1 - a)
        weights[0] /= -math.expm1(-a * _STEP)
        weights[-1] /= -math.expm1((a - 1) * _STEP)
        return math.sin(math.pi * a) / math.pi * _STEP * (weights @ self.solutions)

    def log(self, t):
        """log(tA) b = log(tc) b + the integral of (A + s)^-1 (A - c) b / (c + s), for any c > 0."""
        c = np.abs(self._b).max() / np.abs(self.solutions[-1]).max()
        terms = self._b / (c + self.s[:, None]) - self.solutions
        return np.log(t * c) * self._b + _STEP * (self.s @ terms)

    def stieltjes(self, density, t):
        return _STEP * ((self.s * density(t * self.s)) @ self.solutions)
