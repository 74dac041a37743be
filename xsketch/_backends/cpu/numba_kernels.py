"""Compiled loops over the columns ``first:last`` of long vectors."""

import numpy as np

from ..._types import Host
from . import lanes
from .compiled import kernel

# Columns that stay in the level-2 cache while a block of rows is read several times.
_CHUNK = 1024


@kernel("reassoc")
def inner(first: int, last: int, rows: Host, others: Host, upper: bool, out: Host) -> None:
    """out[i, j] += conj(rows[i]) . others[j], in tiles of 4 x 2 that `out` is padded to."""
    m, n = rows.shape[0], others.shape[0]
    zero = np.zeros(1, rows.dtype)[0]
    chunk = _CHUNK if n > 2 else 32 * _CHUNK
    for lo in range(first, last, chunk):
        hi = min(lo + chunk, last)
        for i in range(0, m, 4):
            a0, a1 = rows[i, lo:hi], rows[min(i + 1, m - 1), lo:hi]
            a2, a3 = rows[min(i + 2, m - 1), lo:hi], rows[min(i + 3, m - 1), lo:hi]
            for j in range(i if upper else 0, n, 2):
                b0, b1 = others[j, lo:hi], others[min(j + 1, n - 1), lo:hi]
                s00 = s10 = s20 = s30 = s01 = s11 = s21 = s31 = zero
                for c in range(hi - lo):
                    x0, x1 = a0[c].conjugate(), a1[c].conjugate()
                    x2, x3 = a2[c].conjugate(), a3[c].conjugate()
                    y0, y1 = b0[c], b1[c]
                    s00, s10, s20, s30 = s00 + x0 * y0, s10 + x1 * y0, s20 + x2 * y0, s30 + x3 * y0
                    s01, s11, s21, s31 = s01 + x0 * y1, s11 + x1 * y1, s21 + x2 * y1, s31 + x3 * y1
                for offset, (left, right) in enumerate(
                    ((s00, s01), (s10, s11), (s20, s21), (s30, s31))
                ):
                    out[i + offset, j] += left
                    out[i + offset, j + 1] += right


@kernel("reassoc")
def squares(first: int, last: int, rows: Host, out: Host) -> None:
    """out[i] += |rows[i]|^2, for real rows."""
    for i in range(rows.shape[0]):
        row = rows[i, first:last]
        total = 0.0
        for c in range(last - first):
            total += np.float64(row[c]) * np.float64(row[c])
        out[i] += total


@kernel("reassoc")
def eliminate(
    first: int, last: int, rows: Host, target: Host, weights: Host, scale: complex
) -> None:
    """target = scale (target - weights @ rows); the weights are padded to groups of 4."""
    m = rows.shape[0]
    for lo in range(first, last, 32 * _CHUNK):
        hi = min(lo + 32 * _CHUNK, last)
        out = target[lo:hi]
        for i in range(0, m, 4):
            a0, a1 = rows[i, lo:hi], rows[min(i + 1, m - 1), lo:hi]
            a2, a3 = rows[min(i + 2, m - 1), lo:hi], rows[min(i + 3, m - 1), lo:hi]
            w0, w1, w2, w3 = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
            for c in range(hi - lo):
                out[c] -= w0 * a0[c] + w1 * a1[c] + w2 * a2[c] + w3 * a3[c]
        for c in range(hi - lo):
            out[c] *= scale


@kernel("reassoc")
def combine(
    first: int, last: int, rows: Host, replaced: int, outputs: Host, weights: Host, paired: bool
) -> None:  # fmt: skip
    """Of weights @ rows, the first `replaced` overwrite rows and the rest add to outputs.

    All arrays are real, and the weights are padded to tiles of 2 x 4. If `paired`, a column is a
    complex number's two parts, and each row of weights is followed by its imaginary part.
    """
    m, parts = rows.shape[0], 2 if paired else 1
    sums = np.empty((weights.shape[0], _CHUNK + 8), rows.dtype)
    for lo in range(parts * first, parts * last, _CHUNK):
        hi = min(lo + _CHUNK, parts * last)
        width = hi - lo
        sums[:] = 0
        for i in range(0, m, 4):
            a0, a1 = rows[i, lo:hi], rows[min(i + 1, m - 1), lo:hi]
            a2, a3 = rows[min(i + 2, m - 1), lo:hi], rows[min(i + 3, m - 1), lo:hi]
            for k in range(0, weights.shape[0], 2):
                u, v, left, right = weights[k], weights[k + 1], sums[k], sums[k + 1]
                u0, u1, u2, u3 = u[i], u[i + 1], u[i + 2], u[i + 3]
                v0, v1, v2, v3 = v[i], v[i + 1], v[i + 2], v[i + 3]
                for c in range(width):
                    x0, x1, x2, x3 = a0[c], a1[c], a2[c], a3[c]
                    left[c] += u0 * x0 + u1 * x1 + u2 * x2 + u3 * x3
                    right[c] += v0 * x0 + v1 * x1 + v2 * x2 + v3 * x3
        for k in range(replaced + outputs.shape[0]):
            source = sums[parts * k]
            if paired:
                imaginary = sums[2 * k + 1]
                for c in range(width // 2):
                    source[2 * c] -= imaginary[2 * c + 1]
                    source[2 * c + 1] += imaginary[2 * c]
            if k < replaced:
                target = rows[k, lo:hi]
                for c in range(width):
                    target[c] = source[c]
            else:
                target = outputs[k - replaced, lo:hi]
                for c in range(width):
                    target[c] += source[c]


@kernel()
def scatter(first: int, last: int, codes: Host, lefts: Host, rights: Host, out: Host) -> None:
    """out[i, code] += (lefts[i, c], rights[i, c]) for each of the 8 codes of column c.

    A code is 2 * (row of the sketch) + (1 if the entry is negative). All arrays are real.
    """
    for i in range(lefts.shape[0]):
        left, right = lefts[i, first:last], rights[min(i, rights.shape[0] - 1), first:last]
        bins, own = out[i], codes[first:last]
        for c in range(last - first):
            pair = lanes.pair(left[c], right[c])
            for k in range(8):
                place = 2 * own[c, k]
                lanes.store(bins, place, lanes.load(bins, place, pair) + pair)
