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

struct Pixels {
    int first, last;
};
VARD_FN Pixels pixels_between(float low, float high, float margin, int count) {
    return {(int)ceilf(lesser(greater(low - margin, 0.0f), (float)count)),
            (int)floorf(greater(lesser(high + margin, count - 1.0f), -1.0f))};
}

// The columns of an upright, flat detector whose rays may cross the pillar of voxels at (y, x).
VARD_FN Pixels shadow_columns(const Camera& camera, float y, float x, int columns) {
    const float *c = camera.column, *d = camera.depth, depth = d[0] * y + d[1] * x + d[3];
    const float centre = (c[0] * y + c[1] * x + c[3]) * reciprocal(depth);
    const float spread = fabsf(c[0] - centre * d[0]) + fabsf(c[1] - centre * d[1]);
    const float radius = spread * reciprocal(greater(2.0f * depth - fabsf(d[0]) - fabsf(d[1]), 1e-6f));
    return pixels_between(centre - radius, centre + radius, 0.01f, columns);
}
