"""Tiny matrices that are defective, badly scaled or nearly singular; with references by mpmath."""

import math
from typing import NamedTuple

import mpmath
import numpy as np
import scipy.linalg as la

import xsketch
from tests.cases.applications import Case

# A change of 1e-40 splits each Jordan block, and the digits then cover the eigenvectors' condition.
_DIGITS = 220
_SPLIT = 1e-40


def _phi(k):
    return lambda z: mpmath.hyp1f1(1, k + 1, z) / math.factorial(k)


def _power(alpha):
    return xsketch.Power(alpha), lambda z: mpmath.mpc(z) ** alpha


ENTIRE = {
    "exp": ("exp", mpmath.exp),
    "cos": ("cos", mpmath.cos),
    "sin": ("sin", mpmath.sin),
    "Phi(1)": (xsketch.Phi(1), _phi(1)),
    "Phi(4)": (xsketch.Phi(4), _phi(4)),
    "callable": (la.expm, mpmath.exp),
}
WITH_CUT = {
    **{f"Power({alpha})": _power(alpha) for alpha in (0.5, -0.5, 0.3, -1, -2.7, 3)},
    "log": ("log", mpmath.log),
    "sign": ("sign", lambda z: mpmath.sign(mpmath.re(z))),
    "Stieltjes": (xsketch.Stieltjes(np.reciprocal, 1.0), lambda z: mpmath.log(1 + z) / z),
}
FUNCTIONS = ENTIRE | WITH_CUT


def _rotated(rng, T):
    Q = np.linalg.qr(rng.standard_normal(T.shape))[0]
    return Q @ T @ Q.T


def defective(rng, n):
    values = rng.choice(rng.uniform(0.1, 2, 2), n) + rng.choice([0, 1e-10, 1e-5]) * rng.random(n)
    T = np.diag(np.sort(values)) + 10 ** rng.uniform(-6, 2) * np.eye(n, k=1)
    return _rotated(rng, T) if rng.random() < 0.5 else T


def badly_scaled(rng, n):
    units = 10 ** (rng.choice([2, 5, 8]) * rng.uniform(-1, 1, n))
    A = rng.standard_normal((n, n)) / n + np.eye(n)
    return A * units / units[:, None]


def graded(rng, n):
    sizes = 10 ** (rng.choice([1, 3, 6]) * rng.uniform(-1, 0, n))
    G = rng.standard_normal((n, n)) / (2 * n)
    return sizes * (np.eye(n) + G + G.T) * (sizes[:, None] if rng.random() < 0.5 else 1)


def nearly_singular(rng, n):
    T = np.diag(np.append(10 ** rng.uniform(-14, -3), rng.uniform(0.1, 1, n - 1)))
    A = _rotated(rng, T + rng.choice([0, 1]) * np.triu(rng.standard_normal((n, n)), 1))
    return (A + A.T) / 2 if np.allclose(A, A.T) else A


def near_the_cut(rng, n):
    """Or near the imaginary axis, for the sign."""
    angle = rng.choice([np.pi, np.pi / 2]) - 10 ** rng.uniform(-12, -1)
    T = np.diag(rng.uniform(0.5, 2, n) * np.exp(1j * angle * rng.choice([-1, 0, 1], n)))
    return _rotated(rng, T) if rng.random() < 0.5 else T


def decay_chain(rng, n):
    rates = 10 ** (rng.choice([1, 4, 9]) * rng.uniform(-1, 0, n))
    return np.diag(rates) - np.diag(rates[:-1], -1)


def oscillating(rng, n):
    G = rng.standard_normal((n, n))
    return G - G.T + rng.choice([0, 1e-6, 1e-2]) * np.diag(rng.random(n)) + 1e-3 * np.eye(n)


KINDS = [defective, badly_scaled, graded, nearly_singular, near_the_cut, decay_chain, oscillating]


class Problem(NamedTuple):
    kind: str
    name: str
    A: np.ndarray
    b: np.ndarray
    t: complex
    rtol: float


def make_problem(seed):
    rng = np.random.default_rng([2029, seed])
    kind = KINDS[seed % len(KINDS)]
    n = int(rng.integers(2, 7))
    A = kind(rng, n)
    name = str(rng.choice(["exp", "exp", *FUNCTIONS]))
    t = 10 ** rng.uniform(-1, 1)
    if name in ENTIRE:
        values = la.eigvals(A)
        t = -(10 ** rng.uniform(-3, 7)) / np.abs(values).max()
        rates = np.abs(t * values.imag) if name in ("cos", "sin") else (t * values).real
        t /= max(abs(rates.max()) / 50, 1)
    random = rng.standard_normal(n)
    near_eigenvector = la.eig(A)[1][:, 0].real + 10 ** rng.uniform(-12, -4) * random
    b = [random, np.eye(n)[rng.integers(n)], near_eigenvector][rng.choice(3, p=[0.5, 0.35, 0.15])]
    # SciPy's expm has only about twelve digits.
    rtol = 10.0 ** -rng.choice([4, 8, 8, 11, 13][: 3 if name == "callable" else 5])
    return Problem(kind.__name__.replace("_", " "), name, A, b, t, rtol)


def exact(A, B, t, scalar, direction=None):
    """f(tA) B; or with a direction E, the Frechet derivative of A -> f(tA) along it, times B."""
    n = len(A)
    with mpmath.workdps(_DIGITS):
        noise = np.random.default_rng(0).standard_normal((n, n))
        change = mpmath.matrix((np.abs(A) * noise).tolist()) + mpmath.diag(noise[0].tolist())
        values, V = mpmath.eig(mpmath.matrix(A.tolist()) + _SPLIT * change)
        z = [mpmath.mpmathify(t) * value for value in values]
        f = [scalar(each) for each in z]
        F = mpmath.diag(f)
        if direction is not None:
            F = mpmath.mpmathify(t) * V**-1 * mpmath.matrix(direction.tolist()) * V
            for i, j in np.ndindex(n, n):
                step = mpmath.mpf(10) ** (-_DIGITS // 2) if i == j else z[j] - z[i]
                F[i, j] *= ((scalar(z[i] + step) if i == j else f[j]) - f[i]) / step
        x = V * F * V**-1 * mpmath.matrix(B.tolist())
        return np.array(x.tolist(), complex).reshape(B.shape)


def make_case(seed, remember):
    kind, name, A, b, t, rtol = make_problem(seed)
    f, scalar = FUNCTIONS[name]
    reference = remember(f"hard-{seed}", lambda: exact(A, b, t, scalar))
    return Case(seed, kind, name, f, A, seed % 5 > 0, b, t, rtol, 0.0, reference)
