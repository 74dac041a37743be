"""Seeded cases for the accuracy survey, each with a reference that uses no Krylov method."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import xsketch


@dataclass(frozen=True)
class Function:
    name: str
    f: Any
    scalar: Callable
    dense: Callable
    #: Where the spectrum goes: "positive", "semidefinite" (zero allowed), "split" or "any".
    domain: str


def phi(k, z):
    """phi_k, by its series near zero and its recurrence elsewhere."""
    z = np.asarray(z, complex)
    near = np.abs(z) < 2
    series = sum(np.where(near, z, 0) ** j / math.factorial(j + k) for j in range(40))
    value = np.exp(z)
    far = np.where(near, 1, z)
    for j in range(k):
        value = (value - 1 / math.factorial(j)) / far
    return np.where(near, series, value)


def dense_phi(k, X):
    n = len(X)
    augmented = np.eye((k + 1) * n, k=n, dtype=X.dtype)
    augmented[:n, :n] = X
    return la.expm(augmented)[:n, -n:]


def _power(alpha, name=None):
    return Function(
        name or f"Power({alpha})",
        name or xsketch.Power(alpha),
        lambda z: z**alpha,
        lambda X: la.fractional_matrix_power(X, alpha),
        "semidefinite" if alpha > 0 else "positive",
    )


def _log1p_over_z(z):
    """The rounding of 1 + z cancels in the quotient."""
    u = 1 + z
    return np.where(abs(z) < 1e-4, 1 - z / 2 + z**2 / 3 - z**3 / 4, np.log(u) / (u - 1))


def _phi(k):
    return Function(
        f"Phi({k})", xsketch.Phi(k), lambda z: phi(k, z), lambda X: dense_phi(k, X), "any"
    )


FUNCTIONS = [
    _power(-0.5, "invsqrt"),
    _power(0.5, "sqrt"),
    Function(
        "sign",
        "sign",
        lambda z: np.sign(z.real) + 0j,
        lambda X: la.solve(la.sqrtm(X @ X), X),
        "split",
    ),
    Function("log", "log", np.log, la.logm, "positive"),
    Function("exp", "exp", np.exp, la.expm, "any"),
    Function("cos", "cos", np.cos, la.cosm, "any"),
    Function("sin", "sin", np.sin, la.sinm, "any"),
    *map(_power, (-0.03, -0.97, -1.0, -1.5, 0.2, 1.7)),
    *map(_phi, (1, 3)),
    Function(
        "Stieltjes",
        xsketch.Stieltjes(lambda s: 1 / s, start=1.0),
        _log1p_over_z,
        lambda X: la.solve(X, la.logm(np.eye(len(X)) + X)),
        "positive",
    ),
    Function("callable", la.expm, np.exp, la.expm, "any"),
]

KINDS = ["hermitian", "non-normal", "defective", "singular", "complex", "badly scaled", "mesh"]


@dataclass(frozen=True)
class Case:
    seed: int
    function: Function
    kind: str
    condition: float
    rtol: float
    A: Any
    b: np.ndarray
    t: complex
    reference: np.ndarray

    def error(self, x):
        return la.norm(x - self.reference, check_finite=False) / la.norm(self.reference)

    def __str__(self):
        return (
            f"seed {self.seed}: {self.function.name}, {self.kind}, N = {len(self.b)}, "
            f"condition {self.condition:.0e}, t = {self.t:.2g}, rtol {self.rtol:.0e}"
        )


def other_vector(b, seed, column):
    """For further columns of a block: in turn a unit vector, and a rough one of another size."""
    rng = np.random.default_rng([seed, column])
    if column % 2:
        return (np.arange(len(b)) == rng.integers(len(b))).astype(b.dtype)
    return (
        (rng.standard_normal(len(b)) * 2.0 ** rng.integers(-12, 12)).astype(b.dtype)
        if column
        else b
    )


def make_case(seed, column=0):
    rng = np.random.default_rng([2026, seed])
    function = FUNCTIONS[seed % len(FUNCTIONS)]
    kinds = [k for k in KINDS if k != "singular" or function.domain in ("semidefinite", "any")]
    kind = str(rng.choice([k for k in kinds if k != "mesh" or function.domain != "split"]))
    condition = 10 ** rng.uniform(1, 8 if rng.random() < 0.5 else 4)
    rtol = 10.0 ** -int(rng.integers(3, 13))
    n = 20 * int(
        rng.choice(
            [rng.integers(3, 7), rng.integers(7, 20), rng.integers(55, 150)], p=[0.1, 0.4, 0.5]
        )
    )
    is_real_axis = kind in ("hermitian", "singular")
    t = _time(function, is_real_axis, rng)
    if kind == "mesh":
        A = xsketch.gallery.convection_diffusion(
            int(rng.integers(12, 17)), 10 ** rng.uniform(-3, 0)
        )
        A = A / abs(A).sum(axis=0).max()
        b = rng.random(A.shape[0])
        condition = np.linalg.cond(A.toarray())
        b = other_vector(b, seed, column)
        reference = _on_mesh(function, t * A.toarray(), b)
    else:
        vary = functools.partial(other_vector, seed=seed, column=column)
        A, b, reference = _from_spectrum(function, kind, n, condition, t, rng, vary)
    if kind == "badly scaled":
        size = 10.0 ** rng.integers(-100, 101)
        unit = 2.0 ** int(rng.integers(-300, 301))
        A = A * unit
        t = t / unit
        b = b * size
        reference = reference * size
    return Case(seed, function, kind, condition, rtol, A, b, t, reference)


def _on_mesh(function, X, b):
    """Entire functions by Taylor steps in extended precision: dense expm can lose 1e-11 here."""
    if function.domain != "any":
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "logm result may be inaccurate")
            return function.dense(X) @ b
    n = len(b)
    k = getattr(function.f, "k", 0)
    M = 1j * X if function.name in ("cos", "sin") else X
    v = b.astype(np.clongdouble)
    if k:  # phi_k(X) b is the upper part of the last column of this matrix's exponential
        M = la.block_diag(X, np.eye(k, k=1))
        v = np.eye(n + k, dtype=np.clongdouble)[-1]
        M[:n, n] = b
    steps = math.ceil(la.norm(X, 1))
    M = sp.csr_array(M).astype(np.clongdouble)
    for _ in range(steps):
        term = v
        for j in range(1, 25):
            term = M @ term / (j * steps)
            v = v + term
    return (v[:n].imag if function.name == "sin" else v[:n].real).astype(float)


def _time(function, is_real_axis, rng):
    """The scale of a matrix whose spectrum has radius 1 and lies in the right half-plane."""
    if function.domain != "any":
        return 10 ** rng.uniform(-2, 2)
    if function.name in ("cos", "sin"):
        return 10 ** rng.uniform(-1, 2.7 if is_real_axis else 1.3)
    if function.name == "callable":
        return -(10 ** rng.uniform(0, 3))
    style = rng.random()
    if style < 0.2:
        return 10 ** rng.uniform(0, 1.7)
    if style < 0.6 and is_real_axis:
        return 1j * 10 ** rng.uniform(0, 3)
    return -(10 ** rng.uniform(0, min(4.5, 2.5 + 2 * is_real_axis)))


def _moduli(n, condition, rng):
    shape = rng.integers(4)
    if shape == 0:
        return np.geomspace(1 / condition, 1, n)
    if shape == 1:
        return np.linspace(1 / condition, 1, n)
    if shape == 2:  # as of a Laplacian
        return 1 / condition + np.sin(np.linspace(0, np.pi / 2, n)) ** 2
    few = int(rng.integers(1, 6))  # a bulk, and some eigenvalues far below it
    return np.append(np.geomspace(1 / condition, 0.05, few + 1)[:few], rng.uniform(0.1, 1, n - few))


def _from_spectrum(function, kind, n, condition, t, rng, vary):
    """A = X J X^-1, with J diagonal or made of Jordan blocks."""
    values = _moduli(n, condition, rng).astype(complex if kind == "complex" else float)
    b = rng.standard_normal(n) if rng.random() < 0.7 else np.ones(n)
    if kind == "complex":
        values *= np.exp(
            1j
            * rng.uniform(-1, 1, n)
            * rng.uniform(0.1, 0.7 if function.domain == "split" else 1.4)
        )
        b = b + 1j * rng.standard_normal(n)
    if kind == "singular":
        values = np.append(np.zeros(int(rng.integers(1, 4))), values)[:n]
    if function.domain == "split":
        values *= rng.choice([-1, 1], n)
    order = rng.permutation(n)
    values = values[order]
    b = vary(b[order])
    # Large matrices are block diagonal, so that they are sparse and their references cheap.
    size = n if n < 400 else 20
    style = {
        "plain": rng.random() < 0.4,
        "stretch": 10 ** rng.uniform(0.3, 2.5),
        "rows": rng.uniform(0, 1.5),
    }
    blocks = []
    reference = []
    for part, own in zip(values.reshape(-1, size), b.reshape(-1, size), strict=True):
        J, fJ = _jordan_form(function, kind, part, t, rng)
        X, inverse = _similarity(kind, size, rng, **style)
        blocks.append(X @ J @ inverse)
        if function.domain != "any" and kind not in ("defective", "singular") and condition > 100:
            fJ = fJ + _rounding_effect(function, t, blocks[-1], X, inverse, part)
        reference.append(X @ (fJ @ (inverse @ own)))
    A = blocks[0] if size == n else sp.csr_array(sp.block_diag(list(map(sp.csr_array, blocks))))
    return A, b, np.concatenate(reference)


def _rounding_effect(function, t, A, X, inverse, values):
    """A is X (J + E) X^-1 as stored. To first order, f changes by E times divided differences."""
    wide = X.astype(np.result_type(X, np.longdouble))
    E = inverse @ (A @ wide - wide * values).astype(A.dtype)
    near = values * (1 + 1e-7)
    own, other = (function.scalar(t * z + 0j) for z in (values, near))
    return E * np.subtract.outer(own, other) / np.subtract.outer(values, near)


def _jordan_form(function, kind, values, t, rng):
    """J and f(tJ)."""
    J = np.diag(values)
    fJ = np.diag(function.scalar(t * values + 0j))
    if kind == "defective":
        for i in range(0, len(values) - 4, int(rng.integers(4, 12))):
            size = int(rng.integers(2, 5))
            coupling = values[i] * rng.uniform(0.2, 1)
            block = slice(i, i + size)
            J[block, block] = values[i] * np.eye(size) + coupling * np.eye(size, k=1)
            fJ[block, block] = _of_jordan_block(function, t * values[i], t * coupling, size)
    return J, fJ


def _similarity(kind, n, rng, plain, stretch, rows):
    """X and its inverse."""
    if kind in ("hermitian", "defective") and plain:
        return np.eye(n), np.eye(n)
    gaussian = rng.standard_normal((n, n))
    if kind == "complex":
        gaussian = gaussian + 1j * rng.standard_normal((n, n))
    X = np.linalg.qr(gaussian)[0]
    inverse = X.conj().T
    if kind == "non-normal" or (kind in ("singular", "complex") and not plain):
        lengths = np.geomspace(1, stretch, n)
        other = np.linalg.qr(rng.standard_normal((n, n)))[0]
        X = (X * lengths) @ other
        inverse = other.T @ (inverse / lengths[:, None])
    if kind == "badly scaled":
        scales = 10 ** (rows * rng.uniform(-1, 1, n))
        X = scales[:, None] * X
        inverse = inverse / scales
    return X, inverse


def _of_jordan_block(function, value, coupling, size):
    """The Taylor coefficients of f, from Cauchy's integral on a circle."""
    radius = 1.0 if function.domain == "any" else abs(value) / 2
    samples = function.scalar(value + radius * np.exp(2j * np.pi * np.arange(64) / 64))
    taylor = np.fft.fft(samples)[:size] / 64 * (coupling / radius) ** np.arange(size)
    return np.triu(la.toeplitz(taylor, taylor))


METHODS = [
    xsketch.Arnoldi(),
    xsketch.Arnoldi(20, harmonic=True, keep=8),
    xsketch.Arnoldi(60, keep=20),
    xsketch.SketchedArnoldi(),
    xsketch.SketchedArnoldi(30, keep=10),
    xsketch.SketchedArnoldi(40, harmonic=True, keep=5),
    xsketch.AdaptiveArnoldi(),
    xsketch.AdaptiveArnoldi(truncation=1, harmonic=True, keep=5),
    xsketch.AdaptiveArnoldi(truncation=0, keep=5),
    xsketch.AdaptiveArnoldi(60, sketched=True, keep=10),
    xsketch.AdaptiveArnoldi(40, truncation=4, harmonic=True, sketched=True),
]

BUDGET = 2_000


@dataclass(frozen=True)
class Trial:
    label: str
    status: str
    #: The true error over the tolerance.
    excess: float
    matvecs: int = 0
    #: Products up to the first cycle after which the true error met the tolerance.
    needed: int = 0

    @property
    def converged(self):
        return self.status == "converged"


def try_xsketch(case, method):
    enough = []

    def watch(iterate):
        if not enough and case.error(iterate.x) <= case.rtol:
            enough.append(iterate.matvecs)

    result = xsketch.funm_multiply(
        case.function.f,
        case.A,
        case.b,
        t=case.t,
        method=method,
        rtol=case.rtol,
        max_matvecs=BUDGET,
        callback=watch,
        on_failure="ignore",
    )
    label = f"{case}; {method}; estimate {result.error_estimate / case.rtol:.1e} rtol"
    excess = case.error(result.x) / case.rtol
    return Trial(label, result.status.value, excess, result.matvecs, [*enough, result.matvecs][0])
