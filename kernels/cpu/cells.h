// Applies a ray's weights to a tile.
#pragma once
#include "../lanes.h"

// LANES layers of one ray and, in each, two neighbouring cells: where they are, and their shares.
struct Step {
    alignas(32) int offset[LANES];
    alignas(32) float lower[LANES], upper[LANES];
    float* base;

    VARD_METHOD float* cell(int k) const { return base + offset[k]; }
};

template <int WIDTH>
struct FloatRun {
    typedef Real type;
};
template <>
struct FloatRun<4> {
    typedef float type __attribute__((vector_size(16)));
};

// SLICES slices a cell: the vectors run along the slices, and one weight serves them all.
template <int SLICES, bool PAIR>
struct Cells {
    static constexpr int WIDTH = SLICES < LANES ? SLICES : LANES, RUNS = SLICES / WIDTH;
    static constexpr int ALL = RUNS * (PAIR ? 2 : 1);
    typedef typename FloatRun<WIDTH>::type Run;
    Run value[ALL] = {}, spare[ALL] = {};

    template <class Apply>
    VARD_METHOD static void each(const Step& step, Apply apply) {
#pragma GCC unroll 8
        for (int k = 0; k < LANES; ++k) {
            float* cell = step.cell(k);
            const Run lower = step.lower[k] - Run{}, upper = step.upper[k] - Run{};
#pragma GCC unroll 8
            for (int r = 0; r < ALL; ++r)
                apply(r, cell + r * WIDTH, r < RUNS ? lower : lower * lower,
                      r < RUNS ? upper : upper * upper);
        }
    }
    VARD_METHOD void collect(const Step& step) {
        each(step, [&](int r, const float* at, Run a, Run b) {
            value[r] += a * read<Run>(at);
            spare[r] += b * read<Run>(at + ALL * WIDTH);
        });
    }
    VARD_METHOD void spread(const Step& step) const {
        each(step, [&](int r, float* at, Run a, Run b) {
            write(at, read<Run>(at) + a * value[r]);
            write(at + ALL * WIDTH, read<Run>(at + ALL * WIDTH) + b * value[r]);
        });
    }
    VARD_METHOD void load(const Projection& p, Index pixel, int count, float length) {
        for (int r = 0; r < ALL; ++r) {
            const int first = r % RUNS * WIDTH;
            const float* from = (r < RUNS ? p.mean_rays : p.square_rays) + pixel;
            Run run = {};
            if (count >= first + WIDTH)
                run = read<Run>(from + first);
            else
                for (int k = 0; first + k < count; ++k) run[k] = from[first + k];
            value[r] = run * (r < RUNS ? length : length * length);
        }
    }
    VARD_METHOD void add_to(const Projection& p, Index pixel, int count, float length) const {
        for (int r = 0; r < ALL; ++r) {
            const int first = r % RUNS * WIDTH;
            float* to = (r < RUNS ? p.mean_rays : p.square_rays) + pixel;
            Run run = (value[r] + spare[r]) * (r < RUNS ? length : length * length);
            if (count >= first + WIDTH)
                write(to + first, read<Run>(to + first) + run);
            else
                for (int k = 0; first + k < count; ++k) to[first + k] += run[k];
        }
    }
};

// One slice a cell: the vectors run along the layers, and two cells are one short load.
template <bool PAIR>
struct Cells<1, PAIR> {
    Real mean = {}, squares = {};

#ifdef __AVX2__
    VARD_METHOD static void transpose(Real* r) {
        Real a = _mm256_unpacklo_ps(r[0], r[1]), b = _mm256_unpackhi_ps(r[0], r[1]);
        Real c = _mm256_unpacklo_ps(r[2], r[3]), d = _mm256_unpackhi_ps(r[2], r[3]);
        r[0] = _mm256_shuffle_ps(a, c, 0x44), r[1] = _mm256_shuffle_ps(a, c, 0xee);
        r[2] = _mm256_shuffle_ps(b, d, 0x44), r[3] = _mm256_shuffle_ps(b, d, 0xee);
    }
    VARD_METHOD static __m128 two(const float* from) {
        return _mm_castsi128_ps(_mm_loadl_epi64((const __m128i*)from));
    }
    VARD_METHOD void collect(const Step& step) {
        const Real lower = read<Real>(step.lower), upper = read<Real>(step.upper);
        if constexpr (PAIR) {
            Real r[4];
            for (int k = 0; k < 4; ++k)
                r[k] = _mm256_set_m128(_mm_loadu_ps(step.cell(k + 4)), _mm_loadu_ps(step.cell(k)));
            transpose(r);
            mean += lower * r[0] + upper * r[2];
            squares += square(lower) * r[1] + square(upper) * r[3];
        } else {
            // Broadcasts and blends stay off the shuffle ports.
            auto wide = [&](int k) { return _mm256_set1_pd(read<double>(step.cell(k))); };
            auto four = [&](int k) {
                return _mm256_castpd_ps(
                    _mm256_blend_pd(_mm256_blend_pd(wide(k), wide(k + 1), 2),
                                    _mm256_blend_pd(wide(k + 4), wide(k + 5), 8), 12));
            };
            Real a = four(0), b = four(2);
            mean += lower * (Real)_mm256_shuffle_ps(a, b, 0x88) +
                    upper * (Real)_mm256_shuffle_ps(a, b, 0xdd);
        }
    }
    VARD_METHOD void spread(const Step& step) const {
        const Real lower = read<Real>(step.lower), upper = read<Real>(step.upper);
        if constexpr (PAIR) {
            Real r[4] = {lower * mean, square(lower) * squares, upper * mean,
                         square(upper) * squares};
            transpose(r);
            for (int k = 0; k < 4; ++k) {
                float *low = step.cell(k), *high = step.cell(k + 4);
                _mm_storeu_ps(low, _mm_loadu_ps(low) + _mm256_castps256_ps128(r[k]));
                _mm_storeu_ps(high, _mm_loadu_ps(high) + _mm256_extractf128_ps(r[k], 1));
            }
        } else {
            Real a = _mm256_unpacklo_ps(lower * mean, upper * mean);
            Real b = _mm256_unpackhi_ps(lower * mean, upper * mean);
            const __m128 parts[4] = {_mm256_castps256_ps128(a), _mm256_castps256_ps128(b),
                                     _mm256_extractf128_ps(a, 1), _mm256_extractf128_ps(b, 1)};
            for (int k = 0; k < 4; ++k) {
                float *even = step.cell(2 * k), *odd = step.cell(2 * k + 1);
                __m128 sum = _mm_loadh_pi(two(even), (const __m64*)odd) + parts[k];
                _mm_storel_pi((__m64*)even, sum);
                _mm_storeh_pi((__m64*)odd, sum);
            }
        }
    }
#else
    VARD_METHOD void collect(const Step& step) {
        const Real lower = read<Real>(step.lower), upper = read<Real>(step.upper);
        const float* base = step.base;
        const Whole offset = read<Whole>(step.offset);
        mean += lower * gather(base, offset) + upper * gather(base + (PAIR ? 2 : 1), offset);
        if (PAIR)
            squares +=
                square(lower) * gather(base + 1, offset) + square(upper) * gather(base + 3, offset);
    }
    VARD_METHOD void spread(const Step& step) const {
        const Real lower = read<Real>(step.lower), upper = read<Real>(step.upper);
        for (int k = 0; k < LANES; ++k) {
            float* cell = step.cell(k);
            cell[0] += lower[k] * mean[0];
            cell[PAIR ? 2 : 1] += upper[k] * mean[0];
            if (PAIR)
                cell[1] += square(lower[k]) * squares[0], cell[3] += square(upper[k]) * squares[0];
        }
    }
#endif
    VARD_METHOD void load(const Projection& p, Index pixel, int, float length) {
        mean = splat(p.mean_rays[pixel] * length);
        if (PAIR) squares = splat(p.square_rays[pixel] * length * length);
    }
    VARD_METHOD void add_to(const Projection& p, Index pixel, int, float length) const {
        p.mean_rays[pixel] += total(mean) * length;
        if (PAIR) p.square_rays[pixel] += total(squares) * length * length;
    }
};
