// The errors in the pixels' gains. Arrays of pixels are (column, row).
#include "launch.h"

// By pixel: the sum over the views, added to `out` if `accumulate`.
struct SumViews {
    float* out;
    const float* rays;
    int views;
    int accumulate;

    VARD_METHOD void operator()(const Cursor& at) const {
        Real sum = accumulate ? at.load(out) : splat(0.0f);
        for (int view = 0; view < views; ++view) sum += at.load(rays + view * at.count);
        at.store(out, sum);
    }
};
LANE_KERNEL(sum_views, SumViews, 0)

// A share of a Newton step for each pixel's offset, with the image's momentum. A ring and its stripe
// must move together, so an offset that lagged would hold both back.
struct OffsetStep {
    float* moved;  // since the anchor
    float* ahead;  // the same, with momentum
    const float* offsets;
    const float* gradient;
    const float* subset_gradient;
    const float* curvature;
    const float* precision;
    float subset_scale;
    float momentum;
    float damping;
    float bound;  // on an offset, over its prior's standard deviation

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real from = at.load(ahead), prior = at.load(precision), anchor = at.load(offsets);
        const Real slope =
            at.load(gradient) + subset_scale * at.load(subset_gradient) + prior * (anchor + from);
        const Real free = from - slope / (damping * (at.load(curvature) + prior) + 1e-20f);
        const Real most = bound / root(prior + 1e-20f);
        const Real next = lesser(greater(free, -most - anchor), most - anchor);
        at.store(ahead, next + momentum * (next - at.load(moved)));
        at.store(moved, next);
    }
};
LANE_KERNEL(offset_step, OffsetStep, 0)

// The precision of each offset: that of the common spread. But a pixel that stands far from those
// on both sides of it is a fault of its own, and is hardly shrunk. And where the views' mean
// projection bends sharply on both sides of the axis, an edge runs round it. The prior would reshape
// that edge at the offsets' cost, so they are held near zero there.
struct OffsetPrecision {
    float* precision;
    const float* offsets;
    const float* gradient;
    const float* curvature;
    const float* profile;  // the projection, summed over the views
    int columns;
    int rows;
    int mirror;        // the sum of a column and its mirror image
    float views;       // in the profile
    float sharp_bend;  // of the profile
    float variance;
    float noise_scale;
    float deviations;

    VARD_METHOD void operator()(Index i) const {
        const int column = (int)(i / rows);
        auto seen = [&](int c) {
            const Index k = i + (Index)(c - column) * rows;
            return c < 0 || c >= columns ? 0.0f : offsets[k] - gradient[k] / (curvature[k] + 1e-12f);
        };
        const float before = seen(column) - seen(column - 2), after = seen(column) - seen(column + 2);
        const float gap = before * after > 0.0f ? lesser(square(before), square(after)) : 0.0f;
        const float usual = variance + noise_scale / (curvature[i] + 1e-12f);
        auto bend_near = [&](int middle, int reach) {
            float most = 0.0f;
            for (int c = middle - reach; c <= middle + reach; ++c) {
                const Index k = i + (Index)(c - column) * rows;
                if (c > 0 && c < columns - 1)
                    most = greater(most, fabsf(profile[k - rows] - 2.0f * profile[k] + profile[k + rows]));
            }
            return most;
        };
        const float bend = lesser(bend_near(column, 1), bend_near(mirror - column, 4));
        const float held = variance / (1.0f + square(8.0f * greater(bend / sharp_bend - 1.0f, 0.0f)));
        // The misfit at such an edge is smaller than the edge, and is no fault.
        const bool fault = gap > square(deviations) * 2.0f * usual && square(bend) < gap * square(views);
        precision[i] = noise_scale / (fault ? gap : held);
    }
};
ITEM_KERNEL(offset_precision, OffsetPrecision)

// The most that a pixel has been darker than the fit over all views, beyond any near its mirror
// image: the misfit of a wall that runs round the axis is alike on both sides of it.
struct Dimness {
    float* out;
    const float* gradient;
    const float* curvature;
    int columns;
    int rows;
    int mirror;  // the sum of a column and its mirror image

    VARD_METHOD void operator()(Index i) const {
        const int column = (int)(i / rows);
        auto seen = [&](int c) {
            const Index k = i + (Index)(c - column) * rows;
            return c < 0 || c >= columns ? 0.0f : -gradient[k] / (curvature[k] + 1e-12f);
        };
        float across = 0.0f;
        for (int k = -2; k <= 2; ++k) across = greater(across, seen(mirror - column + k));
        out[i] = greater(out[i], seen(column) - across);
    }
};
ITEM_KERNEL(dimness, Dimness)
