"""A CSR matrix cut into tiles that vectorise: pieces of diagonals, or small dense blocks.

The rows are taken in slices of `height`. A slice that would fill its tiles badly stays in CSR, so a
boundary or a dense row costs the others nothing. Equal tiles share their values, as those of a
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
_BLOCK_ORDERS = (2, 3, 4, 5)
# A slice's tiles have at most this many places for each of its entries.
_MOST_PADDING = 3
# Each shape is tried on runs of so many slices. They begin at these fractions of the matrix, which
# are multiples of the golden ratio and so fall in with no period of a mesh.
_RUN_LENGTH, _RUN_STARTS = 8, np.arange(1, 7) * 0.618034 % 1
# The whole gets room for this many times what those foretell. What then does not fit stays in CSR.
_ROOM = 1.25
# Each thread of a conversion takes half a vector of scratch.
_MOST_THREADS = 4
# Equal tiles are looked for among about 2 to this power of recent ones.
_RECENT_BITS = 10
# A product's time, in bytes read from memory: an entry and a row of CSR, and a tile, take these
# beside their own. Values that are shared count by this share.
_ENTRY_COST, _ROW_COST, _TILE_COST, _SHARED = 2, 32, 16, 0.25


class Tiles(NamedTuple):
    #: Slice i has the tiles from spans[i, 0] to spans[i, 1], and none if it stays in CSR.
    spans: Host
    #: For each tile, its first column and the number of its values.
    places: Host
    #: For each distinct tile, `depth` columns of `height`.
    values: Host


class Layout(NamedTuple):
    """A shape of tiles, and what a sample foretells of it."""

    #: The time of a product, beside CSR's.
    cost: float
    height: int
    #: 1 for a piece of a diagonal, and `height` for a block.
    depth: int
    #: For each entry of the matrix.
    tiles: float
    distinct: float

    @classmethod
    def best(cls, csr: Csr, itemsize: int) -> "Layout":
        """For vectors with this itemsize."""
        shapes = [(_DIAGONAL_BYTES // itemsize, 1), *((k, k) for k in _BLOCK_ORDERS)]
        return min(cls._sampled(csr, height, depth, itemsize) for height, depth in shapes)

    @classmethod
    def _sampled(cls, csr: Csr, height: int, depth: int, itemsize: int) -> "Layout":
        count, size = csr.order // height, height * depth
        if count < _RUN_LENGTH or max(csr.order, len(csr.data)) * 2 * _MOST_PADDING >= 2**32:
            return cls(1.0, height, depth, 0.0, 0.0)
        firsts, length = (_RUN_STARTS * (count - _RUN_LENGTH)).astype(int), _RUN_LENGTH
        room = _MOST_PADDING * len(firsts) * length * (len(csr.data) // count + 1) // size
        sample, counts = _empty(csr, len(firsts) * length, room, room, size), np.zeros(4, int)
        _fill(*_arguments(csr, height, sample), firsts, length, 0, room, 0, room, counts)
        tiles, distinct, taken, left = counts.tolist()
        total, rows = taken + left + 1, len(firsts) * length * height
        entry = _ENTRY_COST + csr.indices.itemsize + csr.data.itemsize
        in_csr, vectors = total * entry + rows * _ROW_COST, 3 * rows * itemsize
        values = (distinct + _SHARED * (tiles - distinct)) * size * csr.data.itemsize
        cost = tiles * _TILE_COST + values + in_csr * (left + 1) / total + vectors
        return cls(cost / (in_csr + vectors), height, depth, tiles / total, distinct / total)

    def nbytes(self, csr: Csr) -> float:
        """Of the tiles, with their spare room."""
        entry = 8 * self.tiles + self.distinct * self.height * self.depth * csr.data.itemsize
        return _ROOM * entry * int(csr.indptr[-1]) + 8 * csr.order / self.height

    def cut(self, csr: Csr, threads: int) -> Tiles:
        """Each thread fills its own part of the arrays."""
        threads = min(threads, _MOST_THREADS)
        count, size = -(-csr.order // self.height), self.height * self.depth
        slices = [count * i // threads for i in range(threads + 1)]
        entries = csr.indptr[np.minimum(np.multiply(slices, self.height), csr.order)]
        spare = np.arange(threads + 1) << _RECENT_BITS
        places, values = ((_ROOM * k * entries).astype(int) + spare for k in self[-2:])
        tiles = _empty(csr, count, places[-1], values[-1], size)
        calls = [
            (
                *_arguments(csr, self.height, tiles._replace(spans=tiles.spans[first:last])),
                np.array([first]), last - first, *places[i : i + 2], *values[i : i + 2],
                np.zeros(4, int),
            )
            for i, (first, last) in enumerate(itertools.pairwise(slices))
        ]  # fmt: skip
        run_together(_fill, calls)
        return tiles


def _empty(csr: Csr, slices: int, tiles: int, distinct: int, size: int) -> Tiles:
    spans, places = (np.empty((count, 2), np.uint32) for count in (slices, tiles))
    return Tiles(spans, places, aligned((distinct, size), csr.data.dtype))


def _arguments(csr: Csr, height: int, tiles: Tiles) -> tuple[Host | int, ...]:
    parts, slots = tiles.values.view(csr.data.real.dtype), np.empty(csr.order, np.uint32)
    return *csr.unsigned(), height, *tiles, parts, slots, np.zeros(1 << _RECENT_BITS, np.uint32)


@kernel("reassoc")
def _fill(
    indptr: Host, indices: Host, data: Host, height: int, spans: Host, places: Host, values: Host,
    parts: Host, slots: Host, recent: Host, firsts: Host, length: int, tile: int, tile_end: int,
    value: int, value_end: int, counts: Host,
) -> None:  # fmt: skip
    """Cut runs of `length` slices, into places[tile:tile_end] and values[value:value_end].

    `parts` is the real view of `values`. slots[c] is the tile at column c, if `places` agrees.
    `counts` gets the tiles, the distinct ones, and the entries in tiles and outside.
    """
    n, size, first_value, u = len(indptr) - 1, values.shape[1], value, np.uint64
    for i in range(len(firsts) * length):
        top = (firsts[i // length] + i % length) * height
        entries = np.int64(indptr[min(top + height, n)] - indptr[top])
        most = min(_MOST_PADDING * entries // size, tile_end - tile, value_end - value)
        most, found = most if top + height <= n else 0, 0
        for r in range(height if most else 0):
            for entry in range(indptr[u(top + r)], indptr[u(top + r + 1)]):
                c = indices[entry]
                inside = r if size == height else np.int64(np.uint32(c) % np.uint32(height))
                column = np.int64(c) - inside
                if u(column) > u(n - height):
                    found = most + 1
                    break
                slot: Any = np.int64(slots[u(column)])
                if slot >= found or places[u(tile + slot), 0] != column:
                    slot, found = found, found + 1
                    if found > most:
                        break
                    slots[u(column)], places[u(tile + slot), 0] = slot, column
                    for k in range(parts.shape[1]):
                        parts[u(value + slot), k] = 0
                values[u(value + slot), u(r if size == height else inside * height + r)] += data[
                    entry
                ]
            if found > most:
                found = 0
                break

        spans[i, 0], spans[i, 1] = tile, tile + found
        counts[0] += found
        counts[2 if found else 3] += entries
        for new in range(u(value), u(value + found)):
            mix = 0.0
            for k in range(parts.shape[1]):
                mix += parts[new, k] * np.float64(np.int32(k + 7))
            key = np.float64(mix).view(np.uint64) * u(0x9E3779B97F4A7C15) >> u(64 - _RECENT_BITS)
            known, differences = u(recent[key]), 1
            if first_value <= known < value:
                differences = 0
                for k in range(parts.shape[1]):
                    differences += parts[new, k] != parts[known, k]
            if differences:
                known = recent[key] = u(value)
                for k in range(parts.shape[1] if known < new else 0):
                    parts[known, k] = parts[new, k]
                value += 1
            places[u(tile), 1] = known
            tile += 1
    counts[1] = value - first_value
