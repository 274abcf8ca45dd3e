// Turns a kernel body into an entry point of the back end that is being compiled.
//
// A kernel is a struct: its fields are the arguments, and Python fills them by name from the
// declarations, so keep to one `type name;` a line. The entry point takes (struct, count).
//
//   LANE_KERNEL(name, Struct, sums)  operator()(Cursor); vectorised on the CPU
//   ITEM_KERNEL(name, Struct)        operator()(Index); one item at a time
//   GPU_KERNEL(name, call, Struct)   the GPU's loop for work that the CPU tiles in its own way
//
// A lane kernel may give `furthest()`, the largest offset that it loads at, to spare the CPU a test.
//
// A kernel with sums has a field `double* partial`, and `add_partials` finishes the job. The order
// of additions is fixed by the launch shape, so sums repeat exactly and need no atomics.
#pragma once
#include "lanes.h"

#ifdef VARD_CPU
#include "cpu/launch.h"
#else
#define VARD_BLOCK 128
// Asking for only three blocks a processor keeps ptxas from spilling to fit more.
#define VARD_ENTRY extern "C" __global__ __launch_bounds__(VARD_BLOCK, 3) void
VARD_FN Index thread_index() { return (Index)blockIdx.x * blockDim.x + threadIdx.x; }

template <int SUMS, class Kernel>
VARD_FN void run_lanes(const Kernel& kernel, Index count) {
    if constexpr (SUMS == 0) {
        if (thread_index() < count) kernel(Cursor{thread_index(), count, nullptr});
    } else {
        Index threads = (Index)gridDim.x * blockDim.x;
        double sums[SUMS] = {};
        for (Index i = thread_index(); i < count; i += threads) kernel(Cursor{i, count, sums});
        for (int k = 0; k < SUMS; ++k) kernel.partial[k * threads + thread_index()] = sums[k];
    }
}

#define LANE_KERNEL(name, Struct, sums) \
    VARD_ENTRY name(const Struct kernel, Index count) { run_lanes<sums>(kernel, count); }
#define ITEM_KERNEL(name, Struct)                           \
    VARD_ENTRY name(const Struct kernel, Index count) {     \
        if (thread_index() < count) kernel(thread_index()); \
    }
// The projectors wait on gathers, so they ask for six blocks, which leaves each 80 registers.
#define GPU_KERNEL(name, call, Struct)                                                      \
    extern "C" __global__ __launch_bounds__(VARD_BLOCK, 6) void name(const Struct kernel,   \
                                                                     Index count) {         \
        if (thread_index() < count) call(kernel, thread_index());                           \
    }
#endif
