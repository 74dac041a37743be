"""Products with a random vector, which show what the Krylov space of b may hide."""

import math
from collections.abc import Sequence

import numpy as np

from .. import _small
from .._backends.operator import Operator
from .._basis.arnoldi import ArnoldiProcess
from .._basis.process import Basis, Recipe
from .._basis.project import Projector, project_cycle
from .._basis.thick import Kept
from .._functions.base import Probe
from .._projection import Projection
from .._types import Array

#: Steps that show an eigenvalue far outside the others.
LEAST_STEPS = 5
# Up to this many roundings in a product are normal, as for a long row or an FFT.
_USUAL_ROUNDINGS = 16


def random_start(operator: Operator, seed: int, vectors: Sequence[Array], rounds: int) -> Array:
    """A random vector on the rows that A can reach from these vectors, or else on all rows.

    Each round takes a product, and adds the rows that it fills.
    """
    space, xp = operator.space, operator.space.backend.xp
    random, image = space.random_vector(seed), space.backend.zeros(1, space.length)
    reached = vectors[0] != 0
    for vector in vectors[1:]:
        reached = reached | (vector != 0)

    def count() -> int:
        return sum(space.team.gather(lambda: int(xp.sum(xp.astype(reached, xp.int64)))))

    known = count()
    while known < space.size and rounds > 0 and operator.steps_left >= 1:
        start = xp.where(reached, random, xp.zeros_like(random))
        operator.multiply(start / math.sqrt(known), image, 0)
        reached, before, rounds = reached | (image[0, :] != 0), known, rounds - 1
        if (known := count()) == before:
            return start
    return random


def probe_spectrum(
    operator: Operator,
    start: Array,
    first: int,
    steps: int,
    room: Array,
    directions: Sequence[complex],
) -> Probe:
    """The Ritz values of restarted Arnoldi. Its basis uses the rows `room` if they are enough.

    It ends after a cycle of `first` steps if exp(t A) is unitary for t in all the `directions`.
    """
    space = operator.space
    basis = Basis(space, start, space.norm(start), "")
    if room.shape[0] > LEAST_STEPS:
        room[0, :], basis.rows = basis.rows[0, :], room
    process, projector = ArnoldiProcess(operator, basis, 0), Projector(space.eps, space.size)
    kept, parts = Kept.nothing(space.backend.is_complex), []
    length = min(first, max(room.shape[0] - 1, LEAST_STEPS))
    while (length := int(min(length, steps, operator.steps_left, space.size))) >= 1:
        recipe = Recipe("arnoldi", length)
        process.begin(recipe, kept.leading)
        process.extend(length)
        projection = project_cycle(process, projector, recipe, kept)
        part, is_unitary = space.team.decide(_examine, projection, directions)
        parts.append(part)
        if projection.invariant or is_unitary:
            break
        basis.rows[0, :] = basis.rows[projection.dimension, :]
        steps, length = steps - length, basis.rows.shape[0] - 1
    return Probe(*map(np.concatenate, zip(*parts, strict=True)))


def _examine(projection: Projection, directions: Sequence[complex]) -> tuple[Probe, bool]:
    values, vectors, residuals = projection.ritz_pairs
    triangle, _ = _small.complex_schur(*projection.schur[:2])
    departure = float(_small.norms(np.triu(triangle, 1).ravel()))
    drift = np.abs(np.outer(directions, values).real).max(initial=departure)
    is_unitary = len(directions) > 0 and drift < 100 * projection.eps * projection.norm
    conditions = np.maximum(_small.norms(np.linalg.pinv(vectors, 1e-30).T), 1)
    return Probe(values, residuals, np.minimum(residuals, departure), conditions), bool(is_unitary)


def coarseness(operator: Operator, seed: int) -> float:
    """The factor by which an operator's products round above the working precision."""
    roundings = product_roundings(operator, operator.space.random_vector(seed), 0.0)
    return roundings if roundings > _USUAL_ROUNDINGS else 1.0


def product_roundings(operator: Operator, vector: Array, norm: float) -> float:
    """The rounding error of A v, in units of eps |v| times |A| if `norm` knows that.

    A v and A (c v) / c differ by rounding alone, whatever precision the operator uses inside.
    """
    space, factor, images = operator.space, math.sqrt(0.6), _two_rows(operator)
    start = Basis(space, vector, space.norm(vector), "").rows[0, :]
    operator.multiply(start, images, 0)
    operator.multiply(factor * start, images, 1)
    size = max(space.norm(images[0, :]), norm / operator.unit)
    return space.norm(images[0, :] - images[1, :] / factor) / (space.eps * size) if size else 0.0


def is_beyond_range(operator: Operator, seed: int) -> bool:
    """Whether A is finite, but so far above its first product that squares overflow."""
    space, images = operator.space, _two_rows(operator)
    if operator.budget.left < 1:
        return False
    operator.multiply(space.random_vector(seed) / math.sqrt(space.size), images, 0)
    return bool(space.safe_magnitude < space.norm(images[0, :]) < math.inf)


def least_row(operator: Operator, seed: int) -> float:
    """Roughly the norm of the smallest row of A that is not zero."""
    space, xp, images = operator.space, operator.space.backend.xp, _two_rows(operator)
    for i in (0, 1):  # one product would cancel by chance in some row
        operator.multiply(space.random_vector(seed ^ (i << 20)), images, i)
    sizes = xp.max(xp.abs(images), axis=0)
    return float(-space.largest_entries([-xp.where(sizes > 0, sizes, sizes + math.inf)])[0])


def _two_rows(operator: Operator) -> Array:
    return operator.space.backend.zeros(2, operator.space.length)
