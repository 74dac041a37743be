"""The t at which f(tA) is formed. For equal steps, exp needs only the first t and the step."""

import sys
from typing import NamedTuple

import numpy as np

from ..._backends.generic import Backend
from ..._types import Array, Host

# Times that are this near to equal steps count as such: a few roundings.
_EVEN = 4 * sys.float_info.epsilon


class TimeGrid(NamedTuple):
    arguments: list[complex]
    length: int
    #: Each output comes from the one before, by the matrix of the last argument.
    is_stepping: bool = False

    @classmethod
    def of(cls, times: Host, is_multiplicative: bool) -> "TimeGrid":
        each = times.tolist()
        if len(each) > 1 and is_multiplicative:
            first = each[0]
            step = (each[-1] - first) / (len(each) - 1)
            is_even = all(abs(first + i * step - t) <= _EVEN * abs(t) for i, t in enumerate(each))
            if is_even and (step * first.conjugate()).real >= 0:  # steps back would undo a decay
                is_first = abs(step - first) <= _EVEN * abs(step)
                return cls([step] if is_first else [first, step], len(each), True)
        return cls(each, len(each))

    def applied(self, backend: Backend, matrices: list[Array], block: Array) -> Array:
        """From a matrix for each argument. Shaped (times, N, columns)."""
        if self.length == 1:
            return (matrices[0] @ block)[None, ...]
        outputs = backend.empty(self.length, *block.shape)
        state = block
        for i in range(self.length):
            outputs[i, ...] = image = matrices[min(i, len(matrices) - 1)] @ state
            state = image if self.is_stepping else block
        return outputs

    def accumulated(self, terms: list[float]) -> Host:
        """For each output, from one for each argument: what adds up over the steps."""
        if self.is_stepping:
            return terms[0] + terms[-1] * np.arange(self.length)
        return np.array(terms)
