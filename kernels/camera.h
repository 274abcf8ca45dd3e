// Where a point falls on the detector, for the loops that start from a voxel.
#pragma once
#include "lanes.h"

// Rows of a projective map from (y, x, z, 1) in voxel indices to (column, row) * depth and depth.
// Depth is 1 on the detector, and everywhere in a parallel beam. On a curved detector the first
// ratio is the tangent of the fan angle, and column = arc[0] + arc[1] * angle.
struct alignas(16) Camera {
    float column[4], row[4], depth[4], arc[4];
};

struct Spot {
    Real column, row, per_depth;
};

VARD_FN Real apply(const float* map, Real y, Real x, Real z) {
    return map[0] * y + (map[1] * x + (map[2] * z + map[3]));
}

VARD_FN Spot spot_of(const Camera& camera, Real y, Real x, Real z) {
    Real per_depth = reciprocal(apply(camera.depth, y, x, z));
    return {apply(camera.column, y, x, z) * per_depth, apply(camera.row, y, x, z) * per_depth,
            per_depth};
}

// Three halvings of the angle, then the series; good to float32 rounding.
VARD_FN Real column_on_arc(const Camera& camera, Real tangent) {
    for (int k = 0; k < 3; ++k) tangent *= reciprocal(1.0f + root(1.0f + square(tangent)));
    Real t2 = square(tangent);
    Real series = 1.0f - t2 * (1.0f / 3 - t2 * (1.0f / 5 - t2 * (1.0f / 7)));
    return camera.arc[0] + camera.arc[1] * 8.0f * tangent * series;
}
