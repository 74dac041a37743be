// Sums along rows. Each block leaves a partial sum, and the caller adds those in a fixed order.
// They lie along the last axis: CuPy would sum along another in a single block.

// The sum of `own` over `count` threads that are `step` apart, for the first of them. This thread
// has that `place` among them, or a higher one if it is idle.
DEVICE scalar team_sum(scalar own, int place, int count, int step) {
    __shared__ scalar sums[THREADS];
    sums[threadIdx.x] = own;
    for (int gap = THREADS / 2; gap; gap /= 2) {
        if (gap >= count) continue;
        __syncthreads();
        if (place < gap && place + gap < count)
            sums[threadIdx.x] = own = own + sums[threadIdx.x + gap * step];
    }
    __syncthreads();
    return own;
}

// partial[i][j][slice] = conj(rows[i]) . others[j] over that slice's columns. A block takes one
// slice and one TILE x TILE tile. That is cut into patches of BATCH x BATCH sums, which stay in
// registers, and the threads of a patch share its columns. If `is_gram`, the two are the same rows,
// and only upper tiles and patches are computed.
KERNEL inner(int64 n, const scalar* rows, int m, int64 stride, const scalar* others, int k,
             int64 other_stride, int is_gram, int slices, scalar* partial) {
    __shared__ scalar panel[PANEL];
    int slice = blockIdx.x % slices, tile = blockIdx.x / slices, tiles = (k + TILE - 1) / TILE;
    int top = tile / tiles * TILE, left = tile % tiles * TILE;
    if (is_gram && left < top) return;
    bool is_diagonal = is_gram && left == top;
    int height = least(TILE, m - top), width = least(TILE, k - left);
    int down = (height + BATCH - 1) / BATCH, across = (width + BATCH - 1) / BATCH;
    int team = THREADS / (is_diagonal ? down * (down + 1) / 2 : down * across);

    // This thread's patch has the rows from i on, and the others from j on.
    int place = threadIdx.x % team, i = 0, j = threadIdx.x / team;
    while (i < down && j >= across) {
        i++;
        j += (is_diagonal ? i : 0) - across;
    }
    bool is_idle = i == down;
    i *= BATCH;
    j *= BATCH;

    // An odd pitch puts a column's entries in different banks.
    int second = is_diagonal ? 0 : height, shift = panel_shift(second + width, 1);
    int columns = 1 << shift, pitch = columns + 1;
    scalar sums[BATCH][BATCH] = {};
    for (int64 first = (int64)slice * columns; first < n; first += (int64)slices * columns) {
        int length = least(columns, n - first);
        fill_panel(panel, pitch, shift, rows + top * stride + first, second, stride, length);
        fill_panel(panel + second * pitch, pitch, shift, others + left * other_stride + first,
                   width, other_stride, length);
        __syncthreads();
        for (int c = place; c < length && !is_idle; c += team) {
            scalar x[BATCH], y[BATCH];
            EACH(u) x[u] = conjugate(panel[(int)least(i + u, height - 1) * pitch + c]);
            EACH(v) y[v] = panel[(second + (int)least(j + v, width - 1)) * pitch + c];
            EACH(u) EACH(v) sums[u][v] = sums[u][v] + x[u] * y[v];
        }
        __syncthreads();
    }
    EACH(u) EACH(v) {
        scalar sum = team_sum(sums[u][v], is_idle ? team : place, team, 1);
        if (place || is_idle || i + u >= height || j + v >= width) continue;
        int64 row = top + i + u, column = left + j + v;
        partial[(row * k + column) * slices + slice] = sum;
        if (is_gram && left + j > top + i)
            partial[(column * k + row) * slices + slice] = conjugate(sum);
    }
}

// Each row is a block of `lines` x `width` entries. partial[r][column][slice] is the sum of the
// squares in that column, over the slice's lines. A block takes up to THREADS columns of one row.
KERNEL squares(int64 lines, int64 width, const scalar* rows, int64 stride, int slices,
               real* partial) {
    int span = least(width, THREADS), team = THREADS / span, place = threadIdx.x / span;
    int64 spans = (width + span - 1) / span, slice = blockIdx.x % slices, task = blockIdx.x / slices;
    int64 r = task / spans, column = task % spans * span + threadIdx.x % span;
    bool is_idle = place >= team || column >= width;
    real sum = 0;
    for (int64 line = slice * BATCH * team + place; line < lines && !is_idle;
         line += (int64)slices * BATCH * team) {
        scalar batch[BATCH];
        load_batch(batch, rows + r * stride + line * width + column, (lines - line) * width,
                   team * width);
        EACH(u) sum += square(batch[u]);
    }
    sum = real_part(team_sum(as_scalar(sum), is_idle ? team : place, team, span));
    if (!place && !is_idle) partial[(r * width + column) * slices + slice] = sum;
}
