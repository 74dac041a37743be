// CUDA's execution model on the host: a POSIX thread for each thread of a few blocks at a time.

#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#define __global__
#define __device__
#define __launch_bounds__(threads, blocks)

namespace host {
const unsigned BLOCKS_AT_ONCE = 3, MOST_THREADS = 256, MOST_ARRAYS = 8;
struct Index { unsigned x; };
struct Block { pthread_barrier_t barrier; void* shared[MOST_ARRAYS]; };
}

static thread_local host::Index threadIdx, blockIdx, blockDim, gridDim;

static inline float sqrt_of(float x) { return __builtin_sqrtf(x); }
static inline double sqrt_of(double x) { return __builtin_sqrt(x); }
template <class T> static T fabs_of(T x) { return x < 0 ? -x : x; }
#define sqrt sqrt_of
#define fabs fabs_of

template <class T> static void atomicAdd(T* place, T value) {
    T old, sum;
    __atomic_load(place, &old, __ATOMIC_RELAXED);
    do sum = old + value;
    while (!__atomic_compare_exchange(place, &old, &sum, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
}

namespace host {
static thread_local Block* block;

// A block's array of this number. Its first user makes it, full of NaN.
static void* shared(int number, size_t bytes) {
    void* known = __atomic_load_n(block->shared + number, __ATOMIC_ACQUIRE);
    if (known) return known;
    void* made = memset(malloc(bytes), 0xFF, bytes);
    if (__atomic_compare_exchange_n(
            block->shared + number, &known, made, false, __ATOMIC_ACQ_REL, __ATOMIC_ACQUIRE))
        return made;
    free(made);
    return known;
}

struct Thread {
    void (*body)(void**);
    void** arguments;
    Block* block;
    unsigned thread, number, threads, blocks;
    pthread_t handle;
};

static void* run(void* pointer) {
    Thread& own = *(Thread*)pointer;
    threadIdx = {own.thread}, blockIdx = {own.number}, block = own.block;
    blockDim = {own.threads}, gridDim = {own.blocks};
    own.body(own.arguments);
    return nullptr;
}

static void launch(void (*body)(void**), unsigned blocks, unsigned threads, void** arguments) {
    for (unsigned first = 0; first < blocks; first += BLOCKS_AT_ONCE) {
        unsigned count = blocks - first < BLOCKS_AT_ONCE ? blocks - first : BLOCKS_AT_ONCE;
        Block wave[BLOCKS_AT_ONCE] = {};
        Thread team[BLOCKS_AT_ONCE * MOST_THREADS];
        for (unsigned b = 0; b < count; b++) pthread_barrier_init(&wave[b].barrier, 0, threads);
        for (unsigned i = 0; i < count * threads; i++) {
            unsigned b = i / threads;
            team[i] = {body, arguments, wave + b, i % threads, first + b, threads, blocks, {}};
            if (threads == 1) run(team + i);
            else if (pthread_create(&team[i].handle, 0, run, team + i)) abort();
        }
        for (unsigned i = 0; threads > 1 && i < count * threads; i++)
            pthread_join(team[i].handle, 0);
        for (unsigned b = 0; b < count; b++) {
            pthread_barrier_destroy(&wave[b].barrier);
            for (void* array : wave[b].shared) free(array);
        }
    }
}

// Each parameter as NumPy's dtype.str, then "r" for a pointer to constants or "w" for another.
template <class T> struct Type {
    static const char kind = __is_class(T) ? 'c' : 'f', access = ' ';
    static const int size = sizeof(T);
};
template <> struct Type<int> { static const char kind = 'i', access = ' ', size = 4; };
template <> struct Type<long long> { static const char kind = 'i', access = ' ', size = 8; };
template <class T> struct Type<T*> : Type<T> { static const char access = 'w'; };
template <class T> struct Type<const T*> : Type<T> { static const char access = 'r'; };

template <class... P> static int describe(void (*)(P...), int* table) {
    ((*table++ = Type<P>::kind, *table++ = Type<P>::size, *table++ = Type<P>::access), ...);
    return sizeof...(P);
}

template <class... P, class... Known> static void call(
    void (*kernel)(P...), void** arguments, Known... known) {
    if constexpr (sizeof...(Known) == sizeof...(P)) kernel(*(P*)known...);
    else call(kernel, arguments + 1, known..., *arguments);
}
}

static inline void __syncthreads() {
    if (blockDim.x > 1) pthread_barrier_wait(&host::block->barrier);
}

#define EXPORT(kernel) \
    extern "C" int describe_##kernel(int* table) { return host::describe(kernel, table); } \
    extern "C" void launch_##kernel(unsigned blocks, unsigned threads, void** arguments) { \
        host::launch([](void** a) { host::call(kernel, a); }, blocks, threads, arguments); \
    }
