// A thin ray through one slice, or two. Its tile keeps LANES layers of a cell side by side, as a
// "sliver". In LANES layers the ray meets only a few neighbouring slivers, and each takes one
// vector of weights, some of them zero. That is fewer instructions than picking cells out one by
// one.
//
// In a tile with a shear of 1 or -1 the slivers run diagonally, so that steep rays meet few too.
#pragma once
#include "../rays.h"

VARD_FN int best_shear(const Track& track) {
    return (track.coarse_slope > 0.57f) - (track.coarse_slope < -0.57f);
}

// Positions in fixed point. A loop that steps one in floats waits on its chain of roundings; in
// integers it is exact from any first layer, and leaves the vector units to the weights.
constexpr int PLACE_BITS = 42, DISTANCE_BITS = 27;

VARD_FN Index fixed(float coarse, float fine) {
    constexpr float ONE = (float)(1ll << PLACE_BITS);
    return (Index)(coarse * ONE) + (Index)(fine * ONE);
}

// Calls apply(k, sliver, shares) for the k-th of COUNT slivers in every LANES layers of
// [first, stop). `base` is sliver 0 of the first layers. The ray's first sliver is the one that
// holds its position in the first of the LANES layers, plus `lead`.
template <int COUNT, int FLOATS, class Apply>
VARD_FN void cross_slivers(const Ray<1>& ray, int shear, float* base, Index advance, int first,
                           int stop, float lead, Apply apply) {
    constexpr int UNIT = 1 << DISTANCE_BITS, SPARE_BITS = PLACE_BITS - DISTANCE_BITS;
    const Track& track = ray.track[0];
    const float steepness = ray.steepness[0];
    const Index slope = fixed(track.coarse_slope, track.fine_slope);
    const int ahead = (int)(lead * UNIT);
    Index place = fixed(track.coarse_start, track.fine_start) + slope * first +
                  (ahead * 2ll + 1) * (1 << (SPARE_BITS - 1));
    // From the ray in each layer up to the first sliver's upper face, if `place` is a whole number.
    const Real lanes = to_real(lane_numbers());
    const Whole to_face = UNIT / 2 + ahead -
                          lane_numbers() * (int)((track.coarse_slope - shear) * UNIT) -
                          to_whole(lanes * (track.fine_slope * UNIT));
    for (; first < stop; first += LANES, place += LANES * slope, base += advance) {
        float* sliver = base + (place >> PLACE_BITS) * FLOATS;
        const Whole distance = to_face - ((int)(place >> SPARE_BITS) & (UNIT - 1));
        const Real share = to_real(distance) * (steepness / UNIT) + 0.5f;
        Real before = saturate(share);
        apply(0, sliver, before);
#pragma GCC unroll 16
        for (int k = 1; k < COUNT; ++k) {
            const Real below = k + 1 < COUNT ? saturate(share + k * steepness) : splat(1.0f);
            apply(k, sliver + k * FLOATS, below - before);
            before = below;
        }
    }
}

template <int FLOATS, int COUNT = 2, class Apply>
VARD_FN void march_slivers(const Ray<1>& ray, int shear, float* base, Index advance, int first,
                           int stop, Apply apply) {
    constexpr float SLACK = 1e-4f;  // above the rounding of what follows
    const Track& track = ray.track[0];
    const float slope = track.coarse_slope + track.fine_slope, sweep = fabsf(slope);
    const float drift = (LANES - 1) * (slope - shear);
    if constexpr (COUNT < LANES + 2) {
        if (fabsf(drift) + sweep + 2 * SLACK > COUNT - 1)
            return march_slivers<FLOATS, COUNT + 1>(ray, shear, base, advance, first, stop, apply);
    }
    const float lead = std::min(drift, 0.0f) + 0.5f * (1.0f - sweep) - SLACK;
    cross_slivers<COUNT, FLOATS>(ray, shear, base, advance, first, stop, lead, apply);
}

// A ray's values. A sliver is (channel, slice, layer).
template <int SLICES, bool PAIR>
struct Slivers {
    static constexpr int ALL = SLICES * (PAIR ? 2 : 1), SETS = ALL < 4 ? 2 : 1;  // to hide latency
    Real value[SETS][ALL] = {};

    VARD_METHOD void collect(int k, const float* sliver, Real share) {
        for (int r = 0; r < ALL; ++r)
            value[k % SETS][r] +=
                (r < SLICES ? share : square(share)) * read<Real>(sliver + r * LANES);
    }
    VARD_METHOD void spread(int, float* sliver, Real share) const {
        for (int r = 0; r < ALL; ++r, sliver += LANES)
            write(sliver, read<Real>(sliver) + (r < SLICES ? share : square(share)) * value[0][r]);
    }
    VARD_METHOD static float& own(const Projection& p, Index pixel, int r) {
        return (r < SLICES ? p.mean_rays : p.square_rays)[pixel + r % SLICES];
    }
    VARD_METHOD void load(const Projection& p, Index pixel, int, float length) {
        for (int r = 0; r < ALL; ++r)
            value[0][r] = splat(own(p, pixel, r) * (r < SLICES ? length : length * length));
    }
    VARD_METHOD void add_to(const Projection& p, Index pixel, int, float length) const {
        for (int r = 0; r < ALL; ++r) {
            const float sum = total(SETS == 1 ? value[0][r] : value[0][r] + value[SETS - 1][r]);
            own(p, pixel, r) += sum * (r < SLICES ? length : length * length);
        }
    }
};
