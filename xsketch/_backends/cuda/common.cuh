// What every kernel shares. `sources.py` defines the types and sizes in capitals before this text.
//
// A block has THREADS threads, a power of two, and a grid any number of blocks. No header is
// needed, and no warp-level instruction, so the same source also runs on the host, in tests.

typedef REAL real;
typedef long long int64;

#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 2)
#define DEVICE static __device__ inline

// 0 <= i < n, shared among the threads of a block, or of the grid. Neighbours get neighbours.
#define IN_BLOCK(i, n) for (int i = threadIdx.x; i < (n); i += THREADS)
#define IN_GRID(i, n) \
    for (int64 i = (int64)blockIdx.x * THREADS + threadIdx.x; i < (n); \
         i += (int64)gridDim.x * THREADS)

// One load at a time would leave memory waiting. So a thread takes a batch of items, THREADS apart
// from i on, and loads them all before it uses any.
#define EACH(u) _Pragma("unroll") for (int u = 0; u < BATCH; u++)
#define BATCHES_IN_BLOCK(i, n) for (int i = threadIdx.x; i < (n); i += BATCH * THREADS)
#define BATCHES_IN_GRID(i, n) \
    for (int64 i = (int64)blockIdx.x * (BATCH * THREADS) + threadIdx.x; i < (n); \
         i += (int64)gridDim.x * (BATCH * THREADS))

// The batch array[0], array[step], ...; with zeros from the place `count` on.
template <class T, class Size>
DEVICE void load_batch(T* batch, const T* array, Size count, Size step = THREADS) {
    EACH(u) batch[u] = u * step < count ? array[u * step] : T();
}

DEVICE int64 least(int64 a, int64 b) { return a < b ? a : b; }
DEVICE int64 most(int64 a, int64 b) { return a < b ? b : a; }

#if IS_COMPLEX
struct alignas(2 * sizeof(real)) scalar { real re, im; };

DEVICE scalar operator+(scalar a, scalar b) { return {a.re + b.re, a.im + b.im}; }
DEVICE scalar operator-(scalar a, scalar b) { return {a.re - b.re, a.im - b.im}; }
DEVICE scalar operator*(real a, scalar b) { return {a * b.re, a * b.im}; }
DEVICE scalar operator*(scalar a, scalar b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
DEVICE scalar as_scalar(real a) { return {a, 0}; }
DEVICE real real_part(scalar a) { return a.re; }
DEVICE real imaginary_part(scalar a) { return a.im; }
DEVICE scalar conjugate(scalar a) { return {a.re, -a.im}; }
#else
typedef real scalar;

DEVICE scalar as_scalar(real a) { return a; }
DEVICE real real_part(scalar a) { return a; }
DEVICE real imaginary_part(scalar) { return 0; }
DEVICE scalar conjugate(scalar a) { return a; }
#endif

DEVICE real square(scalar a) { return real_part(conjugate(a) * a); }
DEVICE bool is_zero(scalar a) { return real_part(a) == 0 && imaginary_part(a) == 0; }

// The entries of a panel of rows in shared memory.
#define PANEL (PANEL_BYTES / (int)sizeof(scalar))

// A panel with this many rows, each with this padding, has 2 ^ this columns.
DEVICE int panel_shift(int rows, int padding) {
    int shift = 0;
    while (rows * ((2 << shift) + padding) <= PANEL) shift++;
    return shift;
}

// Copies the first `length` of those columns of some rows into a panel, and zeros after them.
DEVICE void fill_panel(scalar* panel, int pitch, int shift, const scalar* rows, int count,
                       int64 stride, int length) {
    int mask = (1 << shift) - 1;
    BATCHES_IN_BLOCK(first, count << shift) {
        scalar batch[BATCH];
        EACH(u) {
            int r = (first + u * THREADS) >> shift, c = (first + u * THREADS) & mask;
            batch[u] = r < count && c < length ? rows[r * stride + c] : scalar();
        }
        EACH(u) {
            int r = (first + u * THREADS) >> shift, c = (first + u * THREADS) & mask;
            if (r < count) panel[r * pitch + c] = batch[u];
        }
    }
}
