// Arithmetic on rays. y is the counts, eta the flat, p and p~ the projections of the mean and the
// variance, and mu = eta exp(-p + strength p~ / 2) the expected counts. A ray with no flat is
// absent.
#include "launch.h"

// The post-log projection. Half a count stands in for none.
VARD_FN Real post_log(Real y, Real eta) {
    return pick(eta > 0.0f, logarithm(greater(eta, 1e-20f) / greater(y, 0.5f)), splat(0.0f));
}

// Sums: what `expect` leaves out of the data term, y + y log(eta / y); the rays that are present.
struct Survey {
    const float* counts;
    const float* flat;
    double* partial;

    VARD_METHOD void operator()(const Cursor& at) const {
        Real y = at.load(counts), eta = at.load(flat);
        at.add(0, y);
        at.add(0, y * logarithm(greater(eta, 1e-15f) / greater(y, 1e-15f)));
        at.add(1, pick(eta > 0.0f, splat(1.0f), splat(0.0f)));
    }
};
LANE_KERNEL(survey, Survey, 2)

// Writes the residual y - mu, and replaces p~ by mu / 2, ready to be projected back.
// Sums: the data term less its constant, in a form that does not cancel; Pearson's chi-square.
struct Expect {
    const float* counts;
    const float* flat;
    const float* lines;  // p; may be mean_rays
    float* mean_rays;
    float* square_rays;  // null for a point estimate
    float* expected;     // receives mu; may be null
    double* partial;
    float strength;
    float inflation;  // of the variance's effect on the data, on an oversampled grid

    VARD_METHOD void operator()(const Cursor& at) const {
        Real y = at.load(counts);
        Real spread =
            square_rays ? 0.5f * strength * inflation * at.load(square_rays) : splat(0.0f);
        Real exponent = lesser(spread - at.load(lines), 30.0f);
        Real mu = at.load(flat) * exponential(greater(exponent, -50.0f));
        Real ratio = greater(mu, 1e-30f) / greater(y, 1e-6f);
        Real misfit = pick(y > 1e-6f, y * ((ratio - 1.0f) - logarithm(greater(ratio, 1e-37f))), mu);
        at.add(0, misfit + y * (spread + greater(-50.0f - exponent, 0.0f)));
        at.add(1, square(y - mu) / greater(mu, 1e-3f));
        at.store(mean_rays, y - mu);
        if (square_rays) at.store(square_rays, 0.5f * inflation * mu);
        if (expected) at.store(expected, mu);
    }
};
LANE_KERNEL(expect, Expect, 2)

// How the residual has changed since the anchor, whose projection and curvature are `lines` and
// `weights`. The anchor supplies the exact gradient, so this need only be near.
struct ResidualChange {
    const float* rays;
    const float* lines;
    const float* weights;
    const float* offsets;  // by pixel: how far each has moved since the anchor; may be null
    float* out;
    int pixels;     // in a view
    int reach;      // from a ray to its neighbour across the detector
    float mixing;   // of neighbours' changes; see scanner.cu
    int linear;     // the anchor is the post-log data, and not a fit

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real w = at.load(weights), moved = at.load(rays) - at.load(lines);
        const Real own = offsets ? moved + at.load_repeated(offsets, pixels) : moved;
        Real change = w * (linear ? own : 1.0f - exponential(lesser(-own, 1.0f)));
        if (mixing != 0.0f) {
            const Whole place = at.phase(pixels);
            auto from = [&](Index step) {
                return lesser(w, at.load(weights, step)) *
                       (at.load(rays, step) - at.load(lines, step) - moved);
            };
            change += mixing * (pick(place >= reach, from(-reach), splat(0.0f)) +
                                pick(place < pixels - reach, from(reach), splat(0.0f)));
        }
        at.store(out, change);
    }
};
LANE_KERNEL(residual_change, ResidualChange, 0)

// The post-log model as an anchor: its lines and weights.
struct AnchorPostLog {
    const float* counts;
    const float* flat;
    float* lines;
    float* weights;

    VARD_METHOD void operator()(const Cursor& at) const {
        Real y = at.load(counts), eta = at.load(flat);
        at.store(lines, post_log(y, eta));
        at.store(weights, pick(eta > 0.0f, greater(y, 0.5f), splat(0.0f)));
    }
};
LANE_KERNEL(anchor_post_log, AnchorPostLog, 0)

// The weighted least-squares model of the post-log data: rays = w (slope rays - data
// * post_log), with the weight w = max(y, 1/2). If given, `half_weights` receives w / 2.
struct WeighPostLog {
    const float* counts;
    const float* flat;
    float* rays;
    float* half_weights;
    float slope;
    float data;

    VARD_METHOD void operator()(const Cursor& at) const {
        Real y = at.load(counts), eta = at.load(flat);
        Real weight = pick(eta > 0.0f, greater(y, 0.5f), splat(0.0f));
        Real model = slope != 0.0f ? slope * at.load(rays) : splat(0.0f);
        at.store(rays, weight * (model - data * post_log(y, eta)));
        if (half_weights) at.store(half_weights, 0.5f * weight);
    }
};
LANE_KERNEL(weigh_post_log, WeighPostLog, 0)

// Replaces p by a residual of nearly constant variance: 2 (sqrt(y + 3/8) - sqrt(mu + 1/8)).
struct Standardise {
    const float* counts;
    const float* flat;
    float* rays;

    VARD_METHOD void operator()(const Cursor& at) const {
        Real eta = at.load(flat), mu = eta * exponential(-at.load(rays));
        Real residual = 2.0f * (root(at.load(counts) + 0.375f) - root(mu + 0.125f));
        at.store(rays, pick(eta > 0.0f, residual, splat(0.0f)));
    }
};
LANE_KERNEL(standardise, Standardise, 0)

// Zeroes the counts of the rays that have no flat.
struct DropAbsent {
    float* counts;
    const float* flat;

    VARD_METHOD void operator()(const Cursor& at) const {
        at.store(counts, pick(at.load(flat) > 0.0f, at.load(counts), splat(0.0f)));
    }
};
LANE_KERNEL(drop_absent, DropAbsent, 0)

struct Attenuate {
    float* flat;
    const float* lines;

    VARD_METHOD void operator()(const Cursor& at) const {
        at.store(flat, at.load(flat) * exponential(-at.load(lines)));
    }
};
LANE_KERNEL(attenuate, Attenuate, 0)
