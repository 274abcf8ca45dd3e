// Applies a ray's weights to a tile of several slices. Vectors run along the slices, so one weight
// serves them all, and it pays to list only the weights that are not zero.
#pragma once
#include "../rays.h"

#ifdef __AVX2__
// For each mask of eight lanes, the lanes that are set, first to last.
struct SetLanes {
    alignas(32) int of[256][8] = {};

    constexpr SetLanes() {
        for (int mask = 0; mask < 256; ++mask)
            for (int lane = 0, count = 0; lane < 8; ++lane)
                if (mask >> lane & 1) of[mask][count++] = lane;
    }
};
static constexpr SetLanes SET_LANES;
#endif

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

    struct Queue {
        static constexpr int ROOM = 256;
        int offset[ROOM + LANES];
        float share[ROOM + LANES];
    };
    struct Filling {
        Queue& queue;
        int count = 0;

        VARD_METHOD bool full() const { return count > Queue::ROOM - 2 * LANES; }
        VARD_METHOD void list(Whole offset, Real share) {
#ifdef __AVX2__
            const int mask = _mm256_movemask_ps((Real)(share != 0.0f));
            const __m256i lanes = read<__m256i>(SET_LANES.of[mask]);
            write((float*)queue.offset + count, _mm256_permutevar8x32_ps((Real)offset, lanes));
            write(queue.share + count, _mm256_permutevar8x32_ps(share, lanes));
            count += __builtin_popcount(mask);
#else
            for (int k = 0; k < LANES; ++k) {
                queue.offset[count] = offset[k], queue.share[count] = share[k];
                count += share[k] != 0.0f;
            }
#endif
        }
        VARD_METHOD void push(Whole offset, Real lower, Real upper) {
            list(offset, lower);
            list(offset + ALL * WIDTH, upper);
        }
        template <class Apply>
        VARD_METHOD void each(float* base, Apply apply) {
            write((float*)queue.offset + count, Real{});  // harmless entries round the list up
            write(queue.share + count, Real{});
            for (Index k = 0; k < count; k += 4)
#pragma GCC unroll 4
                for (int j = 0; j < 4; ++j) {
                    float* cell = base + queue.offset[k + j];
                    const Run share = queue.share[k + j] - Run{};
#pragma GCC unroll 8
                    for (int r = 0; r < ALL; ++r)
                        apply(j % SETS, r, cell + r * WIDTH, r < RUNS ? share : share * share);
                }
        }
    };

    VARD_METHOD void collect(float* base, Filling& filled) {
        filled.each(base, [&](int set, int r, const float* at, Run weight) {
            value[set][r] += weight * read<Run>(at);
        });
    }
    VARD_METHOD void spread(float* base, Filling& filled) const {
        filled.each(base, [&](int, int r, float* at, Run weight) {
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
