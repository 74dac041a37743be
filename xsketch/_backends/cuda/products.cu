// out = alpha A x + beta back1 + gamma back2. A CSR matrix has the types INDEX and ENTRY.
//
// A row whose weight is zero is not read: it may hold anything.

#define RECURRENCE_PARAMETERS \
    const scalar* x, scalar* out, const scalar* back1, const scalar* back2, \
    scalar alpha, scalar beta, scalar gamma

DEVICE scalar load_if(bool is_wanted, const scalar* place) { return is_wanted ? *place : scalar(); }

// For A = I, when a library or the user has made the product.
KERNEL recurrence(int64 n, RECURRENCE_PARAMETERS) {
    BATCHES_IN_GRID(i, n) {
        scalar image[BATCH], last[BATCH], earlier[BATCH];
        load_batch(image, x + i, n - i);
        load_batch(last, back1 + i, is_zero(beta) ? 0 : n - i);
        load_batch(earlier, back2 + i, is_zero(gamma) ? 0 : n - i);
        EACH(u) if (i + u * THREADS < n)
            out[i + u * THREADS] = alpha * image[u] + beta * last[u] + gamma * earlier[u];
    }
}

// A batch of terms values[k] x[indices[k] width], for k = 0, step, ... below `count`.
DEVICE void load_terms(scalar* terms, const INDEX* indices, const ENTRY* values, int count,
                       int step, const scalar* x, int64 width) {
    INDEX places[BATCH];
    ENTRY entries[BATCH];
    load_batch(places, indices, count, step);
    load_batch(entries, values, count, step);
    EACH(u) terms[u] = load_if(u * step < count, x + places[u] * width);
    EACH(u) terms[u] = entries[u] * terms[u];
}

// A block takes one row for each thread. All threads stream these rows' entries in storage order,
// and then each adds up the terms of its own row.
KERNEL csr_vector(int64 n, const INDEX* starts, const INDEX* indices, const ENTRY* values,
                  RECURRENCE_PARAMETERS) {
    __shared__ scalar terms[PANEL];
    for (int64 first = (int64)blockIdx.x * THREADS; first < n; first += (int64)gridDim.x * THREADS) {
        int64 row = first + threadIdx.x, end = starts[least(first + THREADS, n)];
        int64 lo = starts[least(row, n)], hi = starts[least(row + 1, n)];
        scalar last = load_if(row < n && !is_zero(beta), back1 + row);
        scalar earlier = load_if(row < n && !is_zero(gamma), back2 + row);
        scalar sum = scalar();
        for (int64 tile = starts[first]; tile < end; tile += PANEL) {
            int count = least(PANEL, end - tile);
            BATCHES_IN_BLOCK(k, count) {
                scalar batch[BATCH];
                load_terms(batch, indices + tile + k, values + tile + k, count - k, THREADS, x, 1);
                EACH(u) if (k + u * THREADS < count) terms[k + u * THREADS] = batch[u];
            }
            __syncthreads();  // the terms are complete
            for (int64 k = most(lo, tile); k < least(hi, tile + count); k++)
                sum = sum + terms[k - tile];
            __syncthreads();
        }
        if (row < n) out[row] = alpha * sum + beta * last + gamma * earlier;
    }
}

// The vectors are n x width blocks, stored row after row. Neighbouring threads share a row of A.
KERNEL csr_block(int64 n, int64 width, const INDEX* starts, const INDEX* indices,
                 const ENTRY* values, RECURRENCE_PARAMETERS) {
    IN_GRID(i, n * width) {
        int64 row = i / width, column = i - row * width, end = starts[row + 1];
        scalar last = load_if(!is_zero(beta), back1 + i);
        scalar earlier = load_if(!is_zero(gamma), back2 + i);
        scalar sum = scalar();
        for (int64 k = starts[row]; k < end; k += BATCH) {
            scalar batch[BATCH];
            load_terms(batch, indices + k, values + k, least(end - k, BATCH), 1, x + column, width);
            EACH(u) sum = sum + batch[u];
        }
        out[i] = alpha * sum + beta * last + gamma * earlier;
    }
}
