"""The linear system y' = M y + P u(t), w = Q y on [0, 1], for piecewise polynomial u.

Panels have widths 2 ** -level, and a function on a panel is a vector of coefficients of
orthonormal Legendre polynomials. A panel's map takes (y at its left end, u) to (y at its right end,
the projection of w). Short panels get theirs from Taylor's series and long ones by doubling, as in
scaling and squaring: stiffness and non-normality cost no accuracy, and M is never diagonalised.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from ... import _small
from ..._types import Host

# Terms of Taylor's series that reach double precision for a matrix of norm 1.
_TERMS = 19


def legendre_values(x: Host, count: int) -> Host:
    """The first orthonormal Legendre polynomials of [0, 1], one row for each x."""
    return legendre.legvander(2 * x - 1, count - 1) * np.sqrt(2 * np.arange(count) + 1)


@dataclass(frozen=True)
class Tables:
    """What depends only on the number p of coefficients."""

    nodes: Host
    weights: Host
    #: Coefficients to values at the Gauss nodes.
    values: Host
    #: Coefficients on a panel to those on its left and on its right half.
    halves: Host
    #: The same for two components side by side.
    halves_of_two: Host
    #: [k] maps coefficients to the p + _TERMS coefficients of the (k + 1)-fold integral.
    integrals: Host
    #: [k] is that matrix cut to p rows, and flattened.
    projected_integrals: Host
    #: [k] holds the first p coefficients of t ** k / k!.
    monomials: Host
    #: [k] maps coefficients to the value at 1 of the (k + 1)-fold integral.
    integrals_at_end: Host


@functools.cache
def tables(p: int) -> Tables:
    nodes, weights = legendre.leggauss(p)
    nodes = (nodes + 1) / 2
    weights = weights / 2
    size = p + _TERMS
    n = np.arange(1, size)
    coupling = 0.5 / np.sqrt(4.0 * n**2 - 1)
    integral = np.diag(coupling, -1) - np.diag(coupling, 1)
    integral[0, 0] = 0.5
    powers = np.array([np.linalg.matrix_power(integral, k)[:, :p] for k in range(_TERMS + 1)])

    # The recurrence x P[n] = b[n + 1] P[n + 1] + b[n] P[n - 1], with x -> (x - 1) / 2, gives the
    # left half to the last digits; Gauss quadrature would leave errors of many eps.
    b = np.append(0, n / np.sqrt(4.0 * n**2 - 1))[: p + 1]
    half_x = (np.diag(b[1:p], 1) + np.diag(b[1:p], -1) - np.eye(p)) / 2
    left = np.eye(p)
    for j in range(1, p):
        left[:, j] = (half_x @ left[:, j - 1] - b[j - 1] * left[:, j - 2] * (j > 1)) / b[j]
    parity = (-1.0) ** np.arange(p)
    halves = np.array([left, parity[:, None] * left * parity])
    return Tables(
        nodes,
        weights,
        legendre_values(nodes, p),
        halves,
        np.kron(np.eye(2), halves),
        powers[1:],
        powers[1:, :p].reshape(_TERMS, -1),
        powers[:-1, :p, 0],
        np.sqrt(2 * np.arange(size) + 1) @ powers[1:],
    )


class Propagator:
    """States are columns [y; u], where u holds p coefficients for each column of P."""

    def __init__(self, matrix: Host, inputs: Host, outputs: Host, p: int) -> None:
        self.order = n = len(matrix)
        self._inputs = inputs
        self._outputs = outputs
        self._tables = tables(p)
        self.halves = self._tables.halves if len(outputs) == 1 else self._tables.halves_of_two
        left, right = self.halves
        # A panel's state to its left half's, and its u to its right half's; and w back from both.
        self._halvings = np.identity(n + len(left)), right
        self._halvings[0][n:, n:] = left
        self._joining = np.concatenate(self.halves).T / 2
        sizes = np.abs(matrix)
        norm = math.prod(math.sqrt(_small.largest(np.add.reduce(sizes, axis))) for axis in (0, 1))
        #: From this level on, |M| times the width is at most 1.
        self.base = max(0, math.frexp(norm)[1])
        self._powers = np.empty((_TERMS, n, n), matrix.dtype)
        self._powers[0] = np.identity(n)
        self._powers[1] = matrix * 2.0**-self.base
        known = 2
        while known < _TERMS:  # M^(j + k) = M^j M^k, for all known j at once
            new = min(known - 1, _TERMS - known)
            self._powers[known : known + new] = self._powers[1 : new + 1] @ self._powers[known - 1]
            known += new
        self._maps = {self.base: self._by_series(self.base)}
        self._coarsest = self.base

    def map(self, level: int) -> Host:
        if level > self.base and level not in self._maps:
            self._maps[level] = self._by_series(level)
        while self._coarsest > level:
            self._maps[self._coarsest - 1] = self._doubled(self._maps[self._coarsest])
            self._coarsest -= 1
        return self._maps[level]

    def log_growth(self) -> Host:
        """log of the largest column norm of exp(M 2 ** -level), for the levels up to the base."""
        n = self.order
        power = self._maps[self.base][:n, :n]
        scale = 0.0
        logs = []
        for _ in range(self.base + 1):
            norm = _small.largest(_small.quick_norms(power)) + 1e-300
            logs.append(scale + math.log(norm))
            # The size is carried as a logarithm, so that no power leaves the range.
            power = power / norm
            scale = 2 * logs[-1]
            power = power.dot(power)
        return np.array(logs[::-1])

    def inside(self, states: Host, levels: Host, positions: Host) -> Host:
        """y at a position in [0, 1) of a panel, for states shaped (cases, rows, columns)."""
        n = self.order
        states = states.copy()
        positions = positions.copy()
        for level in range(int(levels.min()) + 1, self.base + 1):
            coarser = levels < level
            positions[coarser] *= 2
            right = coarser & (positions >= 1)
            positions[right] -= 1
            whole = states[right, n:]
            states[coarser, n:] = self.halves[0] @ states[coarser, n:]
            states[right, :n] = self.map(level)[:n] @ states[right]
            states[right, n:] = self.halves[1] @ whole
        widths = 2.0 ** -np.maximum(levels, self.base)
        p = len(self._tables.nodes)
        integrals = legendre_values(positions, p + _TERMS) @ self._tables.integrals
        forcing = states[:, n:].reshape(len(states), -1, p, states.shape[2])
        forced = np.einsum("kcp,cgpj->kcgj", integrals * widths[:, None], forcing)
        k = np.arange(_TERMS)[:, None]
        free = (positions**k / _factorials()[:, None])[:, :, None, None] * states[:, :n]
        terms = (free + self._inputs @ forced) * ((widths * 2.0**self.base) ** k)[:, :, None, None]
        return np.tensordot(self._powers, terms, axes=([0, 2], [0, 2])).transpose(1, 0, 2)

    def _by_series(self, level: int) -> Host:
        """y(t) = sum of (h M)^k (t^k / k! y(0) + h P (the (k + 1)-fold integral of u)(t))."""
        table = self._tables
        n = self.order
        p = len(table.nodes)
        width = 2.0**-level
        shrink = 2.0 ** ((self.base - level) * np.arange(_TERMS))[:, None, None]
        driven = (self._powers @ self._inputs) * (shrink * width)
        observed = (self._outputs @ self._powers) * shrink
        size = n + p * len(self._outputs)
        result = np.empty((size, size), driven.dtype)
        result[:n, :n] = (
            shrink.ravel() / _factorials() @ self._powers.reshape(_TERMS, -1)
        ).reshape(n, n)
        result[:n, n:] = (driven.reshape(_TERMS, -1).T @ table.integrals_at_end).reshape(n, -1)
        result[n:, :n] = (table.monomials.T @ observed.transpose(1, 0, 2)).reshape(-1, n)
        through = (self._outputs @ driven).reshape(_TERMS, -1).T @ table.projected_integrals
        g = len(self._outputs)
        result[n:, n:] = through.reshape(g, g, p, p).transpose(0, 2, 1, 3).reshape(g * p, -1)
        return result

    def _doubled(self, half: Host) -> Host:
        n = self.order
        (left, right) = self._halvings
        first = half.dot(left)
        second = half[:, :n].dot(first[:n])
        second[:, n:] += half[:, n:].dot(right)
        second[n:] = self._joining.dot(np.concatenate((first[n:], second[n:])))
        return second


@functools.cache
def _factorials() -> Host:
    return np.array([math.factorial(k) for k in range(_TERMS)], float)
