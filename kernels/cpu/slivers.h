// A thin ray through one slice. Its tile keeps LANES layers of a cell side by side, as a "sliver".
// In LANES layers the ray meets only a few neighbouring slivers, and each takes one vector of
// weights, some of them zero. That is fewer instructions than picking cells out one by one.
//
// In a tile with a shear of 1 or -1 the slivers run diagonally, so that steep rays meet few too.
#pragma once
#include "../rays.h"

VARD_FN int best_shear(const Track& track) {
    return (track.coarse_slope > 0.57f) - (track.coarse_slope < -0.57f);
}

// Calls apply(k, sliver, shares) for the k-th of COUNT slivers in every LANES layers of
// [first, stop). `base` is sliver 0 of the first layers, and `lowest` where the ray's first sliver
// would be at layer 0.
template <int COUNT, int FLOATS, class Apply>
VARD_FN void cross_slivers(const Ray<1>& ray, int shear, float* base, Index advance, int first,
                           int stop, float lowest, Apply apply) {
    const Track track = ray.track[0];
    const float steepness = ray.steepness[0], slope = track.coarse_slope + track.fine_slope;
    const Real lanes = to_real(lane_numbers());
    // Where the ray is at layer 0 of each lane, measured from a sliver's upper face.
    Position origin = position(track, lanes);
    origin.coarse -= (float)shear * lanes + 0.5f;
    Real start = splat((float)first);
    for (; first < stop; first += LANES, start += (float)LANES, base += advance) {
        const Real cell = round_down(lowest + slope * start);
        const Real distance = advanced(origin, track, start).distance_to(cell);
        float* sliver = base + (Index)to_whole(cell)[0] * FLOATS;
        Real before = share_below(distance, steepness);
        apply(0, sliver, before);
#pragma GCC unroll 16
        for (int k = 1; k < COUNT; ++k) {
            const Real below = k + 1 < COUNT ? share_below(distance, steepness, k) : splat(1.0f);
            apply(k, sliver + k * FLOATS, below - before);
            before = below;
        }
    }
}

template <int FLOATS, int COUNT = 2, class Apply>
VARD_FN void march_slivers(const Ray<1>& ray, int shear, float* base, Index advance, int first,
                           int stop, Apply apply) {
    constexpr float SLACK = 0.004f;  // above the rounding of a position on the largest grid
    const Track& track = ray.track[0];
    const float slope = track.coarse_slope + track.fine_slope, sweep = fabsf(slope);
    const float drift = (LANES - 1) * (slope - shear);
    if constexpr (COUNT < LANES + 2) {
        if (fabsf(drift) + sweep + 2 * SLACK > COUNT - 1)
            return march_slivers<FLOATS, COUNT + 1>(ray, shear, base, advance, first, stop, apply);
    }
    const float lowest = track.coarse_start + track.fine_start + std::min(drift, 0.0f) +
                         0.5f * (1.0f - sweep) - SLACK;
    cross_slivers<COUNT, FLOATS>(ray, shear, base, advance, first, stop, lowest, apply);
}
