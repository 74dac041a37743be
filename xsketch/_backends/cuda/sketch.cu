// The sparse sign sketch, from the hash of `signs.py`. It has `size` rows, and is never stored.

#define NONZEROS 8
#define PATTERN_PARAMETERS int size, int64 seed, int nonzeros, int64 offset, real magnitude

DEVICE unsigned mix(unsigned x) {
    x = (x ^ (x >> 16)) * 0x21F0AAADu;
    x = (x ^ (x >> 15)) * 0x735A2D97u;
    return x ^ (x >> 15);
}

// codes[i] = 2 row + (1 if negative). The loops have fixed lengths, so codes stay in registers.
DEVICE void draw(int64 column, int size, int64 seed, int nonzeros, int* codes) {
    unsigned key = mix(mix((unsigned)column ^ (unsigned)seed) ^ (unsigned)(column >> 32));
    key ^= (unsigned)(seed >> 32);
#pragma unroll
    for (int i = 0; i < NONZEROS; i++) {
        int top = size - nonzeros + (i < nonzeros ? i : 0);
        unsigned bits = mix(key + (unsigned)top * 0x9E3779B9u);
        int row = ((int64)(bits >> 1) * (top + 1)) >> 31;
        bool is_repeat = false;
#pragma unroll
        for (int earlier = 0; earlier < i; earlier++) is_repeat |= row == codes[earlier] >> 1;
        codes[i] = 2 * (is_repeat ? top : row) + (bits & 1);
    }
}

// The values and row numbers, column after column.
KERNEL sign_entries(int64 n, PATTERN_PARAMETERS, scalar* values, int* places) {
    IN_GRID(column, n) {
        int codes[NONZEROS];
        draw(offset + column, size, seed, nonzeros, codes);
#pragma unroll
        for (int i = 0; i < NONZEROS; i++) {
            if (i >= nonzeros) break;
            values[column * nonzeros + i] = as_scalar(codes[i] & 1 ? -magnitude : magnitude);
            places[column * nonzeros + i] = codes[i] >> 1;
        }
    }
}

DEVICE void add_atomically(scalar* bin, scalar value) {
    atomicAdd((real*)bin, real_part(value));
    if (IS_COMPLEX) atomicAdd((real*)bin + 1, imaginary_part(value));
}

// partial[slice][r] = S rows[r] over that slice's columns. A block takes one slice, two rows, and
// PANEL / 2 rows of S.
KERNEL sketch(int64 n, const scalar* rows, int m, int64 stride, PATTERN_PARAMETERS, int slices,
              scalar* partial) {
    __shared__ scalar bins[PANEL];
    const int half = PANEL / 2, pairs = (m + 1) / 2;
    int slice = blockIdx.x % slices, task = blockIdx.x / slices;
    int r = task % pairs * 2, low = task / pairs * half, count = least(half, size - low);
    bool is_pair = r + 1 < m;
    IN_BLOCK(i, count) bins[i] = bins[half + i] = scalar();
    __syncthreads();
    for (int64 column = (int64)slice * THREADS + threadIdx.x; column < n;
         column += (int64)slices * THREADS) {
        int codes[NONZEROS];
        draw(offset + column, size, seed, nonzeros, codes);
        scalar u = rows[r * stride + column], v = rows[(r + is_pair) * stride + column];
#pragma unroll
        for (int i = 0; i < NONZEROS; i++) {
            int bin = (codes[i] >> 1) - low;
            if (i >= nonzeros || bin < 0 || bin >= count) continue;
            real value = codes[i] & 1 ? -magnitude : magnitude;
            add_atomically(bins + bin, value * u);
            if (is_pair) add_atomically(bins + half + bin, value * v);
        }
    }
    __syncthreads();
    partial += ((int64)slice * m + r) * size + low;
    IN_BLOCK(i, count) {
        partial[i] = bins[i];
        if (is_pair) partial[size + i] = bins[half + i];
    }
}
