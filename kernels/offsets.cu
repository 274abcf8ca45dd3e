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
    const float* first;  // the estimate that the data alone gave
    const float* gradient;
    const float* subset_gradient;
    const float* curvature;
    const float* precision;
    float subset_scale;
    float momentum;
    float damping;
    float bound;  // on an offset's distance from `first`, over its prior's standard deviation

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real from = at.load(ahead), prior = at.load(precision), anchor = at.load(offsets);
        const Real slope =
            at.load(gradient) + subset_scale * at.load(subset_gradient) + prior * (anchor + from);
        const Real free = from - slope / (damping * (at.load(curvature) + prior) + 1e-20f);
        const Real most = bound / root(prior + 1e-20f);
        const Real middle = at.load(first) - anchor;
        const Real next = lesser(greater(free, middle - most), middle + most);
        at.store(ahead, next + momentum * (next - at.load(moved)));
        at.store(moved, next);
    }
};
LANE_KERNEL(offset_step, OffsetStep, 0)
