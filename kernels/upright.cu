// The projector for upright cones; upright.h has its weights. Back projection takes rays that
// `scale_by_length` has prepared. The CPU's loops are in cpu/upright.h.
#include "camera.h"
#include "launch.h"
#include "upright.h"

// An item is LANES rows of one column.
struct ScaleByLength {
    float* mean_out;
    float* square_out;
    const float* mean_rays;
    const float* square_rays;  // may be null
    const float* rays;
    const float* upright;
    int rows;

    VARD_METHOD void operator()(Index i) const {
        const int runs = (rows + LANES - 1) / LANES;
        const Index line = quotient(i, runs);
        const int row = (int)(i - line * runs) * LANES;
        const Column& column = ((const Column*)upright)[line];
        const Cursor at = cursor_at(line * rows + row, (line + 1) * rows);
        const Real rise = rise_of(column, to_real(lane_numbers() + row));
        const Real length = length_of(((const Ray<1>*)rays)[line], column, rise);
        at.store(mean_out, at.load(mean_rays) * length);
        if (square_rays) at.store(square_out, at.load(square_rays) * square(length));
    }
};
ITEM_KERNEL(scale_by_length, ScaleByLength)

#ifndef VARD_CPU
// Rows for each thread going forward, and voxels along z going back. A thread's own are STRIDE
// apart, so that neighbouring threads read neighbouring addresses.
constexpr int RUN = 8, STRIDE = 8, TALL = RUN * STRIDE;
constexpr int PATCH = 4;  // a block's pillars lie in a square of this side, so their shadows overlap

// Hides how an address was made. NVRTC would otherwise redo those 64-bit sums for every load.
VARD_FN const float* settled(const float* address) {
#ifdef __CUDA_ARCH__
    asm("" : "+l"(address));
#endif
    return address;
}

template <bool PAIR>
VARD_FN void forward_cone(const Projection& p, Index thread) {
    thread += p.first_thread;
    const Index lines = (Index)p.views * p.columns, group = thread / STRIDE;
    const Index line = group % lines;
    const int first_row = (int)(group / lines) * TALL + (int)(thread % STRIDE);
    if (first_row >= p.rows) return;
    const Ray<1> path = ((const Ray<1>*)p.rays)[line];
    const Band band = band_of(p, path);
    if (band.skipped) return;
    const Column column = ((const Column*)p.upright)[line];
    const int row_stride = p.nx * p.nz, extent = path.axis() ? p.ny : p.nx;
    const int step = path.axis() ? p.nz : row_stride, step_across = path.axis() ? row_stride : p.nz;
    const float lowest_face = 0.5f - column.source_height;

    float rise[RUN], flatness[RUN], mean[RUN] = {}, squares[RUN] = {};
#pragma unroll
    for (int k = 0; k < RUN; ++k) {
        rise[k] = rise_of(column, (float)(first_row + k * STRIDE));
        flatness[k] = flatness_of(rise[k]);
    }
#pragma unroll 1
    for (int turn = 2 * band.first; turn < 2 * band.stop; ++turn) {
        const float layer = (float)(turn >> 1), side = (float)(turn & 1);
        const Split parts = split(path.track[0], path.steepness[0], layer);
        const Crossing<float> way = crossing_of(path, column, layer, parts.lower_share, side);
        const int cell = (int)(parts.cell + side);
        if (way.share == 0.0f || (unsigned)cell >= (unsigned)extent) continue;
        const Index pillar = (Index)(turn >> 1) * step + (Index)cell * step_across;
        const float *means = settled(p.mean + pillar), *variances = PAIR ? settled(p.square + pillar) : means;
        const float per_span = reciprocal(way.span);
        const float per_thickness = reciprocal(thickness_of(p.height, way.middle));
#pragma unroll
        for (int k = 0; k < RUN; ++k) {
            const float z = round_down(column.source_height + rise[k] * way.middle);
            const float lower = way.share * share_under(z + lowest_face, rise[k], way.middle,
                                                        steepness_of(flatness[k], per_span, per_thickness));
#pragma unroll
            for (int j = 0; j < 2; ++j) {
                const float weight = j ? way.share - lower : lower;
                const bool inside = (unsigned)((int)z + j) < (unsigned)p.nz;
                mean[k] += weight * (inside ? gather(means + j, (int)z) : 0.0f);
                if (PAIR) squares[k] += square(weight) * (inside ? gather(variances + j, (int)z) : 0.0f);
            }
        }
    }
#pragma unroll
    for (int k = 0; k < RUN; ++k) {
        const int row = first_row + k * STRIDE;
        const float length = length_of(path, column, rise[k]);
        if (row >= p.rows) break;
        if (band.adds && mean[k] == 0.0f && squares[k] == 0.0f) continue;  // as when it misses a slab
        const Index ray = line * p.rows + row;
        p.mean_rays[ray] = mean[k] * length + (band.adds ? p.mean_rays[ray] : 0.0f);
        if (PAIR) p.square_rays[ray] = squares[k] * square(length) + (band.adds ? p.square_rays[ray] : 0.0f);
    }
}

template <bool PAIR>
VARD_FN void back_cone(const Projection& p, Index thread) {
    // Patches go along a band of 16 before they go across, and a whole plane before the next heights.
    constexpr int BAND = 16;
    thread += p.first_thread;
    const int patches_x = (p.nx + PATCH - 1) / PATCH, bands = (p.ny + PATCH * BAND - 1) / (PATCH * BAND);
    const int within = (int)(thread % (STRIDE * PATCH * PATCH));
    const Index patch = thread / (STRIDE * PATCH * PATCH), strip = patch / BAND / patches_x;
    const int iy = ((int)(strip % bands) * BAND + (int)(patch % BAND)) * PATCH + within / STRIDE / PATCH;
    const int ix = (int)(patch / BAND % patches_x) * PATCH + within / STRIDE % PATCH;
    const int first_z = (int)(strip / bands) * TALL + within % STRIDE;
    if (iy >= p.ny || ix >= p.nx || first_z >= p.nz) return;
    const bool supported = ix >= p.support[2 * iy] && ix < p.support[2 * iy + 1];
    const float y = (float)iy, x = (float)ix;

    float mean[RUN] = {}, squares[RUN] = {};
#pragma unroll 1
    for (int view = 0; supported && view < p.views; ++view) {
        const Pixels shadow = shadow_columns(((const Camera*)p.cameras)[view], y, x, p.columns);
#pragma unroll 1
        for (int pixel = shadow.first; pixel <= shadow.last; ++pixel) {
            const Index line = (Index)view * p.columns + pixel;
            const Ray<1> path = ((const Ray<1>*)p.rays)[line];
            const Column column = ((const Column*)p.upright)[line];
            const float layer = path.axis() ? x : y;
            const Split parts = split(path.track[0], path.steepness[0], layer);
            const float side = (path.axis() ? y : x) - parts.cell;
            const Crossing<float> way = crossing_of(path, column, layer, parts.lower_share, side);
            if (way.share == 0.0f || (side != 0.0f && side != 1.0f)) continue;
            const float per_span = reciprocal(way.span);
            const float per_near = reciprocal(way.middle - 0.5f * way.span);
            const float per_far = reciprocal(way.middle + 0.5f * way.span);
            const float thickness = thickness_of(p.height, way.middle);
            const float per_thickness = reciprocal(thickness), thick = thickness * per_near;
            const float lowest_face = 0.5f - column.source_height;
            const float *rays = settled(p.mean_rays + line * p.rows);
            const float *square_rays = PAIR ? settled(p.square_rays + line * p.rows) : rays;
            float face[RUN], row[RUN];
#pragma unroll
            for (int k = 0; k < RUN; ++k) {
                face[k] = (float)(first_z + k * STRIDE - 1) + lowest_face;
                row[k] = first_row_of(column, face[k], per_near, per_far, thick);
            }
            const float reach = fmaxf(fabsf(face[0]), fabsf(face[RUN - 1])) + 1.0f;
#pragma unroll 1
            for (int left = rows_across(reach, per_near, per_far, thick); left > 0; --left)
#pragma unroll
                for (int k = 0; k < RUN; ++k) {
                    const float rise = rise_of(column, row[k]);
                    const float steepness = steepness_of(flatness_of(rise), per_span, per_thickness);
                    const float weight = way.share * share_within(face[k], rise, way.middle, steepness);
                    const int at = (int)row[k];
                    const bool inside = (unsigned)at < (unsigned)p.rows;
                    mean[k] += weight * (inside ? gather(rays, at) : 0.0f);
                    if (PAIR) squares[k] += square(weight) * (inside ? gather(square_rays, at) : 0.0f);
                    row[k] += 1.0f;
                }
        }
    }
#pragma unroll
    for (int k = 0; k < RUN; ++k) {
        if (first_z + k * STRIDE >= p.nz) break;
        const Index voxel = ((Index)iy * p.nx + ix) * p.nz + first_z + k * STRIDE;
        p.mean[voxel] = p.accumulate ? p.mean[voxel] + mean[k] : mean[k];
        if (PAIR) p.square[voxel] = p.accumulate ? p.square[voxel] + squares[k] : squares[k];
    }
}

GPU_KERNEL(forward_upright, forward_cone<false>, Projection)
GPU_KERNEL(forward_upright_pair, forward_cone<true>, Projection)
GPU_KERNEL(back_upright, back_cone<false>, Projection)
GPU_KERNEL(back_upright_pair, back_cone<true>, Projection)
#endif
