// FBP's back projection in a plane. The places of LANES pillars are found at once. All slices of a
// pillar land on one column, so in a stack vectors then run along the slices.
#pragma once
#include "../fbp.cu"
#include "cells.h"

// It reads up to LANES - 1 floats past a column's rows. The last column of a frame is followed by
// the next frame, and the last frame by a spare one.
static void smear_pillars(const Smear& s, int y, int x) {
    constexpr int CHUNK = 32;
    Queue queue;
    const Real xs = lesser(to_real(lane_numbers() + x), s.nx - 1.0f);
    for (int first = 0; first < s.views; first += CHUNK) {
        const int count = std::min(CHUNK, s.views - first), frame = s.rows * s.width;
        Filling filling{queue};
        for (int k = 0; k < count; ++k) {
            const Smear::Landing spot = s.landing(first + k, splat((float)y), xs, Real{});
            filling.push(to_whole(spot.left) * s.rows, spot.weight * (1.0f - spot.share),
                         spot.weight * spot.share);
        }
        if (s.nz == 1) {
            Cells<false> sums;
            for (int k = 0; k < count; ++k)
                sums.collect(s.rays + (Index)(first + k) * frame, queue.steps[k]);
            const Cursor at = cursor_at((Index)y * s.nx + x, (y + 1ll) * s.nx);
            at.store(s.volume, at.load(s.volume) + sums.mean);
            continue;
        }
        for (int z = 0; z < s.nz; z += LANES) {
            Real sums[LANES] = {};
            for (int k = 0; k < count; ++k) {
                const float* left = s.rays + (Index)(first + k) * frame + z;
                const Step& step = queue.steps[k];
                const float* right = left + s.rows;
#pragma GCC unroll 8
                for (int j = 0; j < LANES; ++j)
                    sums[j] += step.lower[j] * read<Real>(left + step.offset[j]) +
                               step.upper[j] * read<Real>(right + step.offset[j]);
            }
            for (int j = 0; j < std::min(LANES, s.nx - x); ++j) {
                float* voxels = s.volume + ((Index)y * s.nx + x + j) * s.nz + z;
                if (z + LANES <= s.nz)
                    write(voxels, read<Real>(voxels) + sums[j]);
                else
                    for (int k = 0; z + k < s.nz; ++k) voxels[k] += sums[j][k];
            }
        }
    }
}

VARD_ENTRY smear(const Smear* kernel, Index count) {
    if (!kernel->planar) return run_lanes<0>(*kernel, count);
    const int runs = (kernel->nx + LANES - 1) / LANES;
    constexpr int TILE = 16;  // rows of pillars in turn, whose shadows are still in the cache
    auto item = [s = *kernel, runs](Index i) {
        const int y = (int)(i / (TILE * runs) * TILE + i % TILE);
        if (y < s.ny) smear_pillars(s, y, (int)(i / TILE % runs) * LANES);
    };
    run_items(item, (Index)((kernel->ny + TILE - 1) / TILE) * TILE * runs);
}
