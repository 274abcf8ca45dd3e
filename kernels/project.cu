// The GPU's projector loops. Both directions gather, so there are no atomics and results repeat.
//
// Slices are innermost in volumes and rows in projections. Neighbouring threads take neighbouring
// slices or rows (or columns and x, for one slice), so a warp reads consecutive addresses.
#include "camera.h"
#include "launch.h"
#include "rays.h"
#include "runs.h"

constexpr int STACK_TALL = 64;  // slices that all rays go through before the next, to bound a band

template <int SLICES, bool PAIR>
struct Totals {
    Run<SLICES> mean = {}, square = {};

    VARD_METHOD void add(float weight, const float* means, const float* squares, Index at) {
        Run<SLICES> values = *(const Run<SLICES>*)(means + at);
        for (int k = 0; k < SLICES; ++k) mean.value[k] += weight * values.value[k];
        if (!PAIR) return;
        values = *(const Run<SLICES>*)(squares + at);
        for (int k = 0; k < SLICES; ++k) square.value[k] += weight * weight * values.value[k];
    }
    VARD_METHOD void scale(float factor) {
        for (int k = 0; k < SLICES; ++k) mean.value[k] *= factor, square.value[k] *= factor * factor;
    }
    VARD_METHOD void store(float* means, float* squares, Index at) const {
        *(Run<SLICES>*)(means + at) = mean;
        if (PAIR) *(Run<SLICES>*)(squares + at) = square;
    }
};

// A stride fits 32 bits, so a 64-bit address is one widening multiply-add away.
VARD_FN int stride_of(const Projection& p, int axis) {
    return axis == 0 ? p.nx * p.nz : axis == 1 ? p.nz : 1;
}
VARD_FN int extent_of(const Projection& p, int axis) {
    return axis == 0 ? p.ny : axis == 1 ? p.nx : p.nz;
}
VARD_FN bool within(int cell, int extent) { return (unsigned)cell < (unsigned)extent; }

// A thread for each ray, run of slices and part. Part k is stored k whole projections further on.
// The volume must be zero outside its support.
template <int TRACKS, bool WIDE, bool PAIR, int SLICES>
VARD_FN void forward(const Projection& p, Index thread) {
    const Index lines = (Index)p.views * p.columns, rays = lines * p.rows;
    const Index place = (p.first_thread + thread) * SLICES;
    const int part = (int)quotient(place, rays);
    Index line = place - part * rays;
    int slice = 0;
    if constexpr (TRACKS == 1) {
        const int lowest = (int)quotient(line, lines * STACK_TALL) * STACK_TALL;
        const int tall = p.rows - lowest < STACK_TALL ? p.rows - lowest : STACK_TALL;
        const Index item = line - lines * lowest;
        line = quotient(item, tall), slice = lowest + (int)(item - line * tall);
    }
    const Index out = TRACKS == 1 ? part * rays + line * p.rows + slice : place;
    const Ray<TRACKS> ray = ((const Ray<TRACKS>*)p.rays)[line];
    const Band band = band_of(p, ray);
    if (band.skipped) return;
    const Beam beam = WIDE ? ((const Beam*)p.beams)[line] : Beam{};

    const int a = across(ray.axis(), 0), b = across(ray.axis(), 1);
    const int step = stride_of(p, ray.axis()), step_a = stride_of(p, a), step_b = stride_of(p, b);
    const int extent_a = extent_of(p, a), extent_b = extent_of(p, b);
    const int layers = band.stop - band.first;
    const int first = band.first + layers * part / p.parts;
    const int stop = band.first + layers * (part + 1) / p.parts;

    const int window_a = cells_across(ray, beam, 0), window_b = cells_across(ray, beam, TRACKS - 1);

    Totals<SLICES, PAIR> totals;
    const Index base = (Index)first * step + slice;
    const float *means = p.mean + base, *squares = PAIR ? p.square + base : means;
    auto visit = [&](int i, int j, float weight) {
        if (within(i, extent_a) && (TRACKS == 1 || within(j, extent_b)))
            totals.add(weight, means, squares, (Index)i * step_a + (Index)j * step_b);
    };
#pragma unroll 1
    for (float layer = (float)first; layer < (float)stop; layer += 1.0f, means += step, squares += step) {
        if constexpr (WIDE) {
            const Strip sa = strip(ray, beam, 0, layer), sb = strip(ray, beam, TRACKS - 1, layer);
            const float cell_a = sa.first_cell(), cell_b = sb.first_cell();
#pragma unroll 1
            for (int i = 0; i < window_a; ++i) {
                float share = sa.share_in(cell_a + i);
                if (TRACKS == 1) visit((int)cell_a + i, 0, share);
#pragma unroll 1
                for (int j = 0; TRACKS == 2 && j < window_b; ++j)
                    visit((int)cell_a + i, (int)cell_b + j, share * sb.share_in(cell_b + j));
            }
        } else if constexpr (TRACKS == 1) {
            const Split parts = split(ray.track[0], ray.steepness[0], layer);
            visit((int)parts.cell, 0, parts.lower_share);
            visit((int)parts.cell + 1, 0, 1.0f - parts.lower_share);
        } else {
            const Split sa = split(ray.track[0], ray.steepness[0], layer);
            const Split sb = split(ray.track[1], ray.steepness[1], layer);
            const Quarters cells = quarters(ray, sa.lower_share, sb.lower_share);
#pragma unroll
            for (int k = 0; k < 4; ++k)
                visit((int)sa.cell + k / 2, (int)sb.cell + k % 2, cells.share[k / 2][k % 2]);
        }
    }
    totals.scale(ray.length);
    if (band.adds) totals.add(1.0f, p.mean_rays, p.square_rays, out);
    totals.store(p.mean_rays, p.square_rays, out);
}

// The weight that `forward` gives the voxel (y, x, z) on this ray.
template <int TRACKS, bool WIDE>
VARD_FN float weight_at(const Projection& p, Index line, float y, float x, float z) {
    const Ray<TRACKS> ray = ((const Ray<TRACKS>*)p.rays)[line];
    const int axis = ray.axis();
    const float layer = axis == 0 ? y : TRACKS == 1 || axis == 1 ? x : z;
    const float a = axis == 0 ? x : y, b = axis == 2 ? x : z;
    if constexpr (WIDE) {
        const Beam beam = ((const Beam*)p.beams)[line];
        float share = strip(ray, beam, 0, layer).share_in(a);
        if constexpr (TRACKS == 2) share *= strip(ray, beam, 1, layer).share_in(b);
        return ray.length * share;
    } else if constexpr (TRACKS == 1) {
        return ray.length * share_in(split(ray.track[0], ray.steepness[0], layer), a);
    } else {
        const Split sa = split(ray.track[0], ray.steepness[0], layer);
        const Split sb = split(ray.track[1], ray.steepness[1], layer);
        const Quarters cells = quarters(ray, sa.lower_share, sb.lower_share);
        const float i = a - sa.cell, j = b - sb.cell;
        const float lower = j == 0.0f ? cells.share[0][0] : j == 1.0f ? cells.share[0][1] : 0.0f;
        const float upper = j == 0.0f ? cells.share[1][0] : j == 1.0f ? cells.share[1][1] : 0.0f;
        return ray.length * (i == 0.0f ? lower : i == 1.0f ? upper : 0.0f);
    }
}

// A bound on how far from `centre`, the image of a voxel's middle, any of its corners falls.
template <int TRACKS>
VARD_FN float shadow_radius(const float* map, const float* depth, float centre, float per_depth) {
    float spread = 0.0f, nearer = 0.0f;
    for (int k = 0; k <= TRACKS; ++k) {
        spread += fabsf(map[k] - centre * depth[k]);
        nearer += fabsf(depth[k]);
    }
    return 0.5f * spread * per_depth * reciprocal(fmaxf(1.0f - 0.5f * nearer * per_depth, 1e-3f));
}

// A thread for each voxel, or RUNS runs of slices. It visits only the pixels in the voxel's shadow.
template <int TRACKS, bool WIDE, bool PAIR, int SLICES, int RUNS = 1>
VARD_FN void back(const Projection& p, Index thread) {
    const Spread<SLICES, RUNS> own(p.first_thread + thread, p.nz);
    const int iy = (int)quotient(own.pillar, p.nx), ix = (int)(own.pillar - (Index)iy * p.nx);
    const int iz = own.lowest;
    const float y = (float)iy, x = (float)ix, z = TRACKS == 1 ? 0.0f : (float)iz;
    const bool supported = ix >= p.support[2 * iy] && ix < p.support[2 * iy + 1];
    // A beam reaches half a pixel further than its ray; on a tilted detector its box reaches more.
    const float margin = !WIDE ? 0.01f : TRACKS == 1 ? 0.6f : 2.0f;

    Totals<SLICES, PAIR> totals[RUNS];
#pragma unroll
    for (int run = 0; run < RUNS; ++run)
        if (p.accumulate && own.has(run))
            totals[run].add(1.0f, p.mean, p.square, own.pillar * p.nz + own.slice(run));
#pragma unroll 1
    for (int view = 0; supported && view < p.views; ++view) {
        const Camera camera = ((const Camera*)p.cameras)[view];
        const Spot spot = spot_of(camera, y, x, z);
        float radius =
            shadow_radius<TRACKS>(camera.column, camera.depth, spot.column, spot.per_depth);
        float low = spot.column - radius, high = spot.column + radius;
        if (TRACKS == 1 && p.curved) {
            float one = column_on_arc(camera, low), other = column_on_arc(camera, high);
            low = fminf(one, other), high = fmaxf(one, other);
        }
        const Pixels columns = pixels_between(low, high, margin, p.columns);
        Pixels rows = {0, 0};
        if (TRACKS == 2) {
            radius = shadow_radius<TRACKS>(camera.row, camera.depth, spot.row, spot.per_depth);
            rows = pixels_between(spot.row - radius, spot.row + radius, margin, p.rows);
        }
#pragma unroll 1
        for (int column = columns.first; column <= columns.last; ++column) {
            const Index line = (Index)view * p.columns + column;
#pragma unroll 1
            for (int row = rows.first; row <= rows.last; ++row) {
                const Index pixel = line * p.rows + row;
                const float weight =
                    weight_at<TRACKS, WIDE>(p, TRACKS == 1 ? line : pixel, y, x, z);
                const float *means = p.mean_rays + pixel, *squares = PAIR ? p.square_rays + pixel : means;
#pragma unroll
                for (int run = 0; run < RUNS; ++run)
                    totals[run].add(weight, means, squares, TRACKS == 1 ? own.slice(run) : 0);
            }
        }
    }
#pragma unroll
    for (int run = 0; run < RUNS; ++run)
        if (own.has(run)) totals[run].store(p.mean, p.square, own.pillar * p.nz + own.slice(run));
}

#define PROJECTORS(name, TRACKS, WIDE, SLICES)                                           \
    GPU_KERNEL(forward_##name, (forward<TRACKS, WIDE, false, SLICES>), Projection)       \
    GPU_KERNEL(forward_##name##_pair, (forward<TRACKS, WIDE, true, SLICES>), Projection) \
    GPU_KERNEL(back_##name, (back<TRACKS, WIDE, false, SLICES>), Projection)             \
    GPU_KERNEL(back_##name##_pair, (back<TRACKS, WIDE, true, SLICES>), Projection)

PROJECTORS(plane, 1, false, 1)
PROJECTORS(plane4, 1, false, 4)
PROJECTORS(space, 2, false, 1)
PROJECTORS(wide_plane, 1, true, 1)
PROJECTORS(wide_plane4, 1, true, 4)
PROJECTORS(wide_space, 2, true, 1)
GPU_KERNEL(back_plane16, (back<1, false, false, 4, 4>), Projection)
GPU_KERNEL(back_plane8_pair, (back<1, false, true, 4, 2>), Projection)  // 16 would spill
