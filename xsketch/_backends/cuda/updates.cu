// Linear combinations of the m rows of a basis, each of which is read once.

// An output's parts have the type OUTPUT, which may be wider than the rows'.
#if IS_COMPLEX
struct alignas(2 * sizeof(OUTPUT)) output { OUTPUT re, im; };

DEVICE output plus(output a, scalar b) { return {a.re + b.re, a.im + b.im}; }
#else
typedef OUTPUT output;

DEVICE output plus(output a, scalar b) { return a + b; }
#endif

// target = scale (target - weights @ rows).
KERNEL eliminate(int64 n, const scalar* rows, int m, int64 stride, const scalar* weights,
                 const scalar* scale, scalar* target) {
    scalar factor = *scale;
    BATCHES_IN_GRID(i, n) {
        scalar own[BATCH], sums[BATCH] = {};
        load_batch(own, target + i, n - i);
        for (int r = 0; r < m; r++) {
            scalar batch[BATCH];
            load_batch(batch, rows + r * stride + i, n - i);
            EACH(u) sums[u] = sums[u] + weights[r] * batch[u];
        }
        EACH(u) if (i + u * THREADS < n) target[i + u * THREADS] = factor * (own[u] - sums[u]);
    }
}

// The first `replaced` rows of weights @ rows overwrite `heads`, and the next `added` are added to
// `outputs`. The heads may be rows themselves, so a block first copies its columns; m <= PANEL.
// A thread makes BATCH of those sums for one column.
KERNEL combine(int64 n, const scalar* rows, int m, int64 stride, const scalar* weights,
               scalar* heads, int replaced, output* outputs, int added, int64 output_stride) {
    __shared__ scalar panel[PANEL];
    int shift = panel_shift(m, 0), columns = 1 << shift, count = replaced + added;
    for (int64 first = (int64)blockIdx.x * columns; first < n;
         first += (int64)gridDim.x * columns) {
        int length = least(columns, n - first);
        fill_panel(panel, columns, shift, rows + first, m, stride, length);
        __syncthreads();
        IN_BLOCK(i, (count + BATCH - 1) / BATCH << shift) {
            int top = (i >> shift) * BATCH, c = i & (columns - 1);
            if (c >= length) continue;
            scalar sums[BATCH] = {};
            for (int r = 0; r < m; r++) {
                scalar entry = panel[r * columns + c];
                EACH(u) sums[u] = sums[u] + weights[least(top + u, count - 1) * m + r] * entry;
            }
            EACH(u) {
                int row = top + u;
                if (row < replaced) {
                    heads[row * stride + first + c] = sums[u];
                } else if (row < count) {
                    output* place = outputs + (row - replaced) * output_stride + first + c;
                    *place = plus(*place, sums[u]);
                }
            }
        }
        __syncthreads();
    }
}
