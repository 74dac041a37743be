"""From a measured basis to a projection: its usable rows, breakdowns, and rounding errors."""

from typing import NamedTuple

import numpy as np

from .. import _small
from .._backends.operator import NonFiniteProduct
from .._types import Host
from .processes.process import CyclePlan, Measurement, Process, gram_resolution, sketch_resolution
from .projection import Projection, schur_rounding
from .rank_one import orthogonal_update
from .thick_restart import KeptVectors

# A row is usable if its length is within eps to the +- this: its square is then in range in
# single precision too, with room for the square of the condition number.
_LENGTH_RANGE = 1.4
# A remainder of at most this many roundings of its step is a breakdown.
_BREAKDOWN = 8
# One of up to this many may round to zero.
_LOST_REMAINDER = 0.5


class Repair(NamedTuple):
    """Row len(c) seems to be c @ (the rows before it); see `Process.repair`."""

    c: Host


class Projector:
    """Projects the cycles of one run, and remembers what they showed of |A|."""

    def __init__(self, eps: float, size: int, may_be_exact: bool = True) -> None:
        """Unless it `may_be_exact`, a remainder of zero is the chance of rounding."""
        self._may_be_exact = may_be_exact
        self._eps = eps
        self._size = size
        #: |A|, as far as products have shown it.
        self.norm = 0.0
        self._repairs = 0
        self._sums: Host = np.zeros(0)
        #: The condition number of the latest basis, up to each of its rows.
        self.conditions: Host = np.ones(1)
        #: Whether steps can go on from its last row.
        self.is_usable = True

    def project(
        self, measured: Measurement, plan: CyclePlan, kept: KeptVectors
    ) -> Projection | Repair:
        # B = V R, with V orthonormal in the inner product that was measured.
        eps = plan.relaxed_eps or self._eps
        k = len(kept.values)
        factor, lengths, resolution = _factor(measured, eps)
        n = len(factor)
        hessenberg = measured.hessenberg[:n, : n - 1]
        inverse = _small.triangular_inverse(factor)

        # The cycle ends at the first row that is not usable, which can still be the next vector.
        # conditions[j] = |diag(lengths) R^-1 e_j| is the cancellation that makes v[j] from B.
        conditions = _small.quick_norms(lengths[:, None] * inverse)
        usable = conditions <= min(resolution, plan.usable_condition)
        usable &= (lengths > eps**_LENGTH_RANGE) & (lengths < eps**-_LENGTH_RANGE)
        (beyond,) = (~usable[k + 1 :]).nonzero()
        m = k + 1 + int(beyond[0]) if len(beyond) else n - 1
        if m <= k:
            raise NonFiniteProduct

        # A B = V R H. Step j rounds by eps terms[j], the size of what it added up:
        # terms[j] = max(|diag(lengths) H e_j|, |A| |b[j]|).
        images = factor[: m + 1, : m + 1].dot(hessenberg[: m + 1, :m])
        norm = max(self.norm, _small.largest(_small.quick_norms(images) / lengths[:m]))
        sums = _small.quick_norms(hessenberg[: m + 1, :m] * lengths[: m + 1, None])
        if self._repairs:
            sums = np.maximum(sums, self._sums[:m])
        terms = np.maximum(sums, norm * lengths[:m])

        # It also ends at a remainder h[j + 1, j] |b[j + 1]| below that rounding: a breakdown.
        remainders = np.abs(hessenberg.diagonal(-1)[:m]) * lengths[1 : m + 1]
        (vanished,) = (remainders[k:] <= _BREAKDOWN * eps * terms[k:]).nonzero()
        if len(vanished):
            m = k + 1 + int(vanished[0])
        doubtful = len(vanished) > 0 or not conditions[m] <= resolution
        # Rows that are not finite are no fault of A's if they follow an unusable one.
        if n <= measured.hessenberg.shape[1] and not (doubtful or len(beyond)):
            raise NonFiniteProduct

        # Only exact inner products can vouch for a breakdown. A doubtful last row is orthogonalised
        # again on the long vectors; what is still doubtful after three rounds has vanished.
        invariant = len(vanished) > 0 and measured.gram is not None
        if self._repairs == 1:  # one round leaves a remainder of about eps times the condition
            doubtful |= remainders[m - 1] < eps**0.5 * terms[m - 1]
        if (self._repairs > 1 and m >= self._size) or (self._repairs > 2 and doubtful):
            invariant = True
        if doubtful and not invariant:
            self._repairs = self._repairs + 1
            self._sums = sums
            return Repair(inverse[:m, :m] @ factor[:m, m])
        self.norm = norm
        self._repairs = 0
        self.conditions = conditions[: m + 1]
        self.is_usable = bool(usable[m])

        matrix, gain = orthogonal_update(images, inverse, m)
        to_basis = inverse[: m + 1, : m + 1].copy()
        backward_error = self._backward_error(matrix, terms[:m], inverse[:m, :m], kept, eps)
        dropped_residual = 0.0
        if invariant and m < self._size and remainders[m - 1]:
            dropped_residual = remainders[m - 1] / (eps * terms[m - 1])
        elif invariant and m < self._size and not self._may_be_exact and terms[m - 1]:
            dropped_residual = _LOST_REMAINDER
        if invariant:  # what is left of the last row is one more rounding error
            dropped = remainders[m - 1] * inverse[m - 1, m - 1]
            if (
                dropped_residual and m < images.shape[1]
            ):  # the steps beyond show how A may magnify it
                dropped *= _non_normality(images, inverse)
            backward_error[m - 1, -1] += dropped
            to_basis[:, m] = gain = 0
        return Projection(
            matrix=matrix,
            subdiagonal=gain,
            next_vector=np.eye(1, m + 1, m, factor.dtype)[0],
            leading_vectors=factor[:m, : k + 1],
            start=factor[:m, : k + 1].dot(kept.start),
            kept_values=kept.values,
            kept_vectors=kept.vectors,
            to_basis=to_basis,
            backward_error=backward_error,
            norm=self.norm,
            eps=self._eps,
            basis_eps=eps,
            invariant=invariant,
            is_galerkin=measured.gram is not None,
            dropped_residual=float(dropped_residual),
        )

    def _backward_error(
        self, matrix: Host, terms: Host, inverse: Host, kept: KeptVectors, eps: float
    ) -> Host:
        """D = eps diag(terms) R^-1 + the dense work's rounding, above the kept vectors' D R^-1."""
        m = len(terms)
        k = len(kept.values)
        backward_error = eps * terms[:, None] * inverse
        # H may be far larger than the images of the stored rows, if those are far from orthogonal.
        norm = max(self.norm, _small.largest(_small.quick_norms(matrix)))
        # The inner products that give H round in the working precision, its Schur form in double.
        dense_error = (eps + schur_rounding(m)) * norm
        backward_error.flat[:: m + 1] += np.copysign(dense_error, backward_error.diagonal().real)
        return (
            np.concatenate([backward_error, kept.backward_error.dot(inverse[:k])])
            if k
            else backward_error
        )


def _factor(measured: Measurement, eps: float) -> tuple[Host, Host, float]:
    """R for the leading finite rows, their norms, and the worst condition that R resolves."""
    products = measured.factor if measured.gram is None else measured.gram
    assert products is not None
    finite = np.isfinite(products.diagonal())
    finite[1:] &= np.logical_and.reduce(np.isfinite(measured.hessenberg))
    n = [*finite.tolist(), False].index(False)
    if n < 2:
        raise NonFiniteProduct
    if measured.factor is None:
        factor = _small.cholesky(products[:n, :n])
        lengths = np.sqrt(products.diagonal()[: len(factor)].real)
        return factor, lengths, gram_resolution(eps)
    factor = measured.factor[:n, :n]
    if measured.gram is not None:
        whitened = _small.cholesky(products[:n, :n])
        factor = whitened @ factor[: len(whitened), : len(whitened)]
    return factor, _small.quick_norms(factor), sketch_resolution(eps)


def _non_normality(images: Host, inverse: Host) -> float:
    """|H| over its spectral radius. Unknowns in mixed units make it large."""
    n = images.shape[1]
    matrix = images[:n] @ inverse[:n, :n]
    radius = float(np.abs(np.linalg.eigvals(matrix)).max())
    return max(_small.largest(_small.quick_norms(matrix)) / radius, 1.0) if radius else 1.0


def run_cycle(process: Process, projector: Projector, plan: CyclePlan) -> Projection:
    """One whole cycle from the first row of the basis, with any repairs."""
    kept = KeptVectors.nothing(process.backend.is_complex)
    process.begin(plan, kept.leading)
    process.extend(plan.steps)
    while True:
        projection = process.space.comm.on_root(projector.project, process.measure(), plan, kept)
        if not isinstance(projection, Repair):
            return projection
        process.repair(projection.c)
