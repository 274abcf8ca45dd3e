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
    const float* dropped;  // by view: 1 sets the whole view aside; may be null
    const float* dim;      // by pixel, from Dimness; may be null
    double* partial;
    int pixels;
    int reach;
    float sharpening;
    float hardening;
    float scatter_level;
    float read_variance;
    float outlier_deviance;
    float outlier_margin;
    float wall_excuse;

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
// With an `outlier_deviance` it judges each ray anew instead, and writes its flat into `residuals`.
struct Compare : Scanner {
    // The line integral by the counts alone.
    VARD_METHOD Real measured(const Cursor& at, int offset) const {
        const Real eta = magnitude(at.load(flat, offset)), y = greater(at.load(counts, offset), 0.0f);
        return pick(eta > 0.0f, logarithm((eta + 0.5f) / (y + 0.5f)), at.load(lines, offset));
    }

    // Whether that jumps at this pixel by more than it changes on either side; up for a `sign` of 1.
    VARD_METHOD auto is_spike(const Cursor& at, Whole place, Real sign) const {
        const Real before = measured(at, -reach), after = measured(at, reach);
        const Real jump = sign * measured(at, 0) - greater(sign * before, sign * after);
        const Real beside = greater(magnitude(measured(at, -2 * reach) - before),
                                    magnitude(measured(at, 2 * reach) - after));
        return (jump > beside) & (place >= 2 * reach) & (place < pixels - 2 * reach);
    }

    // Far from the fit, by more than the fit's own error at an edge could explain.
    VARD_METHOD auto is_outlier(const Cursor& at, Real deviance, Real y, Real mu, Real eta) const {
        auto whole = [&](int offset) {
            return known ? at.load(lines, offset) + at.load(known, offset) : at.load(lines, offset);
        };
        const Real own = whole(0), sign = pick(y > mu, splat(-1.0f), splat(1.0f));
        const Whole place = at.phase(pixels);
        auto back = [&](int by) { return pick(place >= by, whole(-by) - own, splat(0.0f)); };
        auto on = [&](int by) { return pick(place < pixels - by, whole(by) - own, splat(0.0f)); };
        auto step = [&](int by) { return greater(magnitude(back(by)), magnitude(on(by))); };
        auto is_dark = [&](int offset) { return measured(at, offset) > whole(offset) + outlier_margin; };
        // An edge can pull a ray towards its neighbour, and thin detail a little past its own fit.
        const Real towards = greater(greater(sign * back(reach), sign * on(reach)), 0.0f);
        const Real detail = 0.5f * step(reach);
        // An early fit blunts a thin wall far more, and would wear it away without its rays.
        const auto spike = is_spike(at, place, sign), shadow = is_dark(-3 * reach) & is_dark(3 * reach);
        const Real wall = greater(wall_excuse * step(3 * reach), detail);
        Real darker = pick(spike | shadow | (at.load(flat) < 0.0f), detail, wall);
        // Dim pixels and bright spots get no tolerance at edges.
        if (dim) darker = pick(at.load_repeated(dim, pixels) > 2.0f * outlier_margin, splat(0.0f), darker);
        const Real brighter = pick(spike, splat(0.0f), detail);
        const Real excuse = outlier_margin + towards + pick(y > mu, brighter, darker);
        const Real allowed = outlier_deviance + mu * square(excuse);
        // Behind metal the fit is slow to get dark enough, and must not lose the rays that say so.
        return (deviance > allowed) & ((y > mu) | (mu > 0.02f * eta));
    }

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

        if (outlier_deviance > 0.0f) {
            Real state = pick(is_outlier(at, deviance, y, mu, eta), -eta, eta);
            if (dropped)
                state = pick(gather(dropped, at.coordinate(pixels, 1 << 30)) > 0.0f, -eta, state);
            return at.store(residuals, state);
        }
        const Real used = pick(signed_flat > 0.0f, splat(1.0f), splat(0.0f));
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

// Moves the judged flat from `out` into `flat`. Then out = 1 where a ray is set aside, else 0.
struct SetAside {
    float* out;
    float* flat;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real judged = at.load(out);
        at.store(flat, judged);
        at.store(out, pick(judged < 0.0f, splat(1.0f), splat(0.0f)));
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
