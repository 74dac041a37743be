"""The tuned CuPy path: kernels of our own for single operations, each used only if it is sound."""

import functools
import math
from collections.abc import Callable
from typing import Any

import cupy
import cupyx.scipy.sparse
import numpy as np

from ..._types import Array, Host
from ..coefficients import Column
from ..entries import longest_row
from ..generic import Product, Sketch
from ..signs import SignPattern
from . import guard
from .cupy_backend import CupyBackend
from .sources import BATCH, PANEL_BYTES, Variant, tile_side

# One thread adds up a row, while the others of its block wait. Longer rows are left to cuSPARSE.
_LONGEST_ROW = 128
# A reduction gives each thread at least so many entries, to outweigh the final sum.
_LEAST_TERMS = 16
# The kernel draws at most this many entries in a column of the sketch.
_NONZEROS = 8
# A kernel's `int`. CuPy would pass a Python integer as an `int64`.
_int = np.int32
_long = np.int64


class KernelBackend(CupyBackend):
    def __init__(
        self,
        like: Array,
        dtype: np.dtype[Any],
        kernels: Callable[[Variant], Any] | None = None,
        most_blocks: int = 0,
    ) -> None:
        """In place of the guard, `kernels` gives a `RawKernel`, or None for the plain form."""
        super().__init__(like, dtype)
        self._kernels = kernels
        self._threads = guard.block_size(like.device)
        self._most_blocks = most_blocks or math.inf

    # Products with A

    def product(self, A: Any, width: int = 1) -> Product:
        if not (cupyx.scipy.sparse.issparse(A) and longest_row(A.indptr) <= _LONGEST_ROW):
            return super().product(A, width)
        entry = self.entry_dtype(A)
        index = np.result_type(A.indptr.dtype, A.indices.dtype)
        name = "csr_block" if width > 1 else "csr_vector"
        types = {"has_real_entries": entry != self.dtype, "has_wide_indices": index.itemsize == 8}
        if not (kernel := self._kernel(name, **types)):
            return super().product(A, width)
        arrays = ((A.indptr, index), (A.indices, index), (A.data, entry))
        matrix = [_long(A.shape[0]), _long(width)] if width > 1 else [_long(A.shape[0])]
        matrix += [cupy.ascontiguousarray(array, dtype) for array, dtype in arrays]

        def apply(x: Array, rows: Array, j: int, weights: tuple[complex, complex, complex]) -> None:
            self._over(kernel, x.shape[0], *matrix, *self._recurrence(x, rows, j, weights))

        return apply

    def recur(self, w: Array, rows: Array, j: int, weights: tuple[complex, ...]) -> None:
        if not (kernel := self._kernel("recurrence")):
            return super().recur(w, rows, j, weights)
        arguments = self._recurrence(w, rows, j, weights)
        return self._over(kernel, len(w) / BATCH, _long(len(w)), *arguments)

    def _recurrence(self, x: Array, rows: Array, j: int, weights: tuple[complex, ...]) -> list[Any]:
        x = self._packed(x)
        backs = [rows[j - back, :] if weights[back] else x for back in (1, 2)]
        return [x, self._own(rows)[j, :], *backs, *np.array(weights, self.dtype)]

    # Reductions

    def inner(self, rows: Array, others: Array) -> Array:
        (m, n) = rows.shape
        k = others.shape[0]
        if not (m * k and (kernel := self._kernel("inner"))):
            return super().inner(rows, others)
        side = tile_side(self._threads)
        tiles = math.ceil(m / side) * math.ceil(k / side)
        partial = self.empty(m, k, slices := self._slices(kernel, n, tiles))
        self._launch(
            kernel,
            slices * tiles,
            _long(n),
            *self._strided(rows),
            *self._strided(others),
            _int(rows is others),
            _int(slices),
            partial,
        )
        return _total(partial, axis=2)

    def gram(self, rows: Array) -> Array:
        return self.inner(rows, rows) if self._kernel("inner") else super().gram(rows)

    def squares(self, rows: Array) -> Array:
        return self._squares(rows, 1)[:, 0] if self._kernel("squares") else super().squares(rows)

    def column_squares(self, rows: Array, width: int) -> Host:
        if not self._kernel("squares"):
            return super().column_squares(rows, width)
        return self.download(self._squares(rows, width))[0].real

    def _squares(self, rows: Array, width: int) -> Array:
        kernel = self._kernel("squares")
        (m, n) = rows.shape
        (rows, _, stride) = self._strided(rows)
        spans = math.ceil(width / self._threads)
        slices = self._slices(kernel, n // spans, m * spans)
        partial = cupy.empty((m, width, slices), self.part_dtype)
        arguments = (_long(n // width), _long(width), rows, stride, _int(slices), partial)
        self._launch(kernel, m * spans * slices, *arguments)
        return _total(partial, axis=2)

    # Updates

    def eliminate(self, rows: Array, lo: int, j: int, weights: Array, scale: Array) -> None:
        if not (kernel := self._kernel("eliminate")):
            return super().eliminate(rows, lo, j, weights, scale)
        n = self._own(rows).shape[1]
        small = (self._packed(weights), self._packed(scale))
        arguments = (*self._strided(rows[lo:j, :]), *small, rows[j, :])
        return self._over(kernel, n / BATCH, _long(n), *arguments)

    def combine(self, rows: Array, weights: Host, outputs: Array) -> None:
        (k, m) = weights.shape
        (added, n) = outputs.shape
        kernel = self._kernel("combine", has_wide_outputs=outputs.dtype != self.dtype)
        if not (kernel and 0 < m * self.dtype.itemsize <= PANEL_BYTES):
            return super().combine(rows, weights, outputs)
        assert _has_contiguous_rows(outputs)
        return self._over(
            kernel,
            n * m,
            _long(n),
            *self._strided(rows[:m, :]),
            self.upload(weights),
            self._own(rows)[: k - added, :],
            _int(k - added),
            outputs,
            _int(added),
            _long(outputs.strides[0] // outputs.dtype.itemsize),
        )

    def transformed(self, weights: Host, rows: Array) -> Array:
        outputs = self.zeros(len(weights), rows.shape[1])
        self.combine(self._strided(rows)[0], weights, outputs)
        return outputs

    # The sketch

    def sketch(self, pattern: SignPattern) -> Sketch:
        if not (pattern.nonzeros <= _NONZEROS and (kernel := self._kernel("sketch"))):
            return super().sketch(pattern)
        ranges = math.ceil(2 * pattern.rows * self.dtype.itemsize / PANEL_BYTES)

        def apply(rows: Array) -> Array:
            (m, n) = rows.shape
            tasks = math.ceil(rows.shape[0] / 2) * ranges
            partial = self.empty(slices := self._slices(kernel, n, tasks), m, pattern.rows)
            arguments = (*self._strided(rows), *self._pattern(pattern), _int(slices), partial)
            self._launch(kernel, slices * tasks, _long(n), *arguments)
            return _total(partial, axis=0)  # its many sums keep many blocks busy

        return apply

    def sign_entries(self, pattern: SignPattern, index_dtype: Any) -> tuple[Array, Array]:
        if not (pattern.nonzeros <= _NONZEROS and (kernel := self._kernel("sign_entries"))):
            return super().sign_entries(pattern, index_dtype)
        n = pattern.columns
        count = pattern.columns * pattern.nonzeros
        values = self.empty(count)
        places = cupy.empty(count, _int)
        self._over(kernel, n, _long(n), *self._pattern(pattern), values, places)
        return values, places.astype(index_dtype, copy=False)

    def _pattern(self, pattern: SignPattern) -> tuple[Any, ...]:
        numbers = _int(pattern.rows), _long(pattern.seed), _int(pattern.nonzeros)
        return *numbers, _long(pattern.first), self.part_dtype.type(pattern.magnitude)

    # The coefficients of a step

    def arnoldi_column(self, gram: Array, products: Array, eps: float) -> tuple[Array, Column]:
        if not (kernel := self._kernel("arnoldi_column")):
            return super().arnoldi_column(gram, products, eps)
        m = products.shape[0] - 1
        bordered = self.empty(m, m)
        column = self.empty(m + 2)
        self._launch(
            kernel,
            1,
            _int(m),
            self._packed(products),
            self._packed(gram),
            _int(gram.shape[0]),
            self.part_dtype.type(eps),
            bordered,
            self.empty(m),
            column,
        )
        return bordered, Column(column[:-1], column[-1])

    def add_dual(self, sketches: Array, duals: Array, test: Array, mends_earlier: bool) -> None:
        if not (kernel := self._kernel("add_dual")):
            return super().add_dual(sketches, duals, test, mends_earlier)
        m, size = duals.shape
        return self._launch(
            kernel,
            1,
            _int(m - 1),
            _int(size),
            self._packed(sketches),
            duals,
            self._packed(test),
            _int(mends_earlier),
            self.empty(m),
        )

    def sketched_column(self, sketches: Array, duals: Array, image: Array) -> Column:
        if not (kernel := self._kernel("sketched_column")):
            return super().sketched_column(sketches, duals, image)
        (m, size) = duals.shape
        inputs = map(self._packed, (sketches, duals, image))
        column = self.empty(m + 2)
        self._launch(kernel, 1, _int(m), _int(size), *inputs, self.empty(size + m), column)
        return Column(column[:-1], column[-1])

    # Launching

    def _kernel(self, name: str, **types: bool) -> Any:
        variant = Variant(name, self.dtype, **types)
        if self._kernels:
            return self._kernels(variant)
        return guard.sound_kernel(KernelBackend, self.device.id, self._threads, variant)

    def _launch(self, kernel: Any, blocks: int, *arguments: Any) -> None:
        if blocks:
            kernel((blocks,), (self._threads,), arguments)

    def _over(self, kernel: Any, count: float, *arguments: Any) -> None:
        """With a thread for each of so many items, as far as the device holds them."""
        blocks = min(math.ceil(count / self._threads), self._resident_blocks(kernel))
        self._launch(kernel, blocks, *arguments)

    def _slices(self, kernel: Any, length: int, tasks: int) -> int:
        """The parts in which each of these tasks reduces its rows."""
        most = self._resident_blocks(kernel) // max(tasks, 1)
        return max(min(length // (_LEAST_TERMS * self._threads), most), 1)

    def _resident_blocks(self, kernel: Any) -> int:
        """More would run in a second, partly empty wave."""
        return int(min(_occupancy(kernel, self.device.id, self._threads), self._most_blocks))

    def _packed(self, array: Array) -> Array:
        """A kernel sees only an address. This copies nothing that the backend has made."""
        return cupy.ascontiguousarray(array, self.dtype)

    def _strided(self, rows: Array) -> tuple[Array, Any, Any]:
        """Rows that are each contiguous, their number, and the distance between them."""
        rows = rows if self._is_like_own(rows) else self._packed(rows)
        return rows, _int(rows.shape[0]), _long(rows.strides[0] // self.dtype.itemsize)

    def _own(self, rows: Array) -> Array:
        """Rows to write to, for which no copy would do."""
        assert self._is_like_own(rows)
        return rows

    def _is_like_own(self, rows: Array) -> bool:
        return bool(_has_contiguous_rows(rows) and rows.dtype == self.dtype)


def _has_contiguous_rows(rows: Array) -> bool:
    return bool(rows.strides[1] == rows.dtype.itemsize or rows.shape[1] < 2 or not rows.size)


@functools.cache
def _occupancy(kernel: Any, device: int, threads: int) -> int:
    """The blocks that the current device holds at once, by the kernel's registers and memory."""
    each = cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor(kernel.kernel.ptr, threads, 0)
    return int(max(each, 1) * cupy.cuda.Device(device).attributes["MultiProcessorCount"])


def _total(partial: Array, axis: int) -> Array:
    first = (slice(None),) * axis + (0,)
    return partial[first] if partial.shape[axis] == 1 else partial.sum(axis=axis)
