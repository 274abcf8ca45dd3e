// The CPU's loops for the kernels of ../launch.h.
#pragma once
#ifdef _OPENMP
#include <omp.h>
#else
static int omp_get_max_threads() { return 1; }
#endif

#define VARD_ENTRY extern "C" __attribute__((visibility("default"))) void

// Denormals are slow, and the GPU flushes them too.
struct FlushDenormals {
#ifdef __SSE2__
    unsigned saved = _mm_getcsr();
    FlushDenormals() { _mm_setcsr(saved | 0x8040); }
    ~FlushDenormals() { _mm_setcsr(saved); }
#endif
};

// Work is cut into a fixed number of pieces, so that sums do not depend on the thread count.
constexpr int PIECES = 128;

// The furthest offset at which a kernel loads, if it says; the last argument prefers that.
template <class Kernel>
VARD_FN auto reach_of(const Kernel& kernel, int) -> decltype(kernel.furthest()) {
    return kernel.furthest();
}
template <class Kernel>
VARD_FN Index reach_of(const Kernel&, long) {
    return 0;
}

template <int SUMS, class Kernel>
static void run_lanes(const Kernel& shared, Index count) {
    const Index piece_size = ((count + PIECES - 1) / PIECES + 15) / 16 * 16;
#pragma omp parallel if (count > 4096)
    {
        [[maybe_unused]] FlushDenormals flush;
        const Kernel kernel = shared;  // a private copy cannot alias the arrays
#pragma omp for schedule(static)
        for (int piece = 0; piece < PIECES; ++piece) {
            Sum sums[SUMS + 1] = {};
            Index i = piece * piece_size, end = std::min(count, i + piece_size);
            const Index reach = reach_of(kernel, 0), last = std::min(end, count - reach) - LANES;
            for (; i + LANES <= end; i += LANES) {
                for (; reach && i >= reach && i + LANES <= last; i += LANES)
                    kernel(Cursor{i, count, sums, true, true});
                kernel(Cursor{i, count, sums, true});
            }
            if (i < end) kernel(Cursor{i, count, sums, false});
            if constexpr (SUMS > 0)
                for (int k = 0; k < SUMS; ++k) {
                    double sum = 0;
                    for (int lane = 0; lane < LANES; ++lane) sum += sums[k][lane];
                    kernel.partial[k * PIECES + piece] = sum;
                }
        }
    }
}

template <class Kernel>
static void run_items(const Kernel& shared, Index count, bool heavy = false) {
#pragma omp parallel if (heavy || count > 256)
    {
        [[maybe_unused]] FlushDenormals flush;
        const Kernel kernel = shared;
#pragma omp for schedule(static)
        for (Index i = 0; i < count; ++i) kernel(i);
    }
}

#define LANE_KERNEL(name, Struct, sums) \
    VARD_ENTRY name(const Struct* kernel, Index count) { run_lanes<sums>(*kernel, count); }
#define ITEM_KERNEL(name, Struct) \
    VARD_ENTRY name(const Struct* kernel, Index count) { run_items(*kernel, count); }
