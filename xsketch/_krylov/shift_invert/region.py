"""Points that stand for wherever an eigenvalue of M^-1 A may be, as the exponential needs them.

To a shift, an undamped fast oscillation or a fast growth looks just like a stiff mode that has
decayed. So they must be ruled out otherwise: by the entries, by the inertia of the factors, or by
Arnoldi from a random vector r with a shift of their own size. For an eigenvalue mu of G with the
left eigenvector y, the Arnoldi polynomials satisfy |p(mu)| |y^H r| <= 1, and |y^H r| is seldom far
below N^(-1/2). So there is no eigenvalue where |p(mu)| is large.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._failure import Assumed, Assumption, Cause, Failure
from ..._operators.bounds import Bounds
from ..._operators.inverse import Inverse
from ..._problem.context import Context
from ..._types import Host
from ..projection import Projection
from .solves import Solves

# The points lie on so many rays.
_RAYS = 16
# Their radii grow by this factor.
_RADIUS_STEP = 1.5
# And so many lie on each edge of the rectangle.
_ON_EDGE = 33
# A mode within this angle of the negative axis is damped in time with its frequency.
_DAMPED = math.radians(35)
# A probe clears the moduli within this factor of its shift.
_PROBE_REACH = 25.0
# That takes at most so many steps.
_PROBE_STEPS = 100
# It overlooks an eigenvalue about once in this many times.
_CHANCE = 300.0
# A Ritz value is taken for an eigenvalue if its residual cannot move it by more than this share.
_SEEN = 0.05
# Between two scalings the polynomials cannot overflow.
_STEPS_UNSCALED = 4
#: A mode that has decayed by e to this power is below rounding.
NEGLIGIBLE = 40.0


class Region(NamedTuple):
    points: Host
    #: Eigenvalues that probes have found outside the damped sector.
    found: Host
    assumption: Assumption | None = None


def polynomials(hessenberg: Host, points: Host) -> Host:
    """p_0 to p_m of an (m + 1) x m Hessenberg matrix, in a column for each point, of any scale."""
    values = np.ones((len(hessenberg), len(points)), complex)
    for j, column in enumerate(hessenberg.T):
        earlier = np.einsum("i,ij->j", column[: j + 1], values[: j + 1])  # BLAS would wake threads
        values[j + 1] = (points * values[j] - earlier) / column[j + 1]
        if j % _STEPS_UNSCALED == _STEPS_UNSCALED - 1 or j + 2 == len(values):
            values[: j + 2] *= 1 / np.abs(values[: j + 2]).max(axis=0)
    return values


def with_subdiagonal(projection: Projection, hessenberg: Host) -> Host:
    """With the row of h[m + 1, m] below, for which a breakdown has its rounding error."""
    gain = projection.subdiagonal or projection.eps * projection.norm
    return np.vstack([hessenberg, gain * np.eye(1, len(hessenberg), len(hessenberg) - 1)])


def around(centre: complex, turn: complex, least: float, most: float) -> Host:
    if not (ratio := max(most / least, 1.0)) < math.inf:  # that is about |tA|
        raise Failure(Cause.ARGUMENT_OVERFLOWS)
    count = math.ceil(math.log(ratio) / math.log(_RADIUS_STEP)) + 1
    rays = np.exp(2j * math.pi * np.arange(_RAYS) / _RAYS) / turn
    return centre + np.append(0, np.outer(least * _RADIUS_STEP ** np.arange(count), rays))


def survey(
    solves: Solves, inverse: Inverse, turns: Sequence[complex], lengths: Host, context: Context
) -> Region:
    """For exp(t z A) with each z of `turns` and t among the `lengths`; `inverse` is its run's."""
    bounds = solves.pencil.bounds
    near = abs(inverse.sigma)
    near = min(max(near, 1 / lengths.max()), NEGLIGIBLE / lengths.min())
    points = _grid(bounds, turns[0], 0.3 / lengths.max())

    def is_doubtful(points: Host) -> Host:
        z = np.multiply.outer(turns, points)
        is_live = (z.real * lengths.min() > -NEGLIGIBLE) & (np.abs(np.angle(-z)) > _DAMPED)
        if bounds.is_real:  # an oscillation that the entries allow is there
            is_live &= z.real > np.abs(z) / 2
        return is_live.any(axis=0) & (np.abs(points) > near)

    if bounds.is_real and not inverse.sigma.imag and is_doubtful(points).any():
        points = points[inverse.inertia * (points.real - inverse.sigma.real) >= 0]
    found = np.zeros(0, complex)
    reached = near
    while (open_ := is_doubtful(points) & (np.abs(points) > reached)).any():
        least = np.abs(points[open_]).min()
        own = _next_inverse(solves, inverse, least, turns[0])
        if own is None:
            if is_doubtful(_outer_eigenvalues(solves, context.seed)).any():
                break
            return Region(points[~open_], found, Assumption(Assumed.DECAY, reached))
        reached = max(abs(own.sigma) * _PROBE_REACH, least)
        targets = is_doubtful(points) & (np.abs(points) <= reached) & open_
        is_clear, seen, suspects = _probe(solves, own, points, targets, context)
        found = np.append(found, seen[is_doubtful(seen)])
        suspects = bounds.clipped(suspects)
        points = points[~(is_clear & is_doubtful(points))]
        points = np.append(points, suspects[is_doubtful(suspects)])
    return Region(points, bounds.clipped(found))


def _grid(bounds: Bounds, turn: complex, least: float) -> Host:
    right, left, down, up = bounds.reaches.tolist()
    corners = np.array([right + 1j * up, -left + 1j * up, -left - 1j * down, right - 1j * down])
    edges = np.linspace(corners, np.roll(corners, 1), _ON_EDGE).ravel()
    return np.unique(bounds.clipped(np.append(around(0, turn, least, bounds.radius), edges)))


def _next_inverse(solves: Solves, main: Inverse, least: float, turn: complex) -> Inverse | None:
    """One that reaches this modulus; None if only the given shifts may be used, and none does."""
    if least < abs(main.sigma) * _PROBE_REACH:
        return main
    if not solves.is_confined:
        shifts = (least * _PROBE_REACH / turn * factor for factor in (1, 1.37, 1.9))
        return solves.first_of(list(shifts), is_rough=True)
    near = [s for s in solves.given if least / _PROBE_REACH < abs(s) < least * _PROBE_REACH]
    return solves.first_of(near, is_rough=True) if near else None


def _outer_eigenvalues(solves: Solves, seed: int) -> Host:
    """As a few products show them, with the diagonal of M for M."""
    A = solves.pencil.lumped()
    *_, projection = solves.probe(A, seed, 2 * _RAYS)
    values, _, residuals = A.space.comm.on_root(lambda: projection.ritz_pairs)
    return A.scale * values[np.abs(values) > np.maximum(3 * residuals, np.abs(values).max() / 3)]


def _probe(
    solves: Solves, inverse: Inverse, points: Host, targets: Host, context: Context
) -> tuple[Host, Host, Host]:
    """Which points are no eigenvalues; the Ritz values that are; and those that may be.

    An eigenvalue between two cleared points lies near a zero of p, which is a Ritz value. So no
    point is cleared beyond the moduli at which such Ritz values are reported.
    """
    scale = abs(inverse.sigma)
    space = solves.pencil.space
    # The solves' errors put a floor under what the polynomials can show.
    least_share = max(1 / (_CHANCE * math.sqrt(space.size)), inverse.accuracy.error)

    def is_near(z: Host) -> Host:
        return np.abs(np.log(np.abs(z) / scale)) < 2 * math.log(_PROBE_REACH)

    def examine(projection: Projection) -> tuple[Host, Host, Host]:
        values, _, residuals = projection.ritz_pairs
        places = np.append(scale / (points - inverse.sigma), values)
        p = np.abs(polynomials(with_subdiagonal(projection, projection.matrix), places))
        is_clear = p[0] < least_share * np.linalg.norm(p, axis=0)
        z = inverse.sigma + scale / values
        doubts = scale * (residuals + space.eps * projection.norm) / np.abs(values) ** 2
        is_seen = doubts < _SEEN * np.abs(z)
        is_suspect = ~is_clear[len(points) :]
        is_clear = is_clear[: len(points)] & is_near(points)
        return is_clear, z[is_seen & is_near(z)], z[is_suspect & is_near(z)]

    left = targets.sum()
    G = inverse.operator(scale, is_rough=True)
    for projection in solves.probe(G, context.seed, _PROBE_STEPS):
        is_clear, seen, suspects = space.comm.on_root(examine, projection)
        before = left
        left = (targets & ~is_clear).sum()
        if not left or (left == before and projection.dimension > _PROBE_STEPS // 3):
            break
        context.check_rivals()
    return is_clear, seen, suspects
