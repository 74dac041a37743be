"""Outlying eigenvalues of a Hermitian A, taken out once for all columns of a block.

One column's long cycles deflate them unasked. A shared run cannot: it has each eigenvalue once for
each column, and rounding brings those copies back. But if A U = U diag(theta), then

    f(A) = f(A - U (theta - sigma) U^H) + U (f(theta) - f(sigma)) U^H,

and with the least theta for sigma, the first matrix has no outliers.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..._backends.generic import NeedsWiderType, Product
from ..._backends.operator import Budget, Operator
from ..._backends.space import Communicator
from ..._failure import Cause, Failure
from ..._operators.matrix import Matrix
from ..._operators.spectral_info import SpectralInfo
from ..._problem.context import Context
from ..._problem.methods import Auto, FullyOrthogonalised
from ..._problem.problem import Problem
from ..._problem.tolerance import Tolerance
from ..._types import Array, Host

# So many columns repay a deflation.
_WORTH_DEFLATING = 4
# Its basis has at most this many vectors, whose eigenproblem the host still solves quickly.
_LANCZOS_VECTORS = 1000
# And at most this share of the entries of A, or orthogonalising would outweigh the products.
_LANCZOS_SHARE = 0.4
# Block Lanczos takes this many random vectors, which fill two cache lines.
_WIDTH = 16
# Its Ritz values cost a dense eigenproblem, so they are checked every so many steps.
_BETWEEN_CHECKS = 6
# If no Ritz pair has converged in so many steps, there are no outliers.
_PATIENCE = 18
# If the rest would take more steps than this, it has outliers of its own, down to rounding.
_LONG_RUN = 500
# A Ritz pair has converged at a residual of so many roundings of |A|.
_RESIDUAL = 4.0
# The pairs together are then exact for a matrix about this many times as far from A.
_TOGETHER = 2.0
# Rounding errors go with |A|, however little of it remains. They must stay this far below rtol.
_ROOM = 100.0
# Projection and normalisation are repeated until a block's Gram matrix is this near to I.
_NEARLY_ORTHONORMAL = 0.5
# Two or three suffice, unless the block lies in the span of the basis.
_MOST_PASSES = 5
# A change of A changes f near theta by at most this many times f(theta) / theta; a steeper f shows
# in the errors of f(theta).
_SLOPE = 4.0
# The share of the tolerance that goes to f(theta).
_VALUES_SHARE = 1e-3


class Deflation(NamedTuple):
    #: The deflated matrix, whose space has the eps that its products round by.
    A: Operator
    spectrum: SpectralInfo
    #: With the room that U leaves.
    method: Auto
    #: The columns of U, as rows.
    vectors: Array
    #: f(t theta), in a row for each t; the last is f(t sigma).
    values: Host
    #: That of the second term for each t, and a unit vector.
    errors: Host

    def split(self, problem: Problem) -> tuple[Array, float]:
        """The second term for its columns; and the least share that |x| has of the first's."""
        backend = self.A.space.backend
        block = backend.xp.reshape(problem.b, (-1, problem.width))
        U = self.vectors
        (c,) = backend.download(backend.conj(U @ backend.conj(block)))
        whole = self.values[:, :, None] * c
        moved = self.values[:, -1:, None] * c
        rows = [backend.flattened(U.T @ backend.upload(each)) for each in whole - moved]
        shares = np.linalg.norm(whole, axis=1) / np.linalg.norm(moved, axis=1)
        return backend.xp.stack(rows), float(np.fmin(shares, 1.0).min())


def may_deflate(problem: Problem) -> bool:
    times = problem.times
    are_positive = (times == np.abs(times)).all() and times.all()
    is_suited = problem.f.profile.has_cut and are_positive and problem.A.space.comm.size == 1
    return bool(is_suited and problem.width >= _WORTH_DEFLATING and _is_nearly_hermitian(problem))


def _is_nearly_hermitian(problem: Problem) -> bool:
    structure = problem.spectrum.structure
    space = problem.A.space
    if not (structure and space.is_safe(structure.norm_bound)):
        return False
    return bool(structure.enclosure.log_norms[0, 2:].max() <= space.eps * structure.norm_bound)


def deflate(problem: Problem, context: Context, room: float) -> Deflation | None:
    """With room for so many vectors. None if A has no outliers.

    It fails if they cannot be taken out: each column is then best left to itself.
    """
    A = problem.A
    space = problem.A.space
    rtol = problem.rtol
    vectors = min(room, _LANCZOS_SHARE * A.row_work, _LANCZOS_VECTORS)
    if not (found := _outliers(A, context.seed, rtol, int(vectors) // _WIDTH)):
        return None
    U, theta = found
    if not (scalars := _evaluate(problem, context, theta, _VALUES_SHARE * rtol)):
        raise Failure(Cause.MISSED)
    gaps = space.backend.upload((theta - theta[-1])[:, None])

    def block_product(width: int) -> Product:
        backend = space.backend
        product = A.block_product(width)

        def apply(x: Array, rows: Array, j: int, weights: tuple[complex, complex, complex]) -> None:
            c = backend.conj(U @ backend.conj(backend.xp.reshape(x, (-1, width))))
            product(x, rows, j, weights)
            rows[j, :] -= backend.flattened(U.T @ (weights[0] * gaps * c))

        return apply

    # A v = sigma v holds on U only up to the residuals, as some random combinations show them.
    deflated = replace(A, product=block_product(1), block_product=block_product)
    mixture = np.random.default_rng(context.seed).standard_normal((len(theta), _WIDTH))
    sample = U.T @ space.backend.upload(mixture)
    stacked = deflated.stacked(_WIDTH)
    rows = space.backend.empty(2, stacked.space.length)
    rows[0, :] = space.backend.flattened(sample)
    stacked.budget.spend(1)
    stacked.product(rows[0, :], rows, 1, (1.0, -float(theta[-1]), 0.0))
    length, residual = stacked.space.row_norms(rows).tolist()
    distance = _TOGETHER * max(residual / length, _RESIDUAL * space.eps * float(theta[0]))
    deflated = replace(deflated, space=space.with_eps(distance / float(theta[-1])))
    values, errors = scalars
    errors = 2 * errors + _SLOPE * distance * np.abs(values / theta).max(axis=1)
    is_limited = context.max_vectors < math.inf
    method = Auto(max_vectors=int(context.max_vectors) - len(theta) if is_limited else None)
    return Deflation(deflated, problem.spectrum.without_entries(), method, U, values, errors)


def _outliers(A: Operator, seed: int, rtol: float, most_steps: int) -> tuple[Array, Host] | None:
    """Eigenvectors, as rows, and the largest eigenvalues in falling order; by block Lanczos."""
    backend = A.space.backend
    n = A.space.length
    stacked = A.stacked(_WIDTH)
    w = _WIDTH
    last = (most_steps - 1) // _BETWEEN_CHECKS * _BETWEEN_CHECKS
    if last < _BETWEEN_CHECKS:
        return None
    basis = backend.empty((last + 1) * w, n)
    image = backend.empty(1, n * w)
    H = np.zeros(((last + 1) * w, last * w), backend.wide_dtype)
    image[0, :] = stacked.space.random_vector(seed)
    for step in range(last + 1):
        m = step * w
        extension = _orthonormalised(A, basis[:m, :], backend.xp.reshape(image[0, :], (n, w)))
        if extension is None:
            return None
        block, coordinates = extension
        basis[m : m + w, :] = block.T
        if step:
            H[: m + w, m - w : m] = coordinates
        if step and not step % _BETWEEN_CHECKS:
            theta, S = np.linalg.eigh(H[:m, :m], "U")
            theta = theta[::-1]
            S = S[:, ::-1]
            residuals = np.linalg.norm(H[m : m + w, m - w : m] @ S[-w:], axis=0)
            level = _RESIDUAL * A.space.eps * np.abs(theta).max()
            is_large = theta > max(_ROOM * _TOGETHER * level / rtol, -theta[-1])
            count = int(np.append(is_large & (residuals <= level), False).argmin())
            condition = theta[min(count, m - 1)] / np.abs(theta).min()
            steps_on_rest = math.sqrt(abs(condition)) * -math.log(rtol) / 2
            if count == m or not is_large[count] or (step >= _PATIENCE and not count):
                break
            if steps_on_rest <= max(1.5 * step, _PATIENCE):  # or more steps here would pay
                break
        if step < last:
            stacked.budget.spend(1)
            stacked.product(backend.flattened(block), image, 0, (1.0, 0.0, 0.0))
    if count and steps_on_rest > _LONG_RUN:
        raise Failure(Cause.MISSED)
    return (backend.upload(S[:, :count].T) @ basis[:m, :], theta[:count]) if count > 1 else None


def _orthonormalised(A: Operator, basis: Array, image: Array) -> tuple[Array, Host] | None:
    """Orthonormal columns that extend the rows of `basis` to span `image`; its coordinates."""
    backend = A.space.backend
    block = image
    overlaps = first = backend.conj(basis @ backend.conj(block))
    for _ in range(_MOST_PASSES):
        block = block - basis.T @ overlaps
        (gram,) = backend.download(backend.conj(block).T @ block)
        squares, rotation = np.linalg.eigh(gram)
        if not squares[-1] > 0:
            break
        # Dependent columns leave rounding errors, which serve as new directions.
        lengths = np.sqrt(np.maximum(squares, A.space.eps * squares[-1]))
        block = block @ backend.upload(rotation / lengths)
        if overlaps is not first and np.abs(squares - 1).max() < _NEARLY_ORTHONORMAL:
            return block, np.vstack(backend.download(first, backend.conj(block).T @ image))
        overlaps = backend.conj(basis @ backend.conj(block))
    return None


def _evaluate(
    problem: Problem, context: Context, theta: Host, rtol: float
) -> tuple[Host, Host] | None:
    """f(t theta) and its errors. Only a run knows f, so this is one on a diagonal matrix."""
    b = np.ones(len(theta), problem.A.space.backend.wide_dtype)
    matrix = Matrix(scipy.sparse.diags(theta, format="csr"), Communicator())
    A, structure = matrix.prepare(b, [len(b)], Budget(4 * len(b)), b.dtype)
    spectrum = SpectralInfo(matrix, A, structure)
    norms = np.array([math.sqrt(len(b))])
    small = Problem(problem.f, A, spectrum, problem.times.real, Tolerance(rtol, 0.0), b, norms)
    unseen = replace(context.silenced(), method=FullyOrthogonalised())
    try:
        x = problem.f.restarted(small, unseen).first(len(problem.times))
    except (Failure, NeedsWiderType):
        return None
    if x.failure or x.diagnostics.assumption:
        return None
    return x.outputs[: len(problem.times)], x.errors.total
