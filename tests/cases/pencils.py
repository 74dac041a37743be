"""The surveys' cases for solves: a solver for their operators, and meshes with mass matrices."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

import xsketch
from tests.cases import applications, extended, meshes
from tests.cases.applications import EXPONENTS, FLOWS, INTEGRALS


def lu_solver(A, M=None):
    """A `solver` as a user would write it, in double precision."""
    A = sp.csr_array(A).astype(np.result_type(A.dtype, float))

    def solver(sigma):
        shifted = sp.csc_matrix(A - sigma * (sp.eye(A.shape[0]) if M is None else M))
        solve = scipy.sparse.linalg.splu(shifted).solve
        if shifted.dtype.kind == "c":
            return solve
        return lambda v: solve(v.real) + 1j * solve(v.imag) if v.dtype.kind == "c" else solve(v)

    return solver


def shift_invert(case):
    solver = None if case.is_stored else lu_solver(case.matrix, case.M)
    return xsketch.ShiftInvert(solver=solver)


@dataclass(frozen=True)
class Pencil:
    name: str
    K: Any
    M: Any
    #: M^-1 K in extended precision.
    quotient: Any
    is_symmetric: bool
    #: Which unknowns no penalty holds.
    inside: np.ndarray


def _pencil(rng):
    dimensions = int(rng.integers(1, 3))
    is_lumped = rng.random() < 0.25
    n = int(rng.integers(8, 100) if dimensions == 1 else rng.integers(5, 12))
    penalty = rng.choice([0, 0, 0, 1e8, 1e20])
    wind = rng.choice([0, 0, 3, 100])
    K, M = meshes.line(n, rng.choice([1, 1.5, 3]), is_lumped, is_free=bool(penalty))
    K = K + wind * (sp.eye(n) - sp.eye(n, k=-1))
    inside = np.pad(np.ones(n - 2), 1, constant_values=not penalty)
    if dimensions == 2:
        K = sp.kron(K, M) + sp.kron(M, K)
        M = sp.kron(M, M)
        inside = np.kron(inside, inside)
    dtype = np.float32 if rng.random() < 0.2 else float
    K, M = (sp.csr_array(X).astype(dtype) for X in (K + sp.diags(penalty * (1 - inside)), M))
    wide_k, wide_m = (extended.widened(X.toarray()) for X in (K, M))
    inverse = extended.widened(np.linalg.inv(M.toarray().astype(float)))
    quotient = inverse @ wide_k
    for _ in range(2):
        quotient += inverse @ (wide_k - wide_m @ quotient)
    name = f"{'lumped' if is_lumped else 'consistent'} masses, wind {wind}, penalty {penalty:g}"
    return Pencil(name, K, M, sp.csr_array(quotient), not wind, inside)


def make_case(seed, remember=lambda _, compute: compute()):
    """As `applications.make_case`, for f(t M^-1 K) b."""
    rng = np.random.default_rng([2028, seed])
    pencil = _pencil(rng)
    C = pencil.quotient
    n = len(pencil.inside)
    wave = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    point = np.eye(n)[rng.choice(pencil.inside.nonzero()[0])]
    b = [np.ones(n), rng.standard_normal(n), wave, point][rng.integers(4)]
    b = (b * pencil.inside ** rng.integers(2)).astype(pencil.K.dtype)
    if seed % 2:
        name = str(rng.choice(list(INTEGRALS)))
        t = 10 ** rng.uniform(-4, 1)
        f = INTEGRALS[name]
        reference = remember(seed, lambda: _integral(name, C, b, t))
    else:
        name = str(rng.choice(["exp"] * 4 + ["Phi(1)", "Phi(3)"]))
        t = -(10 ** rng.uniform(-7, 0))
        if pencil.is_symmetric and pencil.inside.all() and rng.random() < 0.3:
            t = 1j * 10 ** rng.uniform(-1, 2.5) / float(abs(C).sum(axis=0).max())
        f = FLOWS[name]
        reference = remember(seed, lambda: extended.phi(getattr(f, "k", 0), C, b, t))
    rtol = float(rng.choice([1e-2, 1e-4] if b.dtype == np.float32 else [1e-4, 1e-8, 1e-8, 1e-10]))
    is_stored = rng.random() < 0.7
    return applications.Case(
        seed, pencil.name, name, f, pencil.K, is_stored, b, t, rtol, 0.0, reference, pencil.M
    )


def _integral(name, C, b, t):
    b = extended.widened(b)
    alpha = EXPONENTS.get(name, 0)
    if name == "sign":
        return b
    if alpha > 0:
        return t**alpha * _positive_power(C, C @ b if alpha > 1 else b, alpha % 1)
    own = extended.Resolvents(C, b)
    if alpha:
        return t**alpha * own.power(-alpha)
    if name == "Power(-1)":
        return own.solutions[-1] / t
    return own.log(t) if name == "log" else own.stieltjes(applications.density, t)


def _positive_power(C, b, alpha):
    """(C + s)^-1 C b is b - s (C + s)^-1 b for small s, where a penalty would swamp C b."""
    plain = extended.Resolvents(C, b)
    own = extended.Resolvents(C, C @ b)
    is_large = own.s > np.abs(C @ b).max() / np.abs(b).max()
    small = b - plain.s[:, None] * plain.solutions
    plain.solutions = np.vstack([own.solutions[is_large], small[is_large.sum() :]])
    return plain.power(1 - alpha)
