// Finds faint features in the residual image, and makes the standard deviation. Volumes are
// (y, x, z).
#include "launch.h"

// From standardised residuals to the line integrals that the image lacks, or to their variances.
// One count is added to each weight, so that a starved ray says little.
struct ResidualLines {
    float* rays;
    const float* weights;
    int variances;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real w = at.load(weights), noise = root(w + 1e-20f) / (w + 1.0f);
        at.store(rays, variances ? square(noise) : -noise * at.load(rays));
    }
};
LANE_KERNEL(residual_lines, ResidualLines, 0)

// Along one axis: the sum of neighbours weighted by taps[|distance|], or with no taps the neighbour
// of the greatest magnitude. Beyond the grid there is nothing.
struct Sweep {
    float* out;
    const float* x;
    const float* taps;
    Index stride;
    int period;  // stride times the axis's length; 0 for the outermost axis
    int radius;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Whole place = period ? at.phase(period) : Whole{};
        Real found = taps ? taps[0] * at.load(x) : at.load(x);
        for (int k = 1; k <= radius; ++k) {
            const Index step = k * stride;
            Real before = at.load(x, -step), after = at.load(x, step);
            if (period) {
                before = pick(place >= (int)step, before, splat(0.0f));
                after = pick(place < period - (int)step, after, splat(0.0f));
            }
            if (taps) {
                found += taps[k] * (before + after);
            } else {
                found = pick(magnitude(before) > magnitude(found), before, found);
                found = pick(magnitude(after) > magnitude(found), after, found);
            }
        }
        at.store(out, found);
    }
};
LANE_KERNEL(sweep, Sweep, 0)

// Replaces a smoothed image by how far it stands from its surroundings, in standard deviations of a
// noise whose variance is noise * by_slice[z].
struct Significance {
    float* smoothed;
    const float* noise;
    const float* by_slice;
    const float* surroundings;
    int nz;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real variance = at.load(noise) * at.load_repeated(by_slice, nz);
        const Real value = at.load(smoothed) - at.load(surroundings);
        at.store(smoothed, pick(variance > 0.0f, value / root(greater(variance, 1e-30f)), splat(0.0f)));
    }
};
LANE_KERNEL(significance, Significance, 0)

// Keeps the significance only at peaks that are faint, roundish and alone. An edge makes a ridge
// instead, which noise can break into peaks; but their surroundings slope. Sum: the peaks.
struct Peaks {
    float* out;
    const float* significance;
    const float* surroundings;
    const float* noise;
    const float* by_slice;
    double* partial;
    int nx;
    int nz;
    int lag;  // voxels, over which the peak's shape is judged
    float threshold;
    float ceiling;
    float roundness;  // the least product of its two curvatures, over their mean squared
    float clutter;    // the most that its surroundings may vary beyond their noise, over its height
    float slope;      // the most that they may rise from one side of it to the other, likewise

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real own = at.load(significance), size = magnitude(own);
        const Real sign = pick(own < 0.0f, splat(-1.0f), splat(1.0f));
        auto fall = [&](int dy, int dx, int dz = 0) {
            return size - sign * at.load(significance, ((Index)dy * nx + dx) * nz + dz);
        };
        auto bend = [&](int dy, int dx) { return fall(dy, dx) + fall(-dy, -dx); };
        Real least = lesser(lesser(fall(1, 0), fall(-1, 0)), lesser(fall(0, 1), fall(0, -1)));
        if (nz > 1) {
            const Whole z = at.phase(nz);
            least = lesser(least, lesser(pick(z > 0, fall(0, 0, -1), size), pick(z < nz - 1, fall(0, 0, 1), size)));
        }
        const Real yy = bend(lag, 0), xx = bend(0, lag), xy = 0.25f * (bend(lag, lag) - bend(lag, -lag));
        const auto round = yy * xx - square(xy) > roundness * 0.25f * square(yy + xx);
        Real ring = splat(0.0f);
        VARD_UNROLLED
        for (int k = 0; k < 9; ++k) {
            const int dy = k / 3 - 1, dx = k % 3 - 1, far = dy && dx ? (5 * lag + 1) / 3 : (7 * lag + 1) / 3;
            if (dy || dx) ring += square(size - fall(far * dy, far * dx) + 0.1f * size);
        }
        const auto alone = ring < 8.0f * (2.0f + square(clutter * size));
        auto rise = [&](Index step) {
            return square(at.load(surroundings, lag * step) - at.load(surroundings, -lag * step));
        };
        const Real variance = at.load(noise) * at.load_repeated(by_slice, nz);
        const auto level = rise(nz) + rise((Index)nx * nz) < square(slope * size) * variance;
        const auto peak = round & alone & level & (least >= 0.0f) & (size > threshold) & (size < ceiling);
        at.store(out, pick(peak, own, splat(0.0f)));
        at.add(0, pick(peak, splat(1.0f), splat(0.0f)));
    }
};
LANE_KERNEL(peaks, Peaks, 1)

// Replaces the significance by a soft mask, which reaches to where it has fallen to `level` of the
// nearby peak; and replaces that peak by 1 - mask.
struct Outline {
    float* significance;
    float* peak;
    float level;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real top = at.load(peak);
        const Real share = at.load(significance) * top / greater(square(top), 1e-12f);
        const Real mask = saturate(2.0f * share / level - 1.0f) * saturate(4.0f - 2.0f * share);
        at.store(significance, mask);
        at.store(peak, 1.0f - mask);
    }
};
LANE_KERNEL(outline, Outline, 0)

// Moves what the mean has beyond its background, `sum` over `area`, into `features`.
struct Lift {
    float* features;
    float* mean;
    const float* mask;
    const float* sum;
    const float* area;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real m = at.load(mean), background = (at.load(sum) + 1e-4f * m) / (at.load(area) + 1e-4f);
        const Real lifted = at.load(mask) * (m - background);
        at.store(features, at.load(features) + lifted);
        at.store(mean, m - lifted);
    }
};
LANE_KERNEL(lift, Lift, 0)

// Adds what the squared, smoothed residual has beyond noise * by_slice[z].
struct AddExcess {
    float* out;
    const float* smoothed;
    const float* noise;
    const float* by_slice;
    int nz;
    float share;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real floor = at.load(noise) * at.load_repeated(by_slice, nz);
        at.store(out, at.load(out) + share * greater(square(at.load(smoothed)) - floor, 0.0f));
    }
};
LANE_KERNEL(add_excess, AddExcess, 0)

// The mean squared step from a voxel to its four neighbours in the slice.
VARD_FN Real roughness(const Cursor& at, const float* image, int nx, int nz) {
    const Real m = at.load(image);
    const Whole place = at.phase(nx * nz);
    auto step = [&](Index offset) { return square(at.load(image, offset) - m); };
    return 0.25f * (step((Index)nx * nz) + step(-(Index)nx * nz) +
                    pick(place >= nz, step(-nz), splat(0.0f)) +
                    pick(place < (nx - 1) * nz, step(nz), splat(0.0f)));
}

// out = shares of the variance v, the roughness g and sqrt(v g), plus `extra`, which may be null.
struct Calibrate {
    float* out;
    const float* variance;
    const float* mean;
    const float* extra;
    int nx;
    int nz;
    float posterior_share;
    float edge_share;
    float joint_share;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real v = at.load(variance), g = roughness(at, mean, nx, nz);
        const Real own = posterior_share * v + edge_share * g + joint_share * root(v * g + 1e-30f);
        at.store(out, extra ? own + at.load(extra) : own);
    }
};
LANE_KERNEL(calibrate, Calibrate, 0)

// Trilinear interpolation: voxel (y, x, z) of `out` lies at first + step * (y, x, z) in `coarse`.
struct Resample {
    float* out;
    const float* coarse;
    int nx;
    int nz;
    int coarse_ny;
    int coarse_nx;
    int coarse_nz;
    float first_y;
    float first_x;
    float first_z;
    float step_y;
    float step_x;
    float step_z;

    VARD_METHOD void operator()(const Cursor& at) const {
        auto place = [](Whole index, float first, float step, int extent) {
            return lesser(greater(first + step * to_real(index), 0.0f), extent - 1.0f);
        };
        const Real y = place(at.coordinate((Index)nx * nz, 1 << 30), first_y, step_y, coarse_ny);
        const Real x = place(at.coordinate(nz, nx), first_x, step_x, coarse_nx);
        const Real z = place(at.coordinate(1, nz), first_z, step_z, coarse_nz);
        Real sum = splat(0.0f);
        VARD_UNROLLED
        for (int k = 0; k < 8; ++k) {
            const Real j = round_down(y) + (float)(k / 4), i = round_down(x) + (float)(k / 2 % 2);
            const Real h = round_down(z) + (float)(k % 2);
            const Real share =
                (1.0f - magnitude(y - j)) * (1.0f - magnitude(x - i)) * (1.0f - magnitude(z - h));
            const Whole cell = (to_whole(lesser(j, coarse_ny - 1.0f)) * coarse_nx +
                                to_whole(lesser(i, coarse_nx - 1.0f))) * coarse_nz +
                               to_whole(lesser(h, coarse_nz - 1.0f));
            sum += share * gather(coarse, cell);
        }
        at.store(out, sum);
    }
};
LANE_KERNEL(resample, Resample, 0)
