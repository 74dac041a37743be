"""Sliced storage of a CSR matrix, in pieces that vectorise: of diagonals, or small dense blocks.

The rows are taken in slices of `height`. One that would fill its pieces badly stays in CSR, so a
boundary or a dense row costs the others nothing. Equal pieces share their values, as those of a
stencil with constant coefficients or of a Kronecker product do.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ..._types import Host
from .compiled import kernel
from .csr import Csr
from .lanes import aligned
from .threads import run_together

# A piece of a diagonal takes so many bytes of a vector: four sums in the registers of AVX2.
_DIAGONAL_BYTES = 128
# The unknowns at a node, in elasticity, fluids and lattice QCD.
_BLOCK_ORDERS = (2, 3, 4, 5)
# A slice's pieces have at most this many places for each of its entries.
_MOST_PADDING = 3
# Each shape is tried on runs of so many slices.
_RUN_LENGTH = 8
# They begin at these fractions: multiples of the golden ratio fall in with no period of a mesh.
_RUN_STARTS = np.arange(1, 7) * 0.618034 % 1
# The whole gets room for this many times what those foretell. What then does not fit stays in CSR.
_ROOM = 1.25
# Each thread of a conversion takes half a vector of scratch.
_MOST_THREADS = 4
# Equal pieces are looked for among about 2 to this power of recent ones.
_RECENT_BITS = 10
# A product's time is counted in bytes read. An entry of CSR takes these beside its own.
_ENTRY_COST = 2
# And a row of CSR, for its loop.
_ROW_COST = 32
# And a piece.
_PIECE_COST = 16
# Values that are shared stay in the cache, and count by this share.
_SHARED = 0.25


class SlicedMatrix(NamedTuple):
    #: Slice i has the pieces from spans[i, 0] to spans[i, 1], and none if it stays in CSR.
    spans: Host
    #: For each piece, its first column and the number of its values.
    places: Host
    #: For each distinct piece, `depth` columns of `height`.
    values: Host


class Layout(NamedTuple):
    """A shape of pieces, and what a sample foretells of it."""

    #: The time of a product, beside CSR's.
    cost: float
    height: int
    #: 1 for a piece of a diagonal, and `height` for a block.
    depth: int
    #: For each entry of the matrix.
    pieces: float
    distinct: float

    @classmethod
    def best(cls, csr: Csr, itemsize: int) -> "Layout":
        """For vectors with this itemsize."""
        shapes = [(_DIAGONAL_BYTES // itemsize, 1), *((k, k) for k in _BLOCK_ORDERS)]
        return min(cls._sampled(csr, height, depth, itemsize) for height, depth in shapes)

    @classmethod
    def _sampled(cls, csr: Csr, height: int, depth: int, itemsize: int) -> "Layout":
        count = csr.order // height
        size = height * depth
        if count < _RUN_LENGTH or max(csr.order, len(csr.data)) * 2 * _MOST_PADDING >= 2**32:
            return cls(1.0, height, depth, 0.0, 0.0)
        firsts = (_RUN_STARTS * (count - _RUN_LENGTH)).astype(int)
        length = _RUN_LENGTH
        room = _MOST_PADDING * len(firsts) * length * (len(csr.data) // count + 1) // size
        sample = _empty(csr, len(firsts) * length, room, room, size)
        counts = np.zeros(4, int)
        _fill(*_arguments(csr, height, sample), firsts, length, 0, room, 0, room, counts)
        pieces, distinct, taken, left = counts.tolist()
        total = taken + left + 1
        rows = len(firsts) * length * height
        entry = _ENTRY_COST + csr.indices.itemsize + csr.data.itemsize
        in_csr = total * entry + rows * _ROW_COST
        vectors = 3 * rows * itemsize
        values = (distinct + _SHARED * (pieces - distinct)) * size * csr.data.itemsize
        cost = pieces * _PIECE_COST + values + in_csr * (left + 1) / total + vectors
        return cls(cost / (in_csr + vectors), height, depth, pieces / total, distinct / total)

    def nbytes(self, csr: Csr) -> float:
        """Of the pieces, with their spare room."""
        entry = 8 * self.pieces + self.distinct * self.height * self.depth * csr.data.itemsize
        return _ROOM * entry * int(csr.indptr[-1]) + 8 * csr.order / self.height

    def cut(self, csr: Csr, threads: int) -> SlicedMatrix:
        """Each thread fills its own part of the arrays."""
        threads = min(threads, _MOST_THREADS)
        count = -(-csr.order // self.height)
        size = self.height * self.depth
        slices = [count * i // threads for i in range(threads + 1)]
        entries = csr.indptr[np.minimum(np.multiply(slices, self.height), csr.order)]
        spare = np.arange(threads + 1) << _RECENT_BITS
        places, values = ((_ROOM * k * entries).astype(int) + spare for k in self[-2:])
        pieces = _empty(csr, count, places[-1], values[-1], size)
        calls = [
            (
                *_arguments(csr, self.height, pieces._replace(spans=pieces.spans[first:last])),
                np.array([first]),
                last - first,
                *places[i : i + 2],
                *values[i : i + 2],
                np.zeros(4, int),
            )
            for i, (first, last) in enumerate(itertools.pairwise(slices))
        ]
        run_together(_fill, calls)
        return pieces


def _empty(csr: Csr, slices: int, pieces: int, distinct: int, size: int) -> SlicedMatrix:
    spans, places = (np.empty((count, 2), np.uint32) for count in (slices, pieces))
    # One more piece, since a column of the last is read in a whole register.
    return SlicedMatrix(spans, places, aligned((distinct + 1, size), csr.data.dtype))


def _arguments(csr: Csr, height: int, pieces: SlicedMatrix) -> tuple[Host | int, ...]:
    parts = pieces.values.view(csr.data.real.dtype)
    slots = np.empty(csr.order, np.uint32)
    return *csr.unsigned(), height, *pieces, parts, slots, np.zeros(1 << _RECENT_BITS, np.uint32)


@kernel("reassoc")
def _fill(
    indptr: Host,
    indices: Host,
    data: Host,
    height: int,
    spans: Host,
    places: Host,
    values: Host,
    parts: Host,
    slots: Host,
    recent: Host,
    firsts: Host,
    length: int,
    piece: int,
    piece_end: int,
    value: int,
    value_end: int,
    counts: Host,
) -> None:
    """Cut runs of `length` slices, into places[piece:piece_end] and values[value:value_end].

    `parts` is the real view of `values`. slots[c] is the piece at column c, if `places` agrees.
    `counts` gets the pieces, the distinct ones, and the entries in pieces and outside.
    """
    n = len(indptr) - 1
    size = values.shape[1]
    first_value = value
    u = np.uint64
    for i in range(len(firsts) * length):
        top = (firsts[i // length] + i % length) * height
        entries = np.int64(indptr[min(top + height, n)] - indptr[top])
        most = min(_MOST_PADDING * entries // size, piece_end - piece, value_end - value)
        most = most if top + height <= n else 0
        found = 0
        for r in range(height if most else 0):
            for entry in range(indptr[u(top + r)], indptr[u(top + r + 1)]):
                c = indices[entry]
                inside = r if size == height else np.int64(np.uint32(c) % np.uint32(height))
                column = np.int64(c) - inside
                if u(column) > u(n - height):
                    found = most + 1
                    break
                slot: Any = np.int64(slots[u(column)])
                if slot >= found or places[u(piece + slot), 0] != column:
                    slot = found
                    found = found + 1
                    if found > most:
                        break
                    slots[u(column)] = slot
                    places[u(piece + slot), 0] = column
                    for k in range(parts.shape[1]):
                        parts[u(value + slot), k] = 0
                values[u(value + slot), u(r if size == height else inside * height + r)] += data[
                    entry
                ]
            if found > most:
                found = 0
                break

        spans[i, 0] = piece
        spans[i, 1] = piece + found
        counts[0] += found
        counts[2 if found else 3] += entries
        for new in range(u(value), u(value + found)):
            mix = 0.0
            for k in range(parts.shape[1]):
                mix += parts[new, k] * np.float64(np.int32(k + 7))
            key = np.float64(mix).view(np.uint64) * u(0x9E3779B97F4A7C15) >> u(64 - _RECENT_BITS)
            known = u(recent[key])
            differences = 1
            if first_value <= known < value:
                differences = 0
                for k in range(parts.shape[1]):
                    differences += parts[new, k] != parts[known, k]
            if differences:
                known = recent[key] = u(value)
                for k in range(parts.shape[1] if known < new else 0):
                    parts[known, k] = parts[new, k]
                value += 1
            places[u(piece), 1] = known
            piece += 1
    counts[1] = value - first_value
