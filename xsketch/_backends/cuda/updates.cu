// Linear combinations of the m rows of a basis, each of which is read once.

// target = scale (target - weights @ rows).
KERNEL eliminate(int64 n, const scalar* rows, int m, int64 stride, const scalar* weights,
                 const scalar* scale, scalar* target) {
    IN_GRID(i, n) {
        scalar sum = scalar();
        for (int r = 0; r < m; r++) sum = sum + weights[r] * rows[r * stride + i];
        target[i] = *scale * (target[i] - sum);
    }
}

// The first `replaced` rows of weights @ rows overwrite `heads`, and the next `added` are added to
// `outputs`. The heads may be rows themselves, so a block first copies its columns; m <= PANEL.
KERNEL combine(int64 n, const scalar* rows, int m, int64 stride, const scalar* weights,
               scalar* heads, int replaced, scalar* outputs, int added, int64 output_stride) {
    __shared__ scalar panel[PANEL];
    int columns = least(panel_columns(m, 0), THREADS);
    for (int64 first = (int64)blockIdx.x * columns; first < n;
         first += (int64)gridDim.x * columns) {
        int length = least(columns, n - first);
        IN_BLOCK(i, m * length) panel[i] = rows[i / length * stride + first + i % length];
        __syncthreads();
        IN_BLOCK(i, (replaced + added) * length) {
            int row = i / length, c = i % length;
            const scalar* own = weights + (int64)row * m;
            scalar sum = scalar();
            for (int r = 0; r < m; r++) sum = sum + own[r] * panel[r * length + c];
            if (row < replaced) {
                heads[row * stride + first + c] = sum;
            } else {
                scalar* place = outputs + (row - replaced) * output_stride + first + c;
                *place = *place + sum;
            }
        }
        __syncthreads();
    }
}
