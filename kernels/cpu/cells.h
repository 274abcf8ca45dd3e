// Applies a ray's weights to a tile with one value, or one pair, in a cell. Vectors run along the
// layers, and two neighbouring cells are one short load.
#pragma once
#include "../rays.h"

// LANES layers of one ray and, in each, two neighbouring cells: where they are, and their shares.
struct Step {
    alignas(32) int offset[LANES];
    alignas(32) float lower[LANES], upper[LANES];
};

struct Queue {
    static constexpr int ROOM = 64;
    Step steps[ROOM];
};

struct Filling {
    Queue& queue;
    Index count = 0;

    VARD_METHOD bool full() const { return count == Queue::ROOM; }
    VARD_METHOD void push(Whole offset, Real lower, Real upper) {
        Step& step = queue.steps[count++];
        write((float*)step.offset, offset);
        write(step.lower, lower);
        write(step.upper, upper);
    }
    // A column's rays climb through memory, in more layers than the processor follows by
    // itself. Eight rays share a cache line, so each asks for an eighth of the lines two
    // further on.
    VARD_METHOD void prefetch(const float* base, Index line) const {
        for (Index k = line % 8; k < count; k += 8)
            for (int offset : queue.steps[k].offset) __builtin_prefetch(base + offset + 32);
    }
};

template <bool PAIR>
struct Cells {
    Real mean = {}, squares = {};

    VARD_METHOD void collect(float* base, const Filling& filled) {
        for (Index k = 0; k < filled.count; ++k) collect(base, filled.queue.steps[k]);
    }
    VARD_METHOD void spread(float* base, const Filling& filled) const {
        for (Index k = 0; k < filled.count; ++k) spread(base, filled.queue.steps[k]);
    }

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
    VARD_METHOD void collect(const float* base, const Step& step) {
        const Real lower = read<Real>(step.lower), upper = read<Real>(step.upper);
        if constexpr (PAIR) {
            Real r[4];
            for (int k = 0; k < 4; ++k)
                r[k] = _mm256_set_m128(_mm_loadu_ps(base + step.offset[k + 4]),
                                       _mm_loadu_ps(base + step.offset[k]));
            transpose(r);
            mean += lower * r[0] + upper * r[2];
            squares += square(lower) * r[1] + square(upper) * r[3];
        } else {
            // Broadcasts and blends stay off the shuffle ports.
            auto wide = [&](int k) { return _mm256_set1_pd(read<double>(base + step.offset[k])); };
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
    VARD_METHOD void spread(float* base, const Step& step) const {
        const Real lower = read<Real>(step.lower), upper = read<Real>(step.upper);
        if constexpr (PAIR) {
            Real r[4] = {lower * mean, square(lower) * squares, upper * mean,
                         square(upper) * squares};
            transpose(r);
            for (int k = 0; k < 4; ++k) {
                float *low = base + step.offset[k], *high = base + step.offset[k + 4];
                _mm_storeu_ps(low, _mm_loadu_ps(low) + _mm256_castps256_ps128(r[k]));
                _mm_storeu_ps(high, _mm_loadu_ps(high) + _mm256_extractf128_ps(r[k], 1));
            }
        } else {
            Real a = _mm256_unpacklo_ps(lower * mean, upper * mean);
            Real b = _mm256_unpackhi_ps(lower * mean, upper * mean);
            const __m128 parts[4] = {_mm256_castps256_ps128(a), _mm256_castps256_ps128(b),
                                     _mm256_extractf128_ps(a, 1), _mm256_extractf128_ps(b, 1)};
            for (int k = 0; k < 4; ++k) {
                float *even = base + step.offset[2 * k], *odd = base + step.offset[2 * k + 1];
                __m128 sum = _mm_loadh_pi(two(even), (const __m64*)odd) + parts[k];
                _mm_storel_pi((__m64*)even, sum);
                _mm_storeh_pi((__m64*)odd, sum);
            }
        }
    }
#else
    VARD_METHOD void collect(const float* base, const Step& step) {
        const Real lower = read<Real>(step.lower), upper = read<Real>(step.upper);
        const Whole offset = read<Whole>(step.offset);
        mean += lower * gather(base, offset) + upper * gather(base + (PAIR ? 2 : 1), offset);
        if (PAIR)
            squares +=
                square(lower) * gather(base + 1, offset) + square(upper) * gather(base + 3, offset);
    }
    VARD_METHOD void spread(float* base, const Step& step) const {
        const Real lower = read<Real>(step.lower), upper = read<Real>(step.upper);
        for (int k = 0; k < LANES; ++k) {
            float* cell = base + step.offset[k];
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
