"""The adaptive quadrature of the paper's Section 3.1, with the residual factor rho at its nodes."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ... import _small
from ..._problem.tolerance import Tolerance
from ..._types import Host
from .quadrature import Density, Nodes, Rule
from .residual import ResidualFactor, residual_series, shifted_solves

# Beyond this many nodes the dense work would dwarf the products.
_MAX_NODES = 1 << 16
# The first rule's step is 2^-this. From here on the trapezoid rule's convergence has set in.
_FIRST_LEVEL = 2
# A cycle's quadrature gets this share of the tolerance, since the errors of all cycles add up.
_SHARE = 1e-4
# No rule is better than the rounding of its sum, relative to the sum of its terms' norms.
_SUM_ROUNDING = 4e-15
# At the node limit a run is given up only above the whole tolerance and this many roundings.
_ROUNDINGS = 1e3
# The rule is halved if the coarser one is within this part of what is allowed.
_AMPLE = 0.03
# rho stays on a finer rule, so that a return to that is cheap, up to this many levels finer.
_SPARE_LEVELS = 3


class Integral(NamedTuple):
    """By one rule. The errors and what follows have an entry for each output."""

    value: Host
    nodes: Nodes
    #: The Taylor coefficients of y(s) at the nodes.
    solutions: list[Host]
    error: Host
    #: That of every second node.
    coarser_error: Host
    #: What may lie beyond the ends of the rule.
    tail: Host | float
    allowed: Host
    #: The sum of the terms' norms; or 0 if the error is allowed without a look at that.
    mass: Host | float


class AdaptiveQuadrature:
    """Its methods only rebind attributes, so a shallow copy can be advanced by itself."""

    def __init__(self, density: Density) -> None:
        self._density = density
        self._rule = Rule(math.inf, -math.inf, density.tails, _FIRST_LEVEL)
        self._rules: dict[Rule, Nodes] = {}
        #: The latest cycle's factor of rho.
        self.latest: ResidualFactor | None = None
        #: The Taylor series of rho at the nodes of the finest rule, from s = 0 on.
        self.rho: Host = np.ones((1, 1))
        # The density is analytic, and no pole has come within a right angle of the cut.
        self._converges_geometrically = not density.is_unknown
        #: For each output, summed over the cycles.
        self.error: Host | float = 0.0
        #: The node limit was reached with an error above the tolerance.
        self.is_unresolved = False

    def cover(self, *marks: float, is_clear: bool) -> None:
        """Widen the rule's window to hold these values of s. Are all poles a right angle away?"""
        self._converges_geometrically &= is_clear
        marks += self._density.landmarks
        if not self._rule.covers(min(marks), max(marks)):
            self._rule = self._rule.around(min(marks), max(marks))
            self._rules = {}
            self._hold_rho_on(self._rule)
        elif self._rule.level < self._finest.rule.level - _SPARE_LEVELS:
            self._hold_rho_on(replace(self._rule, level=self._rule.level + _SPARE_LEVELS - 1))

    def rho_on(self, rule: Rule, thinning: int = 1) -> Host:
        return self.rho[:, :: thinning << (self._finest.rule.level - rule.level)]

    def restart(self, z: Host, kept: Host, subdiagonals: Host) -> None:
        """Multiply rho by this cycle's factor."""
        self.latest = ResidualFactor(z, kept, subdiagonals, self.latest)
        self.rho = self.latest.times(self.rho, self._finest.shifts, self._finest.scale)

    def integrate(
        self, triangle: Host, z: Host, source: Host, tolerance: Tolerance, eps: float
    ) -> Integral:
        """The integral of g(s) y(s), with y(s) = (T + s)^-1 rho(s) source.

        The rule doubles until it agrees with its every second node. It is halved for the next
        cycle if that one agrees with its own every second node.
        """
        integral = self._by_present_rule(triangle, z, source, tolerance)
        while any((integral.error > integral.allowed).tolist()):
            if 2 * len(integral.nodes.shifts) > _MAX_NODES or self._density.is_pole:
                hopeless = np.maximum(integral.allowed / _SHARE, _ROUNDINGS * eps * integral.mass)
                self.is_unresolved |= bool((integral.error > hopeless).any())
                break
            self._change_level(1)
            integral = self._by_present_rule(triangle, z, source, tolerance)
        is_ample = all((integral.coarser_error < _AMPLE * integral.allowed).tolist())
        if is_ample and self._rule.level > self._density.least_level:
            self._change_level(-1)
        self.error = self.error + integral.error + integral.tail
        return integral

    def _by_present_rule(
        self, triangle: Host, z: Host, source: Host, tolerance: Tolerance
    ) -> Integral:
        nodes = self._nodes(self._rule)
        rho = self.rho_on(self._rule)
        solutions = shifted_solves(triangle, z, source, rho, nodes.shifts, nodes.scale)
        terms = solutions[-1]
        weights = nodes.weights_and_differences
        constant: Host | float = 0.0
        tail: Host | float = 0.0
        mass: Host | float = 0.0
        if self.latest is None:
            matrix = np.triu(triangle, 1) + np.diag(z)
            terms, own, constant = self._density.first_update(
                matrix, source, terms, nodes.weights, nodes.shifts
            )
            weights = nodes.with_differences(own)
            if self._density.is_unknown:  # its tails may be like the end terms
                tail = np.abs(nodes.weights[:, [0, -1]]) @ _small.norms(terms[:, [0, -1]])
        sums = _small.serial_dot(terms, weights).reshape(len(z), 3, -1)
        if self.latest is None:
            sums[:, 0] += constant
        size, error, coarser_error = _small.norms(sums)
        if self._converges_geometrically and self._rule.level >= _FIRST_LEVEL:
            # Then doubling gains at least the factor that the last doubling did.
            error = error * np.fmin(error / coarser_error, 1)
        count = len(error)
        allowed = _SHARE * np.maximum(tolerance.atol[:count], tolerance.rtol * size)
        if any((error > allowed).tolist()):
            every = nodes.thinning
            mass = every * _small.quick_norms(terms[:, ::every]) @ np.abs(weights[::every, :count])
            allowed = np.maximum(allowed, _SUM_ROUNDING * mass)
        return Integral(sums[:, 0], nodes, solutions, error, coarser_error, tail, allowed, mass)

    def _change_level(self, step: int) -> None:
        self._rule = replace(self._rule, level=self._rule.level + step)
        if self._rule.level > self._finest.rule.level:
            self._hold_rho_on(self._rule)

    def _nodes(self, rule: Rule) -> Nodes:
        if rule not in self._rules:
            self._rules[rule] = Nodes(rule, self._density)
        return self._rules[rule]

    def _hold_rho_on(self, rule: Rule) -> None:
        nodes = self._finest = self._nodes(rule)
        self.rho = residual_series(self.latest, self._density.order, nodes.shifts, nodes.scale)
