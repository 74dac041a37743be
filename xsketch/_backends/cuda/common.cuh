// What every kernel shares. `sources.py` defines REAL, IS_COMPLEX and THREADS before this text.
//
// A block has any power of two of threads up to THREADS, and a grid any number of blocks. No header
// is needed, and no warp-level instruction, so the same source also runs on the host, in tests.

typedef REAL real;
typedef long long int64;

#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 2)
#define DEVICE static __device__ inline

// 0 <= i < n, shared among the threads of a block, or of the grid. Neighbours get neighbours.
#define IN_BLOCK(i, n) for (int i = threadIdx.x; i < (n); i += blockDim.x)
#define IN_GRID(i, n) \
    for (int64 i = (int64)blockIdx.x * blockDim.x + threadIdx.x; i < (n); \
         i += (int64)gridDim.x * blockDim.x)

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
#define PANEL (24576 / (int)sizeof(scalar))

// The columns of a panel with this many rows: whole memory transactions, where there is room.
DEVICE int panel_columns(int rows, int padding) {
    int columns = PANEL / rows - padding;
    return columns > 32 ? columns / 32 * 32 : columns > 8 ? columns / 8 * 8 : columns;
}
