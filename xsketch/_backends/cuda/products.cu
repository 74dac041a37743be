// out = alpha A x + beta back1 + gamma back2. A CSR matrix has the types INDEX and ENTRY.

#define RECURRENCE_PARAMETERS \
    const scalar* x, scalar* out, const scalar* back1, const scalar* back2, \
    scalar alpha, scalar beta, scalar gamma
#define FINISH(i, image) out[i] = finish(image, back1 + i, back2 + i, alpha, beta, gamma)

// A row whose weight is zero is not read: it may hold anything.
DEVICE scalar finish(scalar image, const scalar* back1, const scalar* back2,
                     scalar alpha, scalar beta, scalar gamma) {
    scalar sum = alpha * image;
    if (!is_zero(beta)) sum = sum + beta * *back1;
    if (!is_zero(gamma)) sum = sum + gamma * *back2;
    return sum;
}

// For A = I, when a library or the user has made the product.
KERNEL recurrence(int64 n, RECURRENCE_PARAMETERS) {
    IN_GRID(i, n) FINISH(i, x[i]);
}

// A block takes one row for each thread. All threads stream these rows' entries in storage order,
// and then each adds up the terms of its own row.
KERNEL csr_vector(int64 n, const INDEX* starts, const INDEX* indices, const ENTRY* values,
                  RECURRENCE_PARAMETERS) {
    __shared__ scalar terms[PANEL];
    for (int64 first = (int64)blockIdx.x * blockDim.x; first < n;
         first += (int64)gridDim.x * blockDim.x) {
        int64 row = first + threadIdx.x, end = starts[least(first + blockDim.x, n)];
        int64 lo = starts[least(row, n)], hi = starts[least(row + 1, n)];
        scalar sum = scalar();
        for (int64 tile = starts[first]; tile < end; tile += PANEL) {
            int count = least(PANEL, end - tile);
            IN_BLOCK(k, count) terms[k] = values[tile + k] * x[indices[tile + k]];
            __syncthreads();
            for (int64 k = most(lo, tile); k < least(hi, tile + count); k++)
                sum = sum + terms[k - tile];
            __syncthreads();
        }
        if (row < n) FINISH(row, sum);
    }
}

// The vectors are n x width blocks, stored row after row. Neighbouring threads share a row of A.
KERNEL csr_block(int64 n, int64 width, const INDEX* starts, const INDEX* indices,
                 const ENTRY* values, RECURRENCE_PARAMETERS) {
    IN_GRID(i, n * width) {
        int64 row = i / width, column = i - row * width, end = starts[row + 1];
        scalar sum = scalar();
        for (int64 k = starts[row]; k < end; k++)
            sum = sum + values[k] * x[indices[k] * width + column];
        FINISH(i, sum);
    }
}
