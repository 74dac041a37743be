"""Gradients by the dense block formula, which shares nothing with xsketch."""

import numpy as np
import scipy.linalg as la

from xsketch import Phi, Power, Stieltjes


def phi(k, Z):
    n = len(Z)
    bordered = np.kron(np.eye(k + 1, k=1), np.eye(n)).astype(Z.dtype)
    bordered[:n, :n] = Z
    return la.expm(bordered)[:n, k * n :]


def power(alpha):
    return Power(alpha), lambda Z: la.fractional_matrix_power(Z, alpha)


def shifted(Z, start):
    return Z + start * np.eye(len(Z))


#: For each name: f for xsketch, and the same on dense matrices.
FLOWS = {
    "exp": ("exp", la.expm),
    "cos": ("cos", lambda Z: (la.expm(1j * Z) + la.expm(-1j * Z)) / 2),
    "sin": ("sin", lambda Z: (la.expm(1j * Z) - la.expm(-1j * Z)) / 2j),
    "phi1": (Phi(1), lambda Z: phi(1, Z)),
    "phi3": (Phi(3), lambda Z: phi(3, Z)),
}
INTEGRALS = {
    "invsqrt": ("invsqrt", lambda Z: la.inv(la.sqrtm(Z))),
    "sqrt": ("sqrt", la.sqrtm),
    "log": ("log", la.logm),
    "sign": ("sign", lambda Z: la.solve(la.sqrtm(Z @ Z), Z)),
    **{f"power{alpha}": power(alpha) for alpha in (-2.3, -2, -0.98, 0.03, 1, 2.6, 3)},
    "log1p/z": (Stieltjes(lambda s: 1 / s, 1.0), lambda Z: la.inv(phi(1, la.logm(shifted(Z, 1))))),
    "singular density": (
        Stieltjes(lambda s: (s - 0.5) ** -0.75, 0.5),
        lambda Z: np.pi * 2**0.5 * la.fractional_matrix_power(shifted(Z, 0.5), -0.75),
    ),
}
FUNCTIONS = FLOWS | INTEGRALS


def gradients(dense_f, A, b, g, t):
    """In a dense A, b and t. f([[Z, E], [0, Z]]) has the derivative along E in its corner."""
    n = len(A)
    times = np.atleast_1d(t)
    B = b.reshape(n, -1)
    G = g.reshape(len(times), n, -1)
    in_A = np.zeros((n, n), complex)
    in_b = np.zeros(B.shape, complex)
    in_t = []
    for time, own in zip(times, G, strict=True):
        Z = (time * A).T.astype(complex)
        E = own.conj() @ B.T
        scale = (la.norm(Z, 1) or 1.0) / (la.norm(E, 1) or 1.0) / 8
        whole = dense_f(np.block([[Z, scale * E], [0 * Z, Z]]))
        H = whole[:n, n:] / scale
        in_A += np.conj(time * H)
        in_b += np.conj(whole[:n, :n] @ own.conj())
        in_t.append(np.conj(np.sum(H * A)))
    found = (in_A, in_b.reshape(b.shape), np.reshape(in_t, np.shape(t)))
    return [
        x if np.iscomplexobj(like) else x.real for x, like in zip(found, (A, b, t), strict=True)
    ]
