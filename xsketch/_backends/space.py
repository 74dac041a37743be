"""Where the two worlds meet: global reductions of long vectors, and decisions on the host."""

import copy
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from .._types import Array, Host
from .generic import Backend, Product, Sketch
from .signs import SignPattern

T = TypeVar("T")
# For so many bytes the device is not asked, since that takes longer than a short product.
_SURELY_FITS = 1 << 28
_UNIFORM = np.random.default_rng(0).random(4099) - 0.5
_SIGNS = np.sign(_UNIFORM)


class Communicator:
    """The processes that share the vectors. This one works alone; `mpi.py` has the other kind."""

    rank = 0
    size = 1

    def sum(self, backend: Backend, local: Array) -> Array:
        """Sum a small device array over all ranks."""
        return local

    def sum_host(self, local: Host) -> Host:
        return local

    def allgather(self, task: Callable[[], T]) -> list[T]:
        """Run a task everywhere and share the results. If it raises anywhere, all raise."""
        return [task()]

    def on_root(self, task: Callable[..., T], *arguments: Any) -> T:
        """Run small dense work once, so that all go on with the same bits."""
        return task(*arguments)

    def guarded(self, task: Callable[..., None], *arguments: Any) -> None:
        """Run the user's code. If it raises, all raise by the next reduction."""
        task(*arguments)

    def guarding(self, product: Product) -> Product:
        """With each of its calls `guarded`."""
        return product

    def release_others(self, error: MemoryError) -> None:
        """After an allocation has failed here, no other rank may be left waiting."""


class Space:
    """Vectors of global length `size`, of which this process holds `length` from `offset` on."""

    def __init__(
        self, backend: Backend, comm: Communicator, lengths: Sequence[int], width: int = 1
    ) -> None:
        self.backend = backend
        self.comm = comm
        #: Each vector is a block of so many columns, stored row after row.
        self.width = width
        self.lengths = lengths
        self.length = lengths[comm.rank]
        self.offset = sum(lengths[: comm.rank])
        self.size = sum(lengths)
        self.longest = max(lengths)
        info = np.finfo(backend.dtype)
        self.eps = float(info.eps)
        self.is_single = info.bits == 32
        self.largest = float(info.max)
        least = info.smallest_normal if backend.flushes else info.smallest_subnormal
        #: The most by which underflow changes a vector in one operation.
        self.underflow = float(least) * math.sqrt(self.size)
        #: Between its inverse and this, a magnitude can be raised to the fourth power, with room.
        self.safe_magnitude = self.largest ** (1 / 8)
        self._sketches: dict[tuple[int, int], Sketch] = {}

    def stacked(self, width: int) -> "Space":
        if width == 1:
            return self
        space = Space(self.backend, self.comm, [n * width for n in self.lengths], width)
        return space.with_eps(self.eps)

    def in_single_precision(self) -> "Space":
        backend = self.backend.in_dtype(np.dtype("F" if self.backend.is_complex else "f"))
        return Space(backend, self.comm, self.lengths, self.width)

    def with_eps(self, eps: float) -> "Space":
        """For an operator whose products round by this much, beside its norm."""
        if eps <= self.eps:
            return self
        space = copy.copy(self)
        space.eps = eps
        return space

    def column_squares(self, rows: Array) -> Host:
        return self.comm.sum_host(self.backend.column_squares(rows, self.width))

    def column_norms(self, rows: Array) -> Host:
        """For each row, the norm of each column of its block; NaN if its square is out of range."""
        norms = np.sqrt(self.column_squares(rows))
        limit = self.safe_magnitude**3
        each = norms.ravel().tolist()
        if each and 1 / limit < min(each) and sum(each) < limit:
            return norms
        return np.where((1 / limit < norms) & (norms < limit), norms, np.nan)

    def inner(self, rows: Array, others: Array) -> Array:
        """The products conj(rows) @ others.T, left on the device."""
        return self.comm.sum(self.backend, self.backend.inner(rows, others))

    def gram(self, rows: Array, whitening: Host | None = None) -> Array:
        """The Gram matrix of the rows, or of whitening @ rows, left on the device."""
        backend = self.backend
        if whitening is None:
            return self.comm.sum(backend, backend.gram(rows))
        total = backend.zeros(rows.shape[0], rows.shape[0])
        for columns in backend.blocks(rows):
            total += backend.gram(backend.transformed(whitening, rows[:, columns]))
        return self.comm.sum(backend, total)

    def sketch(self, size: int, seed: int) -> Sketch:
        """The map from rows to their sketches. The latest is kept for the next vector."""
        local = self._sketches.get((size, seed))
        if local is None:
            self._sketches = {}  # the old one goes first
            pattern = SignPattern(size, self.length, seed, min(size, 8), self.offset)
            local = self.backend.sketch(pattern)
            self._sketches = {(size, seed): local}
        return lambda rows: self.comm.sum(self.backend, local(rows))

    def norms(self, *blocks: Array, magnitudes: Sequence[float] = ()) -> Host:
        """The norms of all rows of the blocks. `magnitudes` tells roughly how large they are."""
        units: Host | float = 1.0
        if not all(map(self.is_safe, magnitudes)):
            units = np.array([self.power_of_two(magnitude) for magnitude in magnitudes])
            rows = [block[i : i + 1, :] for block in blocks for i in range(block.shape[0])]
            squares = [self.backend.squares(r / float(u)) for r, u in zip(rows, units, strict=True)]
        else:
            squares = [self.backend.squares(block) for block in blocks]
        total = self.comm.sum_host(np.concatenate(self.backend.download(*squares)).real)
        return np.sqrt(total) * units

    def norm(self, vector: Array) -> float:
        """The norm of a vector of unknown size, without overflow or underflow."""
        block = vector[None, :]
        norm = float(self.norms(block)[0])
        if norm > 0 and self.is_safe(norm):
            return norm
        peak = max(self.largest_entries([self.backend.xp.abs(vector)]).item(), 0.0)
        if not 0 < peak < math.inf:
            return peak
        return float(self.norms(block, magnitudes=[peak])[0])

    def row_norms(self, rows: Array) -> Host:
        """The norms of rows of unknown size."""
        return np.array([self.norm(rows[i, :]) for i in range(rows.shape[0])])

    def largest_entries(self, vectors: Iterable[Array]) -> Host:
        """The largest entry of each real vector. NaN counts as infinite."""
        local = self.backend.maxima(vectors) if self.length else [-np.inf for _ in vectors]
        largest = functools.reduce(np.maximum, self.comm.allgather(lambda: local))
        return np.fmin(largest, np.inf)

    def random_vector(self, seed: int) -> Array:
        """Random signs on moduli from 1/2 to 3/2: the same on every device and for any ranks."""
        backend = self.backend
        levels = 2**22
        pattern = SignPattern(levels, self.length, seed, 1, self.offset)
        signs, level = backend.sign_entries(pattern, backend.xp.int32)
        for own in backend.blocks(signs[None, :]):
            signs[own] *= 0.5 + backend.cast(level[own]) / levels
        return signs

    def scattered_signs(self) -> Array:
        """Far cheaper than `random_vector`, for forecasts. Their period is a large prime."""
        return self._periodic(_SIGNS)

    def scattered_pair(self) -> tuple[Array, Array]:
        """As cheap, on moduli from 1/2 to 3/2 and with two different periods."""
        entries = _SIGNS / 2 + 2 * _UNIFORM
        return self._periodic(entries), self._periodic(entries[:5:-1])

    def _periodic(self, entries: Host) -> Array:
        places = (self.offset + np.arange(min(self.length, len(entries)))) % len(entries)
        period = self.backend.upload(entries[places])
        return self.backend.xp.concat([period] * (self.length // len(entries) + 1))[: self.length]

    def scratch(self, count: int, room: Array = None) -> Array:
        """So many rows to work in: those of `room`, if it has enough."""
        if room is None or room.shape[0] < count:
            return self.backend.zeros(count, self.length)
        return room[:count, :]

    def total(self, local: float) -> float:
        """The sum of a number over all ranks."""
        return local if self.comm.size == 1 else self.comm.sum_host(np.array([local])).item()

    def image(self, product: Product, x: Array, backend: Backend | None = None) -> Array:
        """The plain product with x, as a new vector."""
        row = (backend or self.backend).zeros(1, self.length)
        self.comm.guarded(product, x, row, 0, (1.0, 0.0, 0.0))
        return row[0, :]

    def in_parts(self, real_map: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """A linear map of real vectors, extended to those of this space."""
        backend = self.backend
        xp = self.backend.xp
        if not backend.is_complex:
            return real_map
        return lambda v: (
            backend.cast(real_map(xp.real(v))) + 1j * backend.cast(real_map(xp.imag(v)))
        )

    def is_ordinary(self, norm: float) -> bool:
        """Whether `column_norms` can measure it."""
        return bool(self.safe_magnitude**-3 < norm < self.safe_magnitude**3)

    def is_safe(self, magnitude: float) -> bool:
        return bool(magnitude == 0 or 1 / self.safe_magnitude < magnitude < self.safe_magnitude)

    def power_of_two(self, magnitude: float) -> float:
        """A power of two near the magnitude that, with its inverse, is a normal number."""
        limit = math.frexp(self.largest)[1] - 3
        return 2.0 ** max(-limit, min(math.frexp(magnitude)[1], limit))

    def normalise(self, rows: Array, j: int, norm: float) -> None:
        if not self.is_safe(norm):  # 1 / norm may overflow
            scale = self.power_of_two(norm)
            rows[j, :] /= scale
            norm /= scale
        rows[j, :] /= norm

    def outputs(self, count: int) -> Array:
        """Rows of zeros, to which the results for several t are added."""
        rows = self.allocate(count, "Pass fewer values of t.")
        rows[...] = 0.0
        return rows

    def allocate(self, count: int, remedy: str = "") -> Array:
        """Room for `count` vectors. If one rank has none, all raise."""
        allocated = []

        def allocate() -> None:
            self.check_room(count, remedy)
            allocated.append(self.backend.empty(count, self.length))

        self.comm.allgather(allocate)
        return allocated.pop()

    def check_room(self, count: int, remedy: str) -> None:
        """Refuse so many vectors before the machine starts to swap."""
        needed = count * self.length * self.backend.dtype.itemsize
        if needed > _SURELY_FITS and needed > (capacity := self.backend.capacity()):
            raise MemoryError(
                f"{count} vectors of length {self.length} need {needed / 2**30:,.1f} GiB, "
                f"but the device has {capacity / 2**30:,.1f} GiB. {remedy}".strip()
            )
