"""A rule applied to a density: its shifts, and the weights of the rule and of two coarser ones."""

import math
from functools import cached_property

import numpy as np

from .._types import Host
from .densities import Density
from .quadrature import Rule


class Nodes:
    def __init__(self, rule: Rule, density: Density) -> None:
        self.rule = rule
        self._density = density
        floor = rule.low + 2
        if density.is_pole:
            self.shifts, log_shifts, weights = np.zeros(1), np.full(1, -np.inf), np.ones(1)
        else:
            self.shifts, log_shifts, weights = rule.nodes, rule.log_nodes, rule.weights
        #: The scale of A + s. Each power of the resolvent is multiplied by it, to stay near 1.
        self.unit = self.shifts + math.exp(floor)
        #: One row for each output.
        self.weights = weights * density.weights(log_shifts, np.logaddexp(log_shifts, floor))
        #: Error bounds need one digit, which every so many nodes give.
        self.thinning = 1 if density.is_pole else min(4, 2**rule.level)

    def nested(self, weights: Host) -> Host:
        """Columns that integrate by all nodes, by every second one, and by every fourth."""
        rules = np.zeros((3, *weights.shape), weights.dtype)
        for i, every in enumerate((1, 1, 1) if self._density.is_pole else (1, 2, 4)):
            rules[i, :, ::every] = every * weights[:, ::every]
        return rules.reshape(-1, weights.shape[1]).T

    @cached_property
    def nested_weights(self) -> Host:
        return self.nested(self.weights).astype(complex)

    @cached_property
    def thin(self) -> tuple[Host, Host, Host]:
        """(shifts, unit, |weights|) for error bounds."""
        n = self.thinning
        return self.shifts[::n].copy(), self.unit[::n].copy(), n * np.abs(self.weights[:, ::n])
