"""The shifted systems (2.3): the small solves, and the factor rho(s) of their residuals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._small import is_serial, serial_dot
from ..._types import Host

# Up to this many ratios cannot overflow on the way to their product.
_SHORT_PRODUCT = 24
# More go in groups of this many, whose logarithms are added.
_GROUP = 8


@dataclass(frozen=True)
class ResidualFactor:
    """One cycle's factor of rho: prod(-h) prod(kept + s) / prod(ritz + s).

    Without kept vectors that is gamma_m / phi_m of the paper's (3.3), at t = -s.
    The factors of all cycles are linked, so that rho can be found at new nodes.
    """

    ritz_values: Host
    kept_values: Host
    #: The subdiagonal of H in the new columns, negated: one for each Ritz value that is not kept.
    subdiagonals: Host
    earlier: "ResidualFactor | None"

    def times(self, series: Host, s: Host, scale: Host) -> Host:
        """Multiply the Taylor series of rho(s - scale d) in d, one row for each power."""
        poles = self.ritz_values[:, None] + s
        zeros = self.kept_values[:, None] + s
        ratios = np.empty(poles.shape, complex)
        ratios[: len(zeros)] = zeros
        ratios[len(zeros) :] = self.subdiagonals[:, None]
        ratios /= poles
        if len(ratios) <= _SHORT_PRODUCT:
            own = [np.multiply.reduce(ratios)]
        else:
            groups = np.multiply.reduceat(ratios, np.arange(0, len(ratios), _GROUP))
            own = [np.exp(np.log(groups).sum(axis=0))]
        if len(series) == 1:
            return series * own[0]
        # The factor is exp(sum of sums[j] d^j / j), with power sums of its poles and zeros.
        orders = range(1, len(series))
        sums = [((scale / poles) ** j).sum(0) - ((scale / zeros) ** j).sum(0) for j in orders]
        for n in orders:
            own.append(sum(sums[j] * own[n - 1 - j] for j in range(n)) / n)
        return np.array(
            [sum(own[j] * series[n - j] for j in range(n + 1)) for n in range(len(series))]
        )


def residual_series(latest: ResidualFactor | None, order: int, s: Host, scale: Host) -> Host:
    """The Taylor series of rho after all cycles so far."""
    series = np.zeros((order + 1, len(s)), complex)
    series[0] = 1
    factors = []
    while latest is not None:
        factors.append(latest)
        latest = latest.earlier
    for factor in reversed(factors):
        series = factor.times(series, s, scale)
    return series


def shifted_solves(
    triangle: Host, diagonal: Host, source: Host, series: Host, shifts: Host, scale: Host
) -> list[Host]:
    """The Taylor coefficients of y(s), by one back substitution for all nodes at once."""
    m = len(diagonal)
    pivots = 1 / (diagonal[:, None] + shifts)
    # With the right-hand side as a last row of y, each row takes one product.
    factors = np.concatenate((-triangle, source[:, None]), axis=1, dtype=complex)
    dot: Any = np.ndarray.dot if is_serial(m * len(shifts)) else serial_dot
    solutions: list[Host] = []
    for coefficient in series:
        y = np.empty((m + 1, len(shifts)), complex)
        y[m] = coefficient * scale
        for i in range(m - 1, -1, -1):
            row = dot(factors[i, i + 1 :], y[i + 1 :])
            np.multiply(row + solutions[-1][i] * scale if solutions else row, pivots[i], y[i])
        solutions.append(y[:m])
    return solutions
