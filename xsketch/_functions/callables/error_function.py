"""Restarts for an f known only as a callable on dense matrices, by chaining the projections."""

import contextlib
import math
import threading
import warnings
from collections.abc import Callable, Iterable

import numpy as np

from ... import _small
from ..._failure import Cause, Failure
from ..._krylov.error_function import ROUNDING_SHARE, ErrorFunction
from ..._krylov.probe import RitzValues
from ..._krylov.projection import Projection
from ..._krylov.shares import ResidualPolynomial
from ..._krylov.unreached import Unreached
from ..._problem.approximation import HOST_UNDERFLOW, Errors
from ..._problem.tolerance import Tolerance
from ..._types import Host
from .on_matrices import OnMatrices
from .samples import SAMPLE_SHIFT, between, in_batches, near
from .similarity import block_of
from .singular_points import Argument, SingularPoints

#: The order of the projected matrix at which a run gives up; f costs its cube in every cycle.
MAX_ORDER = 1200
# Values at points do not show how a non-normal A magnifies the error function; nor does one random
# change of H show the worst that rounding can do.
_MARGIN = 4.0
# f's own rounding is seen on one matrix of order 3, and is larger on the chain.
_OWN_MARGIN = 10.0
# Nothing is known of f's condition number, so it is taken as this times |tA|.
_SENSITIVITY = 100
# An imaginary part of this relative size is the rounding of an f that works in complex numbers.
_IMAGINARY_ROUNDING = 1e-13
# Any entry of f's result may be off by this share of the largest.
_F_ROUNDING = 1e-13
# Where f is this many times larger at a Ritz value than at its sample, a pole may lie between them.
_STEEP = 2.0
_EPS = 2.0**-52
# The filters of warnings are the process's, and two threads would restore them out of turn.
_FILTERS = threading.RLock()


class CallableErrorFunction(ErrorFunction):
    """f is applied to the block lower triangular matrix that chains all cycles so far.

    Kept vectors leave the old block when they enter the new one, so no eigenvalue appears twice.
    """

    needs_confirmation = True
    has_cut = False

    def __init__(
        self,
        f: OnMatrices,
        rays: Callable[[Host, Host], Iterable[Host]],
        argument: Argument,
        far: Iterable[complex] = (),
        is_local: bool = False,
    ) -> None:
        """`rays` gives points beyond the run's Ritz values, from these and a probe's.

        `far` are eigenvalues that a run may miss. For `is_local` see `Problem`.
        """
        self._f = f
        scales = self._scales = f.scales
        self._rays = rays
        self._argument = argument
        self._original = argument.original
        self._mapped = argument.mapped
        self._far = far
        self._is_local = is_local
        self._polynomial = ResidualPolynomial()
        self._chain: Host = np.zeros((0, 0))
        self._source: Host = np.zeros(0)
        self._solution: Host = np.zeros((0, len(scales)))
        self._previous: Projection | None = None
        self._rounding: Host = np.zeros(len(scales))
        self._backward_error = 0.0
        self._own_errors: Host = np.zeros(len(scales))
        self._block_sizes: tuple[int, ...] = ()
        #: Once they are needed.
        self._singular: SingularPoints | None = None

    @property
    def _ritz_values(self) -> Host:
        return self._polynomial.ritz_values

    def priority(self, ritz_values: Host) -> Host:
        """An eigenvalue beside a pole that is dropped and found again leaves a cluster there."""
        poles = np.concatenate(self._singular.poles) if self._singular else np.zeros(0)
        if not len(poles):
            return super().priority(ritz_values)
        return np.asarray(np.abs(self._original(ritz_values)[:, None] - poles).min(axis=1))

    def _absorb(self, projection: Projection, tolerance: Tolerance, cycle_length: int) -> None:
        m = projection.dimension
        if self._previous is not None and len(self._chain) + m > MAX_ORDER:
            raise Failure(Cause.CHAIN_TOO_LONG, order=MAX_ORDER)
        if self._previous is None:
            self._own_errors = self._f.own_errors(projection, self._original)
        old = self._link(projection)
        n = len(self._chain)
        self._polynomial = self._polynomial.after(projection)
        blocks = [] if projection.invariant else near(self._ritz_values, projection.is_real)
        solution = self._apply_beside(blocks, projection.subdiagonal)
        evaluation = self._f.latest_errors * np.linalg.norm(self._source)
        self._f.check_defined_at(projection.schur[2])
        self._solution = solution[:n]
        change = self._solution - old
        self.coordinates = change[n - m :]

        # krylov = margin |e(z)| over the sample points z, for the error function e.
        krylov = _MARGIN * _small.norms(solution[n:]) if blocks else np.zeros(len(self._scales))
        size = _small.norms(self._solution)
        if not projection.invariant:
            # Without a first digit, f may be negligible at the Ritz values and nowhere else.
            krylov = np.where((krylov < 0.5 * size) | (self._scales == 0), krylov, np.inf)
        # The earlier blocks should not change; by what they do, f shows its own rounding error.
        self._rounding = np.hypot(self._rounding, _small.norms(change[: n - m]))
        underflow = HOST_UNDERFLOW * (self._scales * projection.norm != 0)
        rounding = (self._rounding + evaluation) / ROUNDING_SHARE + underflow
        self.errors = Errors.of(len(krylov), krylov=krylov, rounding=rounding)
        relative = _small.norms(
            projection.backward_error @ (self.coordinates / np.maximum(size, 1e-300))
        )
        in_squares = math.hypot(self._backward_error, relative.max())
        self._backward_error = max(in_squares, projection.eps * projection.norm)
        self.sensitivity = _SENSITIVITY * max(1.0, projection.norm * np.abs(self._scales).max())
        self._previous = projection

    def _link(self, projection: Projection) -> Host:
        """Add the cycle to the chain, and return the solution so far in the new coordinates."""
        before = self._previous
        m = projection.dimension
        if before is None:
            self._chain = projection.matrix
            self._source = projection.start
            self._block_sizes = (m,)
            return np.zeros((m, len(self._scales)))
        kept = projection.kept_vectors
        k = kept.shape[1]
        settled = len(self._chain) - before.dimension
        dropped = np.linalg.qr(kept, mode="complete")[0][:, k:] if k else np.eye(len(kept))
        carried = projection.leading_vectors[:, :k] @ kept.conj().T
        change = np.vstack([dropped.conj().T, carried])
        self._block_sizes = (*self._block_sizes[:-1], len(kept) - k, m)

        def converted(rows: Host) -> Host:
            return np.concatenate([rows[:settled], change @ rows[settled:]])

        columns = converted(
            np.hstack([self._chain[:, :settled], self._chain[:, settled:] @ dropped])
        )
        columns[-m:, settled:] += np.outer(projection.start, before.subdiagonal * dropped[-1])
        new = np.vstack([np.zeros((len(columns) - m, m)), projection.matrix])
        self._chain = np.hstack([columns, new])
        self._source = converted(self._source)
        return converted(self._solution)

    def _apply_beside(self, blocks: list[Host], gain: complex) -> Host:
        """The rows after the chain's give the error function at the eigenvalues of the blocks.

        `gain` is the subdiagonal entry h[m + 1, m], which links each block to the chain.
        """
        n = len(self._chain)
        matrix = _small.block_diagonal(self._chain, *blocks)
        matrix[n + np.cumsum([0, *map(len, blocks)])[:-1], n - 1] = gain
        return self._apply(self._original(matrix))

    def _apply(self, matrix: Host) -> Host:
        """f(scale * matrix) times the source, one column for each scale."""
        columns = []
        for value in self._f(matrix):
            if value.shape != matrix.shape:
                raise ValueError(
                    f"f returned shape {value.shape} for a matrix of shape {matrix.shape}; "
                    "it must map a square matrix to its matrix function."
                )
            columns.append(self._times_source(value))
            if np.isinf(value).any():
                raise Failure(Cause.OVERFLOW)
            if np.isnan(value).any():
                raise Failure(Cause.NAN_FROM_CALLABLE)
        solution = np.stack(columns, axis=1)
        is_real = np.abs(solution.imag).max() <= _IMAGINARY_ROUNDING * np.abs(solution).max()
        return solution.real if is_real and not np.iscomplexobj(matrix) else solution

    def _times_source(self, value: Host) -> Host:
        """The source is zero in any further rows."""
        return value[:, : len(self._source)] @ self._source

    def _weigh(self, evidence: tuple[RitzValues | None, Unreached | None]) -> None:
        """Measure how far f moves when the chain moves by its rounding errors."""
        probe, unreached = evidence
        assert self._previous is not None
        norms, own = self._evaluated_again()
        # Rounding also excites the modes that a thick restart has dropped, as a change of b would.
        moved = np.maximum(self._moved(1), self._moved(-1)) + _MARGIN * self._previous.eps * norms
        sizes = _small.norms(self._solution)
        own = own / ROUNDING_SHARE + _OWN_MARGIN * self._own_errors * sizes
        rounding = self.errors.rounding + moved + own
        # Once rounding has left no digit, the search for a tiny share is in vain.
        may_hide = self._is_local and bool((rounding < sizes).any())
        krylov = self._unseen(probe, may_hide)
        if not self._previous.invariant:
            moduli = self._at_ritz_values()
            krylov = krylov * self._magnification(norms, moduli, probe)
            if unreached or self._singular or self._is_unresolved(moduli):
                krylov = np.maximum(krylov, self._at_singular_points(probe, unreached))
        self.errors = self.errors.replaced(krylov=krylov, rounding=rounding)

    def _evaluated_again(self) -> tuple[Host, Host]:
        """|f(H)| for the chain without its border, and how far f's rounding moves the solution."""
        norms = []
        columns = []
        for value in self._f(self._original(self._chain)):
            norms.append(_spectral_norm(value))
            columns.append(self._times_source(value))
        return np.array(norms), _small.norms(np.stack(columns, axis=1) - self._solution)

    def _magnification(self, norms: Host, moduli: Host, probe: RitzValues | None) -> Host:
        """|f(H)| over the largest |f| where the error function was sampled.

        Values at points do not show how a non-normal A magnifies f, and so the error too. The
        probe's points count, since f may vanish at all of the run's.
        """
        assert self._previous is not None
        largest = np.maximum(moduli.max(axis=1), _EPS * norms)
        if probe is not None:
            blocks = near(probe.values, self._previous.is_real)
            with contextlib.suppress(Failure):
                probed = self._peaks(_small.block_diagonal(*blocks))
                largest = np.fmax(largest, probed.max(axis=1))
        return np.fmax(norms / largest, 1.0)

    def _moved(self, side: int) -> Host:
        """How far the solution moves with the chain. Forming f's argument rounds too."""
        change = _MARGIN * self._backward_error * chain_perturbation(self._block_sizes, side)
        argument = self._original(self._chain + change)
        shift = side * _MARGIN * _EPS * np.diag(np.abs(argument.diagonal()))
        return _small.norms(self._apply(argument + shift) - self._solution)

    def _at_singular_points(self, probe: RitzValues | None, unreached: Unreached | None) -> Host:
        """The Krylov error if A has an eigenvalue at a peak of f, or within rounding of a pole."""
        last = self._previous
        assert last is not None
        turn = unreached.turn if unreached else None
        norm = max(last.norm, np.abs(probe.values).max() if probe else 0.0)
        with _FILTERS, warnings.catch_warnings(action="ignore"):
            if self._singular is None:
                self._singular = SingularPoints(self._f, self._argument, last, norm, turn)
            errors = self._singular.beside_poles(self._polynomial)
            if unreached:
                errors = errors + self._singular.on_cuts(self._polynomial)
            for batch in in_batches(list(self._singular.peaks[:, None]), len(self._chain)):
                errors = np.maximum(errors, self._along(np.ravel(batch), last.subdiagonal, True))
        return errors

    def _at_ritz_values(self, factor: float = 1.0) -> Host:
        """|f| at these multiples of them, in a row for each output."""
        assert self._previous is not None
        is_real = self._previous.is_real
        points = self._ritz_values[self._ritz_values.imag >= 0] if is_real else self._ritz_values
        return self._peaks(factor * _small.block_diagonal(*(block_of(z, is_real) for z in points)))

    def _is_unresolved(self, moduli: Host) -> bool:
        """Whether f falls steeply between a Ritz value, with these moduli, and its sample."""
        try:
            beside = self._at_ritz_values(1 - SAMPLE_SHIFT)
        except Failure:
            return True
        noise = _F_ROUNDING * moduli.max(axis=1, keepdims=True)
        return bool((moduli > _STEEP * beside + noise).any())

    def _peaks(self, matrix: Host) -> Host:
        """For each output, the largest modulus in each row of f(matrix)."""
        return np.array([np.abs(value).max(axis=1) for value in self._f(self._original(matrix))])

    def _unseen(self, probe: RitzValues | None, may_hide: bool) -> Host:
        """The Krylov error if the residual lies along eigenvectors that the Ritz values miss."""
        last = self._previous
        errors = self.errors.krylov
        assert last is not None
        if last.invariant and not last.dropped_residual:
            return errors
        gain = last.subdiagonal or self._backward_error
        n = len(self._chain)
        groups = [[block_of(value, last.is_real)] for value in self._far]
        if probe is not None:
            groups.append(near(probe.values, last.is_real))
        if probe is not None and last.invariant:  # no later step shows how far from normal A is
            groups.append([probe.matrix])
        for blocks in groups:
            # b cannot excite an eigenvalue at which f is not finite, or x would not be.
            with contextlib.suppress(Failure):
                errors = np.maximum(errors, _small.norms(self._apply_beside(blocks, gain)[n:]))
        if last.invariant:
            return errors
        for gaps in in_batches(between(self._ritz_values, last.is_real), n):
            with contextlib.suppress(Failure):
                errors = np.maximum(errors, self._largest_at(gaps, gain))
        probed = np.zeros(0) if probe is None else probe.values
        # f may warn of points at which A has no eigenvalue.
        with _FILTERS, warnings.catch_warnings(action="ignore"):
            seen = self._original(np.append(self._ritz_values, probed))
            for feature in self._f.features(seen):
                errors = np.maximum(errors, _MARGIN * self._along(self._mapped(feature), gain))
            for ray in self._rays(self._ritz_values, probed):
                errors = np.maximum(errors, self._along(ray, gain, may_hide))
        return errors

    def _largest_at(self, blocks: list[Host], gain: complex) -> Host:
        """The largest error function at their eigenvalues."""
        return np.asarray(np.abs(self._apply_beside(blocks, gain)[len(self._chain) :]).max(axis=0))

    def _along(self, ray: Host, gain: complex, may_hide: bool = False) -> Host:
        """The largest error function at these points, as far out as f is defined.

        If an eigenvalue may hide there whose share of b is below f's rounding, that counts too.
        """
        assert self._previous is not None
        blocks = [block_of(point, self._previous.is_real) for point in ray]
        while blocks:
            try:
                largest = self._largest_at(blocks, gain)
                peaks = self._peaks(_small.block_diagonal(*blocks))
            except Exception:  # no eigenvalue is known to lie there, so f may refuse in any way
                blocks = blocks[: len(blocks) * 3 // 4]
                continue
            beyond_rounding = largest - _F_ROUNDING * peaks.max(axis=1)
            if not may_hide:
                return beyond_rounding
            # Below f's rounding, the error function is about f times the share that b can have.
            points = ray[: len(blocks)].repeat([len(block) for block in blocks])
            shares = np.fmin(np.exp(self._polynomial.log_shares(points)), _F_ROUNDING)
            return np.maximum(beyond_rounding, np.minimum(largest, (peaks * shares).max(axis=1)))
        return np.zeros(len(self._scales))


def _spectral_norm(F: Host) -> float:
    """f may return a precision that LAPACK lacks."""
    return float(np.linalg.norm(F.astype(complex if np.iscomplexobj(F) else float), 2))


def chain_perturbation(block_sizes: tuple[int, ...], side: int = 1) -> Host:
    """A random change of a chain of cycles, with columns of about unit length."""
    generator = np.random.default_rng(0)
    cycles = np.arange(len(block_sizes)).repeat(block_sizes)
    own = _small.block_diagonal(*(generator.standard_normal((n, n)) / n**0.5 for n in block_sizes))
    # A cycle's errors also excite modes that only later cycles find.
    later = generator.standard_normal(own.shape) * (cycles[:, None] > cycles) / len(own) ** 0.5
    # The shift moves each eigenvalue, which a random matrix does by far less than its norm. On one
    # side the two may cancel.
    return own + later + side * np.identity(len(own)) / 2
