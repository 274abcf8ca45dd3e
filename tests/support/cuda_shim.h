// Lets a host compiler build the unchanged CUDA source, and runs its threads one at a time.
#pragma once
#include <math.h>

#include <algorithm>
#include <numeric>
#include <random>
#include <vector>

struct Dim {
    unsigned x;
};
static Dim blockIdx, threadIdx, blockDim, gridDim;

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
template <class T>
static T __ldg(const T* from) {
    return *from;
}
static float __saturatef(float a) { return fminf(fmaxf(a, 0.0f), 1.0f); }
static float rsqrtf(float a) { return 1.0f / sqrtf(a); }
static float __fdividef(float a, float b) { return a / b; }

// Built with -fsanitize=thread but not its library, every load and store calls the hooks in
// cuda_races.cpp, which need to know whose turn it is.
extern "C" void begin_thread(long long thread) __attribute__((weak));

// A seed of 0 keeps the threads in order. `only` >= 0 runs that one thread.
template <class Struct>
static void run_grid(void (*kernel)(Struct, long long), const void* record, long long count,
                     unsigned blocks, unsigned block, unsigned seed, long long only) {
    std::vector<long long> order(only >= 0 ? 1 : (size_t)blocks * block);
    std::iota(order.begin(), order.end(), std::max(only, 0LL));
    if (seed) std::shuffle(order.begin(), order.end(), std::mt19937(seed));
    gridDim.x = blocks, blockDim.x = block;
    for (long long thread : order) {
        blockIdx.x = thread / block, threadIdx.x = thread % block;
        if (begin_thread) begin_thread(thread);
        kernel(*(const Struct*)record, count);
        if (begin_thread) begin_thread(-1);
    }
}

#define HOST_ENTRY(name)                                                             \
    extern "C" void run_##name(const void* record, long long count, unsigned blocks, \
                               unsigned block, unsigned seed, long long only) {      \
        run_grid(name, record, count, blocks, block, seed, only);                    \
    }
