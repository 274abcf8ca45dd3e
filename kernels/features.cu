// Finds faint features in the residual image. Volumes are (y, x, z).
#include "launch.h"

// From standardised residuals to the line integrals that the image lacks, or to their variances.
// One count is added to each weight, so that a starved ray says little.
struct ResidualLines {
    float* rays;
    const float* weights;
    float noise_scale;  // 0, unless variances are wanted
    float chance;       // a squared residual's part beyond this many variances adds to its own

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real w = at.load(weights), noise = root(w + 1e-20f) / (w + 1.0f);
        const Real r = at.load(rays), own = noise_scale + greater(square(r) - chance * noise_scale, 0.0f);
        at.store(rays, noise_scale > 0.0f ? square(noise) * own : -noise * r);
    }
};
LANE_KERNEL(residual_lines, ResidualLines, 0)

// Along one axis: the sum of neighbours weighted by taps[|distance|]. Beyond the grid there is nothing.
struct Sweep {
    float* out;
    const float* x;
    const float* taps;
    Index stride;
    int period;  // stride times the axis's length; 0 for the outermost axis
    int radius;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Whole place = period ? at.phase(period) : Whole{};
        Real found = taps[0] * at.load(x);
        for (int k = 1; k <= radius; ++k) {
            const Index step = k * stride;
            Real before = at.load(x, -step), after = at.load(x, step);
            if (period) {
                before = pick(place >= (int)step, before, splat(0.0f));
                after = pick(place < period - (int)step, after, splat(0.0f));
            }
            found += taps[k] * (before + after);
        }
        at.store(out, found);
    }
};
LANE_KERNEL(sweep, Sweep, 0)

// The value at an offset in the slice, or nothing beyond the grid. `place` is the phase in a row.
VARD_FN Real beside(const Cursor& at, const float* x, Whole place, int nx, int nz, int dy, int dx) {
    const Real value = at.load(x, ((Index)dy * nx + dx) * nz);
    return pick((place >= -dx * nz) & (place < (nx - dx) * nz), value, splat(0.0f));
}

// The sum of neighbours in the slice, from a table of (dy, dx, weight).
struct Stroke {
    float* out;
    const float* x;
    const float* table;
    int entries;
    int nx;
    int nz;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Whole place = at.phase(nx * nz);
        Real sum = splat(0.0f);
        for (const float* tap = table; tap < table + 3 * entries; tap += 3)
            sum += tap[2] * beside(at, x, place, nx, nz, (int)tap[0], (int)tap[1]);
        at.store(out, sum);
    }
};
LANE_KERNEL(stroke, Stroke, 0)

// From 0 to 1, where a smoothed image stands out from all of its `sides`, as an edge does not, and
// the prior has taken a notable part of that, and more than two halves of the views differ by. Sum: the marks.
struct Ridges {
    float* out;
    float* doubt;           // the most so far of a clear height times what it has lost
    const float* smoothed;  // the mean with its residuals
    const float* lost;      // the residuals alone
    const float* streaks;   // the mean square nearby of the halves' difference, smoothed alike
    const float* noise;     // times by_slice[z], the variance of the height
    const float* by_slice;
    const int* sides;  // (dy, dx, dz) for each
    double* partial;
    int count;
    int nx;
    int nz;
    float threshold;  // in standard deviations
    float notable;    // of the height
    float chance;     // times the root of `streaks`

    VARD_METHOD void operator()(const Cursor& at) const {
        const Whole place = at.phase(nx * nz), z = at.phase(nz);
        const Real own = at.load(smoothed), taken = at.load(lost);
        const Real sign = pick(taken < 0.0f, splat(-1.0f), splat(1.0f));
        Real least = splat(3e38f), most = splat(1e-20f);
        for (const int* side = sides; side < sides + 3 * count; side += 3) {
            const int dz = side[2];
            const Real other = dz ? pick((z >= -dz) & (z < nz - dz), at.load(smoothed, dz), own)
                                  : beside(at, smoothed, place, nx, nz, side[0], side[1]);
            least = lesser(least, sign * (own - other)), most = greater(most, sign * (own - other));
        }
        const Real variance = at.load(noise) * at.load_repeated(by_slice, nz);
        const Real clear = saturate(lesser(least / root(greater(variance, 1e-30f)) - threshold,
                                           sign * taken / root(at.load(streaks) + 1e-30f) - chance));
        const Real mark = clear * saturate(sign * taken / (notable * most) - 1.0f);
        // It counts from 3 deviations, and up to 8, where the prior has begun to keep it.
        const Real excess = lesser(square(greater(least, 0.0f)) - 9.0f * variance, 55.0f * variance);
        const Real height = root(greater(excess, 1e-30f));
        at.store(doubt, greater(at.load(doubt), pick(variance > 0.0f, height * sign * taken, variance)));
        at.store(out, pick(variance > 0.0f, mark, splat(0.0f)));
        at.add(0, pick(variance > 0.0f, mark, splat(0.0f)));
    }
};
LANE_KERNEL(ridges, Ridges, 1)

// Moves what was lost from the residuals' image to `features`, where the spread marks say so.
struct GiveBack {
    float* features;
    float* residuals;
    const float* lost;
    const float* marks;
    float gain;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real moved = saturate(gain * at.load(marks)) * at.load(lost);
        at.store(features, at.load(features) + moved);
        at.store(residuals, at.load(residuals) - moved);
    }
};
LANE_KERNEL(give_back, GiveBack, 0)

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
