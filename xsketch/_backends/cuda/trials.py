"""A use of each kernel's operation that any backend can run, so that two can be compared."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._types import Array, Host
from ..generic import Backend
from ..signs import SignPattern
from .sources import Variant

# The columns of a block.
_WIDTH = 3


class Trial(NamedTuple):
    #: Each call applies the operation once more, and returns the arrays that it has written.
    run: Callable[[], list[Array]]
    #: The least that it has to read and write.
    nbytes: int


class Trials:
    """On m rows of length n. `to_matrix` takes a SciPy CSR matrix to the backend's library."""

    def __init__(self, backend: Backend, to_matrix: Callable[[Any], Any], n: int, m: int) -> None:
        self._backend = backend
        self._to_matrix = to_matrix
        self._n = n
        self._m = m
        self._rng = np.random.default_rng(0)
        self._row_bytes = n * backend.dtype.itemsize
        self._weights = tuple(self._host(3).tolist())
        # The columns lie across a multiple of 2**32, and the seed fills both its halves.
        self._pattern = SignPattern(3 * m * m + 9, n, 0x2545F4914F6CDD1D, 8, 2**32 - 5)

    def of(self, variant: Variant) -> Trial:
        if variant.name.startswith("csr"):
            return self._csr(variant, _WIDTH if variant.name == "csr_block" else 1)
        if variant.has_wide_outputs:
            return self._combine(self._backend.widened())
        trial: Trial = getattr(self, f"_{variant.name}")()
        return trial

    def _host(self, *shape: int) -> Host:
        values = self._rng.uniform(-1, 1, (2, *shape))
        return values[0] + 1j * values[1] if self._backend.is_complex else values[0]

    def _random(self, *shape: int) -> Array:
        return self._backend.upload(self._host(*shape))

    def _in_place(self, operation: Callable[[], None], passes: int, *written: Array) -> Trial:
        def run() -> list[Array]:
            operation()
            return list(written)

        return Trial(run, passes * self._row_bytes)

    def _csr(self, variant: Variant, width: int) -> Trial:
        """A band with rows of up to m entries, and empty ones."""
        n = self._n
        backend = self._backend
        lengths = self._rng.integers(min(n, self._m) + 1, size=n)
        starts = np.append(0, lengths.cumsum())
        owners = np.repeat(np.arange(n), lengths)
        places = np.minimum(owners, n - lengths[owners]) + np.arange(starts[-1]) - starts[owners]
        values = self._host(len(places)).astype(backend.dtype)
        values = values.real.copy() if variant.has_real_entries else values
        A = scipy.sparse.csr_matrix((values, places, starts), shape=(n, n))
        index = np.dtype("i8" if variant.has_wide_indices else "i4")
        A.indptr = A.indptr.astype(index)
        A.indices = A.indices.astype(index)
        product = backend.product(self._to_matrix(A), width)
        rows = self._random(3, n * width)
        trial = self._in_place(lambda: product(rows[1, :], rows, 2, self._weights), 3 * width, rows)
        return Trial(trial.run, trial.nbytes + values.nbytes + A.indices.nbytes + A.indptr.nbytes)

    def _recurrence(self) -> Trial:
        w = self._random(self._n)
        rows = self._random(3, self._n)
        return self._in_place(lambda: self._backend.recur(w, rows, 2, self._weights), 4, rows)

    def _inner(self) -> Trial:
        backend = self._backend
        rows = self._random(self._m, self._n)
        nbytes = 2 * self._m * self._row_bytes
        return Trial(lambda: [backend.gram(rows), backend.inner(rows, rows[-2:, :])], nbytes)

    def _squares(self) -> Trial:
        """Of whole rows, and of the columns of blocks."""
        backend = self._backend
        rows = self._random(self._m, self._n)
        blocks = rows[:, : self._n // _WIDTH * _WIDTH]

        def run() -> list[Array]:
            return [backend.squares(rows), backend.upload(backend.column_squares(blocks, _WIDTH))]

        return Trial(run, 2 * self._m * self._row_bytes)

    def _eliminate(self) -> Trial:
        m = self._m
        backend = self._backend
        rows = self._random(m + 1, self._n)
        small = (self._random(m), self._random(1)[0] / 2)
        return self._in_place(lambda: backend.eliminate(rows, 0, m, *small), m + 2, rows)

    def _combine(self, of_outputs: Backend | None = None) -> Trial:
        m = self._m
        backend = self._backend
        kept = (self._m + 3) // 4
        rows = self._random(m, self._n)
        outputs = (of_outputs or backend).cast(self._random(2, self._n))
        weights = self._host(kept + 2, m) / m**0.5
        passes = m + kept + 4
        return self._in_place(
            lambda: backend.combine(rows, weights, outputs), passes, rows, outputs
        )

    def _sketch(self) -> Trial:
        sketch = self._backend.sketch(self._pattern)
        rows = self._random(3, self._n)
        return Trial(lambda: [sketch(rows)], 3 * self._row_bytes)

    def _sign_entries(self) -> Trial:
        backend = self._backend
        nbytes = 8 * (self._row_bytes + 4 * self._n)
        return Trial(lambda: list(backend.sign_entries(self._pattern, backend.xp.int32)), nbytes)

    def _near_orthonormal(self, m: int) -> Host:
        size = 2 * m + 9
        return np.linalg.qr(self._host(size, m))[0].T + self._host(m, size) / (10 * size**0.5)

    def _arnoldi_column(self) -> Trial:
        """With a window that has just dropped its oldest row."""
        backend = self._backend
        rows = self._near_orthonormal(self._m + 2)
        rows[-1] += self._host(self._m) @ rows[1:-1] / self._m**0.5
        known = rows.conj() @ rows.T
        inputs = backend.upload(known[:-2, :-2]), backend.upload(known[1:, -2:])

        def run() -> list[Array]:
            gram, column = backend.arnoldi_column(*inputs, 1e-7)
            return [gram, *column]

        return Trial(run, 0)

    def _add_dual(self) -> Trial:
        backend = self._backend
        rows = self._near_orthonormal(self._m)
        sketches, duals, test = map(backend.upload, (rows, rows.conj(), 3 * rows[-1]))
        return self._in_place(lambda: backend.add_dual(sketches, duals, test, True), 0, duals)

    def _sketched_column(self) -> Trial:
        backend = self._backend
        rows = self._near_orthonormal(self._m)
        inputs = backend.upload(rows), backend.upload(rows.conj()), self._random(rows.shape[1])
        return Trial(lambda: list(backend.sketched_column(*inputs)), 0)
