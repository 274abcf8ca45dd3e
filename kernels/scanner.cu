// The likelihood of a real scanner. A ray with the line integral p expects the counts
//   mu = eta exp(-h(p + offset)) + background,    h(p) = log(1 + b p) / b,
// where b is the hardening and `offset` is its pixel's error of gain. Read noise is added to both
// y and mu, which gives their difference the right variance. A ray whose flat is negative has been
// set aside as an outlier, and can be taken back.
#include "launch.h"

// x + share * (its second difference across the detector). This map is its own transpose.
VARD_FN Real mixed(const Cursor& at, const float* x, float share, int pixels, int reach) {
    const Real own = at.load(x);
    if (share == 0.0f) return own;
    const Whole place = at.phase(pixels);
    return own + share * (pick(place >= reach, at.load(x, -reach) - own, splat(0.0f)) +
                          pick(place < pixels - reach, at.load(x, reach) - own, splat(0.0f)));
}

// log(1 + t) / t and (exp(t) - 1) / t, which do not cancel near zero.
VARD_FN Real log_ratio(Real t) {
    const Real safe = pick(magnitude(t) < 0.02f, splat(1.0f), t);
    return pick(magnitude(t) < 0.02f, 1.0f - t * (0.5f - t * (1.0f / 3 - 0.25f * t)),
                logarithm(1.0f + safe) / safe);
}
VARD_FN Real exp_ratio(Real t) {
    const Real safe = pick(magnitude(t) < 0.05f, splat(1.0f), t);
    return pick(magnitude(t) < 0.05f, 1.0f + t * (0.5f + t * (1.0f / 6 + t * (1.0f / 24))),
                (exponential(safe) - 1.0f) / safe);
}

struct Scanner {
    const float* counts;
    const float* flat;
    const float* scatter;  // the background as a share of the flat; null for `scatter_level`
    const float* known;    // the line integral of what is not being solved for; may be null
    const float* offsets;  // by pixel; may be null
    float* lines;          // the projection of the mean
    float* weights;        // the curvature of each ray's term
    float* residuals;      // signed roots of the deviance, of unit variance for Poisson noise
    float* slopes;         // of those, along the line integral
    double* partial;
    int pixels;
    int reach;
    float sharpening;
    float hardening;
    float scatter_level;
    float read_variance;
    int with_outliers;  // the rays that were set aside are compared too

    VARD_METHOD Real background(const Cursor& at, Real eta) const {
        return eta * (scatter ? at.load(scatter) : splat(scatter_level));
    }
    VARD_METHOD Real beyond(const Cursor& at) const {
        const Real outside = known ? mixed(at, known, -sharpening, pixels, reach) : splat(0.0f);
        return offsets ? outside + at.load_repeated(offsets, pixels) : outside;
    }
};

// The counts solved for p, as an anchor: writes `lines` and `weights`.
struct Linearise : Scanner {
    VARD_METHOD void operator()(const Cursor& at) const {
        const Real y = at.load(counts), eta = greater(at.load(flat), 0.0f);
        const Real extra = background(at, eta);
        const Real direct = greater(y - extra, 0.5f * root(1.0f + extra));
        const Real line = logarithm(greater(eta, 1e-20f) / direct);
        const Real bend = lesser(greater(hardening * line, -0.5f), 6.0f);
        const Real weight = square(direct * exponential(-bend)) / (direct + extra + read_variance);
        at.store(lines, pick(eta > 0.0f, line * exp_ratio(bend) - beyond(at), splat(0.0f)));
        at.store(weights, pick(eta > 0.0f, weight, splat(0.0f)));
    }
};
LANE_KERNEL(linearise, Linearise, 0)

// Writes `residuals`, `slopes` and `weights`. Sums: half the deviance; Pearson's chi-square.
struct Compare : Scanner {
    VARD_METHOD void operator()(const Cursor& at) const {
        const Real signed_flat = at.load(flat), eta = magnitude(signed_flat);
        const Real p = mixed(at, lines, -sharpening, pixels, reach) + beyond(at);
        const Real bend = greater(hardening * p, -0.5f);
        const Real line = hardening != 0.0f ? p * log_ratio(bend) : p;
        const Real direct = eta * exponential(greater(lesser(-line, 30.0f), -50.0f));
        const Real y = at.load(counts) + read_variance;
        const Real mu = greater(direct + background(at, eta) + read_variance, 1e-20f);

        const Real gap = y - mu, safe = greater(y, 1e-6f), excess = -gap / safe;
        const auto near = magnitude(excess) < 0.03f;
        const Real full = 2.0f * (y * logarithm(greater(safe / mu, 1e-30f)) - gap);
        const Real stretch =  // the deviance over the squared gap
            pick(near, (1.0f - excess * (2.0f / 3 - excess * (0.5f - 0.4f * excess))) / safe,
                 greater(full, 1e-25f) / greater(square(gap), 1e-30f));
        const Real deviance = stretch * square(gap);

        const Real used = pick((with_outliers ? eta : signed_flat) > 0.0f, splat(1.0f), splat(0.0f));
        const Real share = direct / (mu * (1.0f + bend)), scale = root(greater(stretch, 1e-30f));
        at.store(residuals, used * gap * scale);
        at.store(slopes, used * share / scale);
        at.store(weights, used * square(share) * mu);
        at.add(0, used * 0.5f * deviance);
        at.add(1, used * square(gap) / greater(mu, 1e-3f));
    }
};
LANE_KERNEL(compare, Compare, 2)

// Voxels misfit the finest detail of real projections, so that detail counts for less: the data
// term is r . mixed(r) / 2. Replaces the slopes by its gradient. Sum: what it adds to r . r / 2.
struct Pull {
    const float* residuals;
    float* slopes;
    double* partial;
    int pixels;
    int reach;
    float softening;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real own = at.load(residuals), soft = mixed(at, residuals, softening, pixels, reach);
        at.store(slopes, at.load(slopes) * soft);
        at.add(0, 0.5f * own * (soft - own));
    }
};
LANE_KERNEL(pull, Pull, 1)

struct Mix {
    float* out;
    const float* x;
    int pixels;
    int reach;
    float share;

    VARD_METHOD void operator()(const Cursor& at) const {
        at.store(out, mixed(at, x, share, pixels, reach));
    }
};
LANE_KERNEL(mix, Mix, 0)

// Judges each ray anew. An outlier gets a negative flat, and 1 in `out`.
//
// A fit that blunts an edge or a foil misses its edge-on rays, but makes up for that in the rays
// beside them, since it has the right amount of matter. What no neighbour makes up for is light
// that came or went in this view alone, which no object can do.
struct SetAside {
    float* out;
    float* flat;
    const float* residuals;
    const float* weights;
    const float* lines;
    const float* dropped;  // by view: 1 sets the whole view aside
    int pixels;
    int reach;
    float least_deviance;
    float least_gap;       // in the line integral
    float darkest;         // the least transmission at which a ray can be too dark
    float unmatched_part;  // of all the misfit nearby

    VARD_METHOD void operator()(const Cursor& at) const {
        const Whole place = at.phase(pixels);
        auto gap = [&](int by) { return at.load(residuals, by) / root(at.load(weights, by) + 1.0f); };
        const Real own = gap(0), size = magnitude(own), eta = magnitude(at.load(flat));
        Real net = own, gross = size, step = splat(0.0f);
        for (int k = 1; k <= 5; ++k) {
            const int by = k * reach;
            const float tap = lesser((6 - k) / 4.0f, 1.0f);
            const Real before = pick(place >= by, gap(-by), splat(0.0f));
            const Real after = pick(place < pixels - by, gap(by), splat(0.0f));
            net += tap * (before + after), gross += tap * (magnitude(before) + magnitude(after));
            // From one side to the other, since the fit takes in part of the ray's own fault.
            const auto within = (place >= by) & (place < pixels - by);
            if (k <= 2) step = greater(step, pick(within, magnitude(at.load(lines, by) - at.load(lines, -by)), step));
        }
        // Square voxels can misplace an edge's shadow by half their width.
        const auto far = (square(at.load(residuals)) > least_deviance) & (size > least_gap + 0.5f * step);
        const auto unmatched = net * own > unmatched_part * gross * size;
        const auto lit = (own > 0.0f) | (at.load(weights) > darkest * eta);
        const auto whole_view = gather(dropped, at.coordinate(pixels, 1 << 30)) > 0.0f;
        const auto outlier = ((far & unmatched & lit) | whole_view) & (eta > 0.0f);
        at.store(flat, pick(outlier, -eta, eta));
        at.store(out, pick(outlier, splat(1.0f), splat(0.0f)));
    }
};
LANE_KERNEL(set_aside, SetAside, 0)

// Averages the line integrals of `across` x `up` pixels, and turns them into counts again.
// `counts` and `flat` are (view, column, row), and the outputs are (view, row, column).
struct BinRays {
    float* binned_counts;
    float* binned_flat;
    const float* counts;
    const float* flat;
    int columns;
    int rows;
    int across;
    int up;

    VARD_METHOD void operator()(Index i) const {
        const int wide = columns / across, high = rows / up;
        const Index first = (i / wide / high * columns + i % wide * across) * rows + i / wide % high * up;
        float light = 0.0f, line = 0.0f;
        for (int c = 0; c < across; ++c)
            for (int r = 0; r < up; ++r) {
                const float eta = flat[first + (Index)c * rows + r];
                light += eta;
                if (eta > 0.0f) line += eta * logf(eta / (counts[first + (Index)c * rows + r] + 0.5f));
            }
        binned_flat[i] = light;
        binned_counts[i] = light > 0.0f ? fmaxf(light * expf(-line / light) - 0.5f, 0.0f) : 0.0f;
    }
};
ITEM_KERNEL(bin_rays, BinRays)
