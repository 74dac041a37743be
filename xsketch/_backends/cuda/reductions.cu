// Sums along rows. Each kernel leaves partial sums, which the caller adds in a fixed order.

#define TILE 32

// partial[slice] = conj(rows) @ others.T over that slice's columns. A block takes one slice and one
// TILE x TILE tile. If `is_gram`, the two are the same rows, and only upper tiles are computed.
KERNEL inner(int64 n, const scalar* rows, int m, int64 stride, const scalar* others, int k,
             int64 other_stride, int is_gram, int slices, scalar* partial) {
    __shared__ scalar panel[PANEL];
    __shared__ scalar sums[TILE * TILE];
    int slice = blockIdx.x % slices, tile = blockIdx.x / slices, across = (k + TILE - 1) / TILE;
    int top = tile / across * TILE, left = tile % across * TILE;
    if (is_gram && left < top) return;
    int height = least(TILE, m - top), width = least(TILE, k - left), pairs = height * width;
    int second = is_gram && left == top ? 0 : height, count = second + width;
    // An odd pitch puts a column's entries in different banks.
    int columns = panel_columns(count, 1), pitch = columns + 1;
    // Where pairs are few, several threads share the columns of each.
    int groups = most(blockDim.x / pairs, 1);
    IN_BLOCK(slot, pairs * groups) sums[slot] = scalar();
    for (int64 first = (int64)slice * columns; first < n; first += (int64)slices * columns) {
        int length = least(columns, n - first);
        IN_BLOCK(i, count * length) {
            int r = i / length, c = i % length;
            panel[r * pitch + c] = r < second
                ? rows[(top + r) * stride + first + c]
                : others[(left + r - second) * other_stride + first + c];
        }
        __syncthreads();
        IN_BLOCK(slot, pairs * groups) {
            int pair = slot % pairs;
            const scalar* u = panel + pair / width * pitch;
            const scalar* v = panel + (second + pair % width) * pitch;
            scalar sum = scalar();
            for (int c = slot / pairs; c < length; c += groups) sum = sum + conjugate(u[c]) * v[c];
            sums[slot] = sums[slot] + sum;
        }
        __syncthreads();
    }
    __syncthreads();
    partial += (int64)slice * m * k;
    IN_BLOCK(pair, pairs) {
        int64 i = top + pair / width, j = left + pair % width;
        scalar sum = scalar();
        for (int group = 0; group < groups; group++) sum = sum + sums[group * pairs + pair];
        partial[i * k + j] = sum;
        if (is_gram && left > top) partial[j * k + i] = conjugate(sum);
    }
}

// partial[r][lane] = the sum of |rows[r][i]|^2 over i = lane (mod lanes).
KERNEL squares(int64 n, const scalar* rows, int64 m, int64 stride, int64 lanes, real* partial) {
    IN_GRID(slot, m * lanes) {
        const scalar* row = rows + slot / lanes * stride;
        real sum = 0;
        for (int64 i = slot % lanes; i < n; i += lanes) sum += square(row[i]);
        partial[slot] = sum;
    }
}
