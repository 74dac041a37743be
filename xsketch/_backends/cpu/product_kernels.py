"""Compiled steps rows[k] = alpha A v + beta rows[k - 1] + gamma rows[k - 2].

A task (s, first, last) is step s on those rows of A. It has k = j + s and the weights `weights[s]`;
v is x for step 0, and rows[k - 1] after that.
"""

from typing import Any

import numpy as np

from ..._types import Host
from . import lanes
from .compiled import kernel


@kernel()
def csr_steps(
    tasks: Host,
    x: Host,
    rows: Host,
    j: int,
    weights: Host,
    indptr: Host,
    indices: Host,
    data: Host,
    width: int | None,
    tile: tuple[int, ...],
) -> None:
    """The vectors are flattened blocks of `width` columns, of which len(tile) are taken at a time.

    None stands for a single tile, and lets the compiler drop the loop over tiles.
    """
    zero = lanes.zeros(x, tile)
    one = np.uint64(1)
    step = np.uint64(len(tile))
    stride = step if width is None else np.uint64(width)
    for task in range(len(tasks)):
        s = tasks[task, 0]
        k = j + tasks[task, 0]
        out = rows[k]
        previous = rows[max(k - 1, 0)]
        earlier = rows[max(k - 2, 0)]
        v = previous if s else x
        alpha = weights[s, 0]
        beta = weights[s, 1]
        gamma = weights[s, 2]
        plain = beta == 0 and gamma == 0  # then previous and earlier may hold anything
        end = np.uint64(indptr[tasks[task, 1]])
        for row in range(np.uint64(tasks[task, 1]), np.uint64(tasks[task, 2])):
            begin = end
            end = np.uint64(indptr[row + one])
            for start in range(np.uint64(0), stride, step):
                c: Any = min(start, stride - step)  # the last tile overlaps the one before
                entry = begin
                even = zero
                odd = zero
                while entry + one < end:
                    left = indices[entry] * stride + c
                    right = indices[entry + one] * stride + c
                    even = even + data[entry] * lanes.load(v, left, zero)
                    odd = odd + data[entry + one] * lanes.load(v, right, zero)
                    entry += one + one
                if entry < end:
                    even = even + data[entry] * lanes.load(v, indices[entry] * stride + c, zero)
                own = row * stride + c
                total = alpha * (even + odd)
                if not plain:
                    total = total + beta * lanes.load(previous, own, zero)
                    total = total + gamma * lanes.load(earlier, own, zero)
                lanes.store(out, own, total)


@kernel()
def sliced_steps(
    tasks: Host,
    x: Host,
    rows: Host,
    j: int,
    weights: Host,
    indptr: Host,
    indices: Host,
    data: Host,
    spans: Host,
    places: Host,
    values: Host,
    height: tuple[int, ...],
    depth: tuple[int, ...],
    units: tuple[complex, ...],
) -> None:
    """For a `SlicedMatrix`, whose shape is the lengths of two tuples. Tasks hold whole slices.

    `units` is (1, i) for complex vectors, and (1,) for real ones.
    """
    zero = lanes.zeros(x, height)
    like = lanes.zeros(values, height)
    count = np.uint64(len(height))
    one = np.uint64(1)
    size = np.uint64(len(height) * len(depth))
    for task in range(len(tasks)):
        s = tasks[task, 0]
        k = j + tasks[task, 0]
        last = np.uint64(tasks[task, 2])
        out = rows[k]
        previous = rows[max(k - 1, 0)]
        earlier = rows[max(k - 2, 0)]
        v = previous if s else x
        alpha = weights[s, 0]
        beta = weights[s, 1]
        gamma = weights[s, 2]
        for piece in range(np.uint64(tasks[task, 1]) // count, (last + count - one) // count):
            top = piece * count
            begin = spans[piece, 0]
            end = spans[piece, 1]
            if begin == end:  # it has stayed in CSR
                for row in range(top, min(top + count, last)):
                    own = np.float32(0) * alpha
                    for entry in range(indptr[row], indptr[row + one]):
                        own += data[entry] * v[indices[entry]]
                    own *= alpha
                    own += beta * previous[row] if beta != 0 else beta
                    out[row] = own + (gamma * earlier[row] if gamma != 0 else gamma)
                continue
            if len(depth) == 1:
                total = zero
                for piece in range(begin, end):
                    diagonal = lanes.load(values, places[piece, 1] * size, like)
                    total = total + diagonal * lanes.load(v, places[piece, 0], zero)
                total = alpha * total
            else:  # the two parts of v are summed apart, which needs no shuffles
                real = imaginary = like
                for piece in range(begin, end):
                    first = places[piece, 1] * size
                    column = lanes.load_register(values, first, like)
                    factor = v[places[piece, 0]]
                    own_real = factor.real * column
                    own_imaginary = factor.imag * column
                    for i in range(one, np.uint64(len(depth))):
                        column = lanes.load_register(values, first + i * count, like)
                        factor = v[places[piece, 0] + i]
                        own_real = own_real + factor.real * column
                        own_imaginary = own_imaginary + factor.imag * column
                    real = real + own_real  # so a piece need not wait for the one before
                    imaginary = imaginary + own_imaginary
                total = real * lanes.repeat(alpha, zero)
                if len(units) == 2:
                    total = total + imaginary * lanes.repeat(alpha * units[-1], zero)
            if beta != 0:
                total = total + beta * lanes.load(previous, top, zero)
            if gamma != 0:
                total = total + gamma * lanes.load(earlier, top, zero)
            lanes.store(out, top, total)


@kernel()
def bandwidth(indptr: Host, indices: Host, most: int) -> int:
    """The largest distance of an entry from the diagonal, modulo N; or N if that exceeds `most`."""
    n = len(indptr) - 1
    widest = 0
    for row in range(n):
        for entry in range(indptr[row], indptr[row + 1]):
            distance = abs(int(np.int64(indices[entry])) - row)
            if widest < distance < n - widest:
                widest = min(distance, n - distance)
        if widest > most:
            return n
    return widest
