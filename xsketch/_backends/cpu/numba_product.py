"""The product with a sparse matrix on Numba's kernels: storage, threads and matrix powers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._types import Array, Host
from ..generic import Weights
from . import product_kernels as kernels
from .csr import Csr
from .matrix_powers import Phase, phases
from .sliced_storage import Layout
from .threads import run_together

# The columns of a block that a product sums at once fill half the registers of AVX2, in two sums.
_TILE_BYTES = 128
# Slicing A takes the time of so many products.
_CONVERSION = 12
# It must save this share of each, since the forecast is rough.
_LEAST_SAVING = 0.2
# The matrix-powers kernel needs several bandwidths of rows for each thread.
_LEAST_BANDS = 8


class SparseProduct:
    """A `Product`. It works on A's own CSR arrays until `expect` finds that slices pay."""

    def __init__(
        self, csr: Csr, dtype: np.dtype[Any], width: int, threads_for: Callable[[float], int]
    ) -> None:
        self._csr = csr
        self._dtype = dtype
        self._width = width
        self._threads_for = threads_for
        tile = (0,) * min(1 << width.bit_length() - 1, _TILE_BYTES // dtype.itemsize)
        self._kernel = kernels.csr_steps
        self._arguments: tuple[Any, ...] = (*csr.unsigned(), width if width > 1 else None, tile)
        self._work: float = (int(csr.indptr[-1]) + csr.order) * width
        self._bytes: float = csr.data.nbytes + csr.indices.nbytes
        #: The rows of a slice; 1 for CSR.
        self.height = 1
        self._layout: Layout | None = None
        self._bandwidth: int | None = None
        self._phases: dict[int, list[Phase]] = {}

    def __call__(self, x: Array, rows: Array, j: int, weights: Weights) -> None:
        self.steps(np.ascontiguousarray(x), rows, j, (weights,))

    def steps(self, x: Array, rows: Array, j: int, weights: Sequence[Weights]) -> None:
        """As `Backend.steps`, but the first multiplies x."""
        arguments = (x, rows, j, np.array(weights, self._dtype), *self._arguments)
        if len(weights) not in self._phases:
            self._phases[len(weights)] = self._plan(len(weights))
        for phase in self._phases[len(weights)]:
            run_together(self._kernel, [(tasks, *arguments) for tasks in phase])

    def expect(self, products: float, room: float) -> None:
        """The rows of a block of columns vectorise as they are."""
        if products <= 2 * _CONVERSION or not room or self._width > 1 or self.height > 1:
            return
        csr = self._csr
        dtype = self._dtype
        layout = self._layout = self._layout or Layout.best(csr, dtype.itemsize)
        if (
            1 - layout.cost < max(_CONVERSION / products, _LEAST_SAVING)
            or layout.nbytes(csr) > room
        ):
            return
        try:
            sliced = layout.cut(csr, self._threads_for(self._work))
        except MemoryError:  # CSR serves too
            return
        units = (dtype.type(1), dtype.type(1j)) if dtype.kind == "c" else (dtype.type(1),)
        self._arguments = (
            *csr.unsigned(),
            *sliced,
            (0,) * layout.height,
            (0,) * layout.depth,
            units,
        )
        self._kernel = kernels.sliced_steps
        self.height = layout.height
        self._phases = {}
        self._work = self._work * layout.cost
        self._bytes = layout.nbytes(csr)

    def _plan(self, steps: int) -> list[Phase]:
        (indptr, indices, _) = self._csr.unsigned()
        n = self._csr.order
        grain = self.height
        if steps > 1 and self._bandwidth is None:
            self._bandwidth = kernels.bandwidth(indptr, indices, n // _LEAST_BANDS)
        # Threads meet after each step, or twice in the matrix-powers kernel.
        depth = min(steps, n / _LEAST_BANDS / (self._bandwidth or 1))
        threads = self._threads_for(self._work * max(depth / 2, 1))
        shares = np.array([i * int(indptr[-1]) // threads for i in range(threads)], indptr.dtype)
        firsts: Host = indptr.searchsorted(shares) // grain * grain
        row_bytes = self._bytes / max(n, 1) + 2 * self._width * self._dtype.itemsize
        return phases(steps, [*firsts.tolist(), n], self._bandwidth or 0, row_bytes, grain)
