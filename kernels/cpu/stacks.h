// Applies a ray's weights to a tile of several slices. Vectors run along the slices, so one weight
// serves them all.
#pragma once
#include "cells.h"

template <int WIDTH>
struct FloatRun {
    typedef Real type;
};
template <>
struct FloatRun<4> {
    typedef float type __attribute__((vector_size(16)));
};

template <int SLICES, bool PAIR>
struct StackCells {
    static constexpr int WIDTH = SLICES < LANES ? SLICES : LANES, RUNS = SLICES / WIDTH;
    static constexpr int ALL = RUNS * (PAIR ? 2 : 1);
    static constexpr int SETS = ALL >= 8 ? 1 : ALL == 4 ? 2 : 4;  // of sums, to hide their latency
    typedef typename FloatRun<WIDTH>::type Run;
    Run value[SETS][ALL] = {};

    VARD_METHOD static Run broadcast(float share) {
        Run run = share - Run{};
#ifdef __AVX2__
        asm("" : "+x"(run));  // or GCC squares the share first, and shuffles both into place
#endif
        return run;
    }

    template <class Apply>
    VARD_METHOD static void each(float* base, const Filling& filled, Apply apply) {
        constexpr int CELL = ALL * WIDTH;
        for (Index k = 0; k < filled.count; ++k) {
            const Step& step = filled.queue.steps[k];
#pragma GCC unroll 8
            for (int j = 0; j < LANES; ++j) {
                float* cell = base + step.offset[j];
                const Run lower = broadcast(step.lower[j]), upper = broadcast(step.upper[j]);
                // The rays that follow will need these, in more layers than the processor follows.
                for (int line = 0; line < CELL; line += 16)
                    __builtin_prefetch(cell + 3 * CELL + line);
#pragma GCC unroll 8
                for (int r = 0; r < ALL; ++r) {
                    apply(2 * j % SETS, r, cell + r * WIDTH, r < RUNS ? lower : lower * lower);
                    apply((2 * j + 1) % SETS, r, cell + CELL + r * WIDTH,
                          r < RUNS ? upper : upper * upper);
                }
            }
        }
    }

    VARD_METHOD void collect(float* base, const Filling& filled) {
        each(base, filled, [&](int set, int r, const float* at, Run weight) {
            value[set][r] += weight * read<Run>(at);
        });
    }
    VARD_METHOD void spread(float* base, const Filling& filled) const {
        each(base, filled, [&](int, int r, float* at, Run weight) {
            write(at, read<Run>(at) + weight * value[0][r]);
        });
    }
    // `count` slices are left in the stack, which may be fewer than the tile holds.
    VARD_METHOD void load(const Projection& p, Index pixel, int count, float length) {
#pragma GCC unroll 8
        for (int r = 0; r < ALL; ++r) {
            const float* from = (r < RUNS ? p.mean_rays : p.square_rays) + pixel;
            const int first = r % RUNS * WIDTH;
            const Run run =
                count >= SLICES ? read<Run>(from + first) : read_part(from, first, count);
            value[0][r] = run * (r < RUNS ? length : length * length);
        }
    }
    VARD_METHOD void add_to(const Projection& p, Index pixel, int count, float length) const {
#pragma GCC unroll 8
        for (int r = 0; r < ALL; ++r) {
            float* to = (r < RUNS ? p.mean_rays : p.square_rays) + pixel;
            const int first = r % RUNS * WIDTH;
            Run run = value[0][r];
            for (int set = 1; set < SETS; ++set) run += value[set][r];
            run *= r < RUNS ? length : length * length;
            if (count >= SLICES)
                write(to + first, read<Run>(to + first) + run);
            else
                add_part(to, first, count, run);
        }
    }

    __attribute__((noinline)) static Run read_part(const float* from, int first, int count) {
        Run run = {};
        for (int k = 0; k < WIDTH && first + k < count; ++k) run[k] = from[first + k];
        return run;
    }
    __attribute__((noinline)) static void add_part(float* to, int first, int count, Run run) {
        for (int k = 0; k < WIDTH && first + k < count; ++k) to[first + k] += run[k];
    }
};
