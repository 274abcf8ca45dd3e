// Filters the edges of a (y, x, z) image, in the planes of two of its axes. These are called y and x
// here, whichever they are.
//
// Where an edge passes, gamma is large and the prior lets go in every direction. So the voxels on
// it keep their noise, and what the voxels' squares cannot fit blunts it. But a real edge runs on
// smoothly, and is no wider than one voxel.
#include "launch.h"

// A mix of the second differences at a voxel: along x, along y, and across both.
struct Bend {
    Real xx, yy, xy;

    template <class Get>
    VARD_METHOD Real of(Get get) const {
        const Real twice = 2.0f * get(0, 0);
        return xx * (get(0, -1) + get(0, 1) - twice) + yy * (get(-1, 0) + get(1, 0) - twice) +
               0.25f * xy * ((get(1, 1) + get(-1, -1)) - (get(1, -1) + get(-1, 1)));
    }
    // A fourth difference, which sees ripples but not an edge's own curve.
    template <class Get>
    VARD_METHOD Real twice(Get get) const {
        return of([&](int j, int i) VARD_INLINED {
            return of([&](int dy, int dx) VARD_INLINED { return get(j + dy, i + dx); });
        });
    }
};

struct FilterEdges {
    float* out;
    const float* mean;
    const float* variance;
    int stride_y;
    int stride_x;
    int period_y;      // stride times the axis's length; 0 for the outermost axis
    int period_x;
    int margin;        // voxels at each end of x that are left as they are
    float doubt;       // where the squared slope is this many variances, half as much is removed
    float along;       // the share of the ripple along a straight edge that is removed
    float round;       // the same where an edge turns
    float steepening;  // of a voxel that is nearly full, or nearly empty

    VARD_METHOD Index furthest() const { return 3 * ((Index)stride_y + stride_x); }
    VARD_METHOD void operator()(const Cursor& at) const {
        const Whole y = period_y ? at.phase(period_y) : Whole{}, x = at.phase(period_x);
        auto m = [&](int dy, int dx) VARD_INLINED {
            Real value = at.load(mean, dy * stride_y + dx * stride_x);
            if (dx != 0)
                value = pick(dx < 0 ? x >= -dx * stride_x : x < period_x - dx * stride_x, value, splat(0.0f));
            if (period_y == 0) return value;
            const int step = dy * stride_y;
            return pick((y >= -step) & (y < period_y - step), value, splat(0.0f));
        };
        // The slopes at the 6 x 6 corners around, weighted by a Gaussian of 1.7 voxels.
        auto tap = [](int k) {
            return k == 0 || k == -1 ? 0.2427f : k == 1 || k == -2 ? 0.1718f : 0.0855f;
        };
        Real xx = splat(0.0f), yy = xx, xy = xx, low = m(0, 0), high = low;
#pragma unroll 1  // or the GPU runs out of registers
        for (int j = -3; j < 3; ++j) {
            VARD_UNROLLED
            for (int i = -3; i < 3; ++i) {
                const Real rising = m(j + 1, i + 1) - m(j, i), falling = m(j, i + 1) - m(j + 1, i);
                const Real x = rising + falling, y = rising - falling;
                const float weight = 0.25f * tap(j) * tap(i);
                xx += weight * x * x, yy += weight * y * y, xy += weight * x * y;
                if (j * j < 2 && i * i < 2)
                    low = lesser(low, m(j, i)), high = greater(high, m(j, i));
            }
        }
        const Real slope = xx + yy + 1e-20f, even = (xx - yy) / slope, odd = 2.0f * xy / slope;
        const Real straight = root(square(even) + square(odd) + 1e-18f);  // 1 on a straight edge
        const Real cosine = even / straight, sine = odd / straight;       // of twice its normal
        const Bend tangent{0.5f - 0.5f * cosine, 0.5f + 0.5f * cosine, -sine};
        const Bend saddle{-cosine, cosine, -2.0f * sine};
        const Real ripple = along * straight * tangent.twice(m) +
                            round * (1.0f - square(straight)) * saddle.twice(m);
        const Real unsure = doubt * at.load(variance);
        const Real own = m(0, 0), full = (own - low) / (high - low + 1e-20f);
        const Real steeper = steepening * (high - own) * full * (2.0f * full - 1.0f);
        const Real moved = own + steeper - ripple * unsure / (slope + unsure);
        const auto inner = (x >= margin * stride_x) & (x < period_x - margin * stride_x);
        at.store(out, pick(inner, lesser(greater(moved, low), high), own));  // so it makes no new peak
    }
};
LANE_KERNEL(filter_edges, FilterEdges, 0)
