// The short arithmetic of one step, in a single block; `coefficients.py` has the Array API forms.

// 1 / a, without overflow on the way; or 1 for a = 0.
DEVICE scalar reciprocal(scalar a) {
    real size = fabs(real_part(a)) + fabs(imaginary_part(a));
    if (size == 0) return as_scalar(1);
    scalar unit = (1 / size) * a;
    return (1 / size / square(unit)) * conjugate(unit);
}

// The sum of all threads' values, for each of them.
DEVICE scalar block_sum(scalar own) {
    __shared__ scalar sums[THREADS];
    sums[threadIdx.x] = own;
    for (unsigned gap = THREADS / 2; gap; gap /= 2) {
        __syncthreads();
        if (threadIdx.x < gap) sums[threadIdx.x] = sums[threadIdx.x] + sums[threadIdx.x + gap];
    }
    __syncthreads();
    scalar sum = sums[0];
    __syncthreads();
    return sum;
}

// After the weights come the norm and its reciprocal.
DEVICE void end_column(scalar* end, real norm_square) {
    if (threadIdx.x) return;
    real norm = norm_square == 0 ? 1 : sqrt(norm_square);
    end[0] = as_scalar(norm);
    end[1] = as_scalar(1 / norm);
}

// `products` is (m + 1) x 2, `old` is known x known, and `gram` m x m. `scratch` holds m entries.
KERNEL arnoldi_column(int m, const scalar* products, const scalar* old, int known, real eps,
                      scalar* gram, scalar* scratch, scalar* column) {
    int last = m - 1, skip = known - last;
    for (int64 i = threadIdx.x; i < (int64)m * m; i += THREADS) {
        int64 a = i / m, b = i % m;
        gram[i] = b == last ? products[2 * a]
            : a == last ? conjugate(products[2 * b]) : old[(skip + a) * known + skip + b];
    }
    __syncthreads();
    IN_BLOCK(a, m) scratch[a] = products[2 * a + 1] * reciprocal(gram[(int64)a * m + a]);
    __syncthreads();
    scalar explained = scalar();
    IN_BLOCK(a, m) {
        scalar overlap = products[2 * a + 1], sum = scalar();
        for (int64 b = 0; b < m; b++) sum = sum + conjugate(gram[b * m + a]) * scratch[b];
        column[a] = scratch[a] + (overlap - sum) * reciprocal(gram[(int64)a * m + a]);
        explained = explained + conjugate(overlap) * column[a];
    }
    real whole = real_part(products[2 * m + 1]), rest = whole - real_part(block_sum(explained));
    end_column(column + m, rest > eps * whole ? rest : eps * whole);
}

// weights = rows @ v, for m rows of this size.
DEVICE void multiply(const scalar* rows, int m, int size, const scalar* v, scalar* weights) {
    __syncthreads();
    IN_BLOCK(r, m) {
        scalar sum = scalar();
        for (int i = 0; i < size; i++) sum = sum + rows[(int64)r * size + i] * v[i];
        weights[r] = sum;
    }
    __syncthreads();
}

// v -= weights @ rows. A thread changes the entries that IN_BLOCK gives it.
DEVICE void subtract(const scalar* rows, int m, int size, const scalar* weights, scalar* v) {
    IN_BLOCK(i, size) {
        scalar sum = scalar();
        for (int64 r = 0; r < m; r++) sum = sum + weights[r] * rows[r * size + i];
        v[i] = v[i] - sum;
    }
}

// `scratch` holds j entries.
KERNEL add_dual(int j, int size, const scalar* sketches, scalar* duals, const scalar* test,
                int mends_earlier, scalar* scratch) {
    const scalar* newest = sketches + (int64)j * size;
    scalar* dual = duals + (int64)j * size;
    IN_BLOCK(i, size) dual[i] = conjugate(test[i]);
    multiply(sketches, j, size, dual, scratch);
    subtract(duals, j, size, scratch, dual);
    scalar pivot = scalar();
    IN_BLOCK(i, size) pivot = pivot + dual[i] * newest[i];
    scalar scale = reciprocal(block_sum(pivot));
    IN_BLOCK(i, size) dual[i] = scale * dual[i];
    if (!mends_earlier) return;
    multiply(duals, j, size, newest, scratch);
    for (int64 r = 0; r < j; r++) subtract(dual, 1, size, scratch + r, duals + r * size);
}

// `scratch` holds size + m entries.
KERNEL sketched_column(int m, int size, const scalar* sketches, const scalar* duals,
                       const scalar* image, scalar* scratch, scalar* column) {
    scalar *remainder = scratch, *correction = scratch + size;
    IN_BLOCK(i, size) remainder[i] = image[i];
    multiply(duals, m, size, remainder, column);
    subtract(sketches, m, size, column, remainder);
    multiply(duals, m, size, remainder, correction);
    subtract(sketches, m, size, correction, remainder);
    IN_BLOCK(r, m) column[r] = column[r] + correction[r];
    real sum = 0;
    IN_BLOCK(i, size) sum += square(remainder[i]);
    end_column(column + m, real_part(block_sum(as_scalar(sum))));
}
