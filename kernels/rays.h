// Rays and their weights: the arithmetic that every projector loop shares.
//
// Positions are in voxel indices: axes (0, 1, 2) are (y, x, z) as the volume is stored, and voxel
// i spans i - 1/2 to i + 1/2. A ray marches along the axis on which it moves fastest, one layer of
// voxels a step. Across each other axis it follows a straight track whose slope is at most 1.
#pragma once
#include "lanes.h"

// position(layer) = start + slope * layer. The coarse parts are multiples of 2^-10, so their sum is
// exact in float32 and a distance to a voxel is good to about 1e-7 on any grid. Forward and back
// projection therefore find the same weights, however they visit the voxels.
struct alignas(16) Track {
    float coarse_start, fine_start, coarse_slope, fine_slope;
};

// TRACKS is 1 for a ray in a plane and 2 for a ray in space.
template <int TRACKS>
struct alignas(16) Ray {
    Track track[TRACKS];
    float steepness[2];  // 1 / |slope|, capped
    float length;        // of the ray in one layer
    int span;            // first layer | one past the last << 14 | marching axis << 28

    VARD_METHOD int first() const { return span & 0x3fff; }
    VARD_METHOD int stop() const { return span >> 14 & 0x3fff; }
    VARD_METHOD int axis() const { return span >> 28; }
};

// A beam's width across each track, in voxels: start + growth * layer.
struct alignas(16) Beam {
    float start[2], growth[2];
};

// The axis that a ray's track runs across.
VARD_FN int across(int marching_axis, int track) {
    return track == 0 ? (marching_axis == 0 ? 1 : 0) : (marching_axis == 2 ? 1 : 2);
}

struct Position {
    Real coarse, fine;

    VARD_METHOD Real rounded() const { return coarse + fine; }
    VARD_METHOD Real distance_to(Real place) const { return (place - coarse) - fine; }
};

VARD_FN Position advanced(const Position& from, const Track& track, Real layers) {
    return {from.coarse + track.coarse_slope * layers, from.fine + track.fine_slope * layers};
}

VARD_FN Position position(const Track& track, Real layer) {
    return advanced({splat(track.coarse_start), splat(track.fine_start)}, track, layer);
}

// The share of a layer's crossing that lies below a face `distance` above the ray's mid-point.
// A ray that runs along the face gives half to each side.
VARD_FN Real share_below(Real distance, float steepness, int faces_further = 0) {
    const Real share = distance * steepness + 0.5f;
    return saturate(faces_further ? share + faces_further * steepness : share);
}

// A thin ray meets at most two cells across one track in a layer: `cell` and the next.
struct Split {
    Real cell, lower_share;
};

VARD_FN Split split(const Track& track, float steepness, Real layer) {
    Position at = position(track, layer);
    Real cell = round_down(at.rounded());
    return {cell, share_below(at.distance_to(cell + 0.5f), steepness)};
}

// The share of the crossing in any one cell: what `split` gives it, or zero.
VARD_FN Real share_in(const Split& parts, Real cell) {
    return pick(cell == parts.cell, parts.lower_share,
                pick(cell == parts.cell + 1.0f, 1.0f - parts.lower_share, splat(0.0f)));
}

VARD_FN bool rises(const Track& track) { return track.coarse_slope + track.fine_slope >= 0.0f; }

// In space the ray is in a cell while it is in the cell's range on both tracks. A lower cell is
// met at the start of the crossing on a rising track, at its end on a falling one.
struct Quarters {
    Real share[2][2];  // [upper on track 0][upper on track 1]
};

VARD_FN Quarters quarters(const Ray<2>& ray, Real lower_a, Real lower_b) {
    Real both = rises(ray.track[0]) == rises(ray.track[1])
                    ? lesser(lower_a, lower_b)
                    : greater(lower_a + lower_b - 1.0f, 0.0f);
    // A level track has no start or end, so a ray along its face is shared all the way.
    if (ray.steepness[0] > 1e8f || ray.steepness[1] > 1e8f) both = lower_a * lower_b;
    return {{{both, lower_a - both}, {lower_b - both, (1.0f - lower_a) - (lower_b - both)}}};
}

// A beam's section of one layer across one track: the ray's sweep, smeared over the beam's width.
struct Strip {
    Position at;
    Real half_width, per_width;
    float sweep, steepness;

    VARD_METHOD Real first_cell() const {
        return round_down(at.rounded() - half_width + 0.5f * (1.0f - sweep));
    }
    // The integral of share_below up to `distance`.
    VARD_METHOD Real ramp(Real distance) const {
        return 0.5f * sweep * square(share_below(distance, steepness)) +
               greater(distance - 0.5f * sweep, 0.0f);
    }
    VARD_METHOD Real below(Real face) const {
        Real reach = half_width + 0.5f * sweep;
        Real distance = lesser(greater(at.distance_to(face), -reach), reach);
        return (ramp(distance + half_width) - ramp(distance - half_width)) * per_width;
    }
    VARD_METHOD Real share_in(Real cell) const { return below(cell + 0.5f) - below(cell - 0.5f); }
};

template <int TRACKS>
VARD_FN Strip strip(const Ray<TRACKS>& ray, const Beam& beam, int k, Real layer) {
    const Track& track = ray.track[k];
    Real width = greater(beam.start[k] + beam.growth[k] * layer, 0.02f);
    return {position(track, layer), 0.5f * width, reciprocal(width),
            fabsf(track.coarse_slope + track.fine_slope), ray.steepness[k]};
}

// The most cells that a beam touches across one track in any layer that it crosses.
template <int TRACKS>
VARD_FN int cells_across(const Ray<TRACKS>& ray, const Beam& beam, int k) {
    float width = beam.start[k] + beam.growth[k] * (beam.growth[k] > 0 ? ray.stop() : ray.first());
    float sweep = fabsf(ray.track[k].coarse_slope + ray.track[k].fine_slope);
    return (int)(greater(width, 0.02f) + sweep) + 2;
}

// Arguments of every projector loop. Volumes are (y, x, z) and projections (view, column, row).
// Forward: mean_rays = weights * mean, square_rays = weights^2 * square. Back is the transpose.
// The `square` pointers are null in the mean-only kernels.
struct Projection {
    float* mean;
    float* square;
    float* mean_rays;
    float* square_rays;
    const float* rays;     // Ray<1> by (view, column), or Ray<2> by (view, column, row)
    const float* beams;    // Beam for each ray; null for thin rays
    const float* cameras;  // Camera for each view
    const float* upright;  // Column by (view, column) for an upright cone; else null
    const int* support;    // by y: first x, and one past the last
    int ny;
    int nx;
    int nz;
    int views;
    int columns;
    int rows;
    float height;    // of an upright cone's rays, in rows: 0 is thin, and 1 fills the pixel
    int curved;      // columns are evenly spaced in angle
    int parts;       // the GPU cuts each ray into this many, to fill the device
    int accumulate;  // back projection adds to the volume
    Index first_thread;  // of this launch: the GPU cuts long work into several
    int axis;            // a GPU's forward launch takes the rays that march along this, or all if -1,
    int first_layer;     // through this band of layers, which stays in the cache
    int stop_layer;
};

// A ray's layers in the launch's band. The first band sets a ray's value, and the others add to it.
struct Band {
    int first, stop;
    bool adds, skipped;
};

template <int TRACKS>
VARD_FN Band band_of(const Projection& p, const Ray<TRACKS>& ray) {
    const int first = ray.first() > p.first_layer ? ray.first() : p.first_layer;
    const int stop = ray.stop() < p.stop_layer ? ray.stop() : p.stop_layer;
    const bool adds = p.first_layer > 0, other_axis = p.axis >= 0 && p.axis != ray.axis();
    return {first, stop > first ? stop : first, adds, other_axis || (adds && stop <= first)};
}
