// The m and v updates. `data_gradient` is the back projection of y - mu, and `information` is b~,
// the squared-weight back projection of mu / 2. A voxel that no ray meets, or that lies outside
// the support, has no data curvature.
#include "launch.h"
#include "step.h"

// One step of the paper's algorithms on the separable surrogates.
struct PaperStep {
    float* mean;
    float* variance;  // null for a point estimate
    const float* data_gradient;
    const float* back_counts;
    const float* information;
    const float* prior_gradient;  // null for maximum likelihood
    const float* prior_curvature;
    const float* xi;
    const float* inside;  // 1 in the support, else 0
    const float* allowed;
    float ceiling;
    float ray_sum;  // Z1
    float strength;
    float inflation;

    VARD_METHOD Real mean_step(const Cursor& at) const {
        const Real residual = at.load(data_gradient), counts = at.load(back_counts);
        const Real b = greater(counts - residual, 0.0f);
        if (!prior_gradient) {
            // With no counts the minimum is at infinity; any finite step toward it descends.
            Real ratio = lesser(greater(b, 1e-20f) / greater(counts, 1e-20f), 1e6f);
            return logarithm(greater(ratio, 1e-30f)) / ray_sum;
        }
        // Newton's step. Downward, the surrogate stiffens, so its curvature is taken at the far
        // end of the step: that parabola lies above it, and the step cannot raise it.
        const Real slope = residual + strength * at.load(prior_gradient);
        const Real stiffness = strength * at.load(prior_curvature) + 1e-30f;
        const Real newton = greater(-slope / (ray_sum * b + stiffness), -1.0f / ray_sum);
        const Real stiffer = ray_sum * b * exponential(greater(-ray_sum * newton, 0.0f));
        return greater(-slope / (stiffer + stiffness), -1.0f / ray_sum);
    }

    // The minimum solves h(log v) = log v + log(2 b~ exp(Z (v - v0)) + xi) = 0. As h is convex and
    // rises, Newton's steps approach the root from above without passing it.
    VARD_METHOD Real new_variance(const Cursor& at) const {
        const Real old = at.load(variance), twice = 2.0f * at.load(information);
        const Real prior = at.load(xi) + 1e-20f;
        const float z = strength * inflation * ray_sum;
        Real v = greater(old, lesser(1.0f / (twice + prior), old + 1.0f / z));
        for (int k = 0; k < 6; ++k) {
            Real data = twice * exponential(z * (v - old)), precision = data + prior;
            Real h = logarithm(greater(v * precision, 1e-30f));
            v *= exponential(-greater(h, 0.0f) / (1.0f + z * v * data / precision));
        }
        return v;
    }

    VARD_METHOD void operator()(const Cursor& at) const {
        const auto supported = at.load(inside) > 0.0f;
        const Real moved = greater(at.load(mean) + mean_step(at), 0.0f);
        at.store(mean, pick(supported, confined(*this, at, moved), splat(0.0f)));
        if (variance) at.store(variance, pick(supported, new_variance(at), splat(0.0f)));
    }
};
LANE_KERNEL(paper_step, PaperStep, 0)

// One step of the fast solver, for a prior whose terms have been written out.
struct FastStep {
    float* mean;
    const float* ahead;
    float* subset_gradient;
    float* variance;
    const float* anchor_gradient;
    const float* data_curvature;
    const float* information;
    const float* prior_gradient;  // null for maximum likelihood
    const float* prior_curvature;
    const float* xi;
    const float* allowed;
    float ceiling;
    float subset_scale;
    float damping;
    float momentum;
    float strength;
    float information_weight;

    VARD_METHOD void operator()(const Cursor& at) const {
        auto term = [&](const float* values) { return values ? at.load(values) : splat(0.0f); };
        take_step(*this, at, {term(prior_gradient), term(prior_curvature), term(xi)});
    }
};
LANE_KERNEL(fast_step, FastStep, 0)

struct Confine {
    float* volume;
    const float* allowed;
    float ceiling;

    VARD_METHOD void operator()(const Cursor& at) const {
        at.store(volume, confined(*this, at, at.load(volume)));
    }
};
LANE_KERNEL(confine, Confine, 0)

// The step upward that the data asks for, in the voxels that the mask or the ceiling holds down.
struct HeldStep {
    float* out;
    const float* mean;
    const float* data_gradient;
    const float* information;
    const float* allowed;
    float ceiling;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real room = confined(*this, at, splat(ceiling)) - at.load(mean);
        const Real b = at.load(information);
        const Real step = greater(-at.load(data_gradient), 0.0f) / greater(b, 1e-20f);
        at.store(out, pick((room <= 0.0f) & (b > 0.0f), step, splat(0.0f)));
    }
};
LANE_KERNEL(held_step, HeldStep, 0)

// Sum: the entropy term, -log(v) / 2, over the support.
struct Entropy {
    const float* variance;
    double* partial;

    VARD_METHOD void operator()(const Cursor& at) const {
        Real v = at.load(variance);
        at.add(0, pick(v > 0.0f, -0.5f * logarithm(greater(v, 1e-37f)), splat(0.0f)));
    }
};
LANE_KERNEL(entropy, Entropy, 1)

// Sums: the squared violations of the optimality conditions for m and for v. That for m is in
// standard deviations of the gradient's Poisson noise; that for v is v (2 b~ + xi) - 1.
struct Optimality {
    const float* mean;
    const float* variance;
    const float* data_gradient;
    const float* information;
    const float* prior_gradient;
    const float* xi;
    const float* allowed;
    double* partial;
    float ceiling;
    float strength;
    float information_weight;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real twice = 2.0f * at.load(information);
        Real slope = at.load(data_gradient);
        if (prior_gradient) slope += strength * at.load(prior_gradient);
        slope = pick(at.load(mean) > 0.0f, slope, lesser(slope, 0.0f));
        const Real room = confined(*this, at, splat(ceiling)) - at.load(mean);
        slope = pick(room > 0.0f, slope, greater(slope, 0.0f));
        at.add(0, pick(twice > 0.0f, information_weight * square(slope) / greater(twice, 1e-30f), splat(0.0f)));
        if (!variance) return;
        const Real v = at.load(variance);
        at.add(1, pick(v > 0.0f, square(v * (information_weight * twice + at.load(xi)) - 1.0f), splat(0.0f)));
    }
};
LANE_KERNEL(optimality, Optimality, 2)
