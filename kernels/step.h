// What the priors' kernels and the fast solver's share.
#pragma once
#include "lanes.h"

// Far above the denormals, which the GPU flushes.
#define LEAST_GAMMA 1e-24f

// The objective's share, at the best gamma: (fit / gamma) / 2, the rest / 2, and log(gamma) / 2.
VARD_FN void add_prior_terms(const Cursor& at, Real fit, Real gamma, Real w) {
    at.add(0, 0.5f * fit * w);
    at.add(1, pick(w > 0.0f, 0.5f * ((gamma - fit) * w + logarithm(gamma)), splat(0.0f)));
}

// f, 2g and xi.
struct PriorTerms {
    Real gradient, curvature, xi;
};

// What the user knows: a mean is at most `ceiling`, and zero unless `allowed` is positive or null.
template <class Step>
VARD_FN Real confined(const Step& s, const Cursor& at, Real mean) {
    mean = lesser(mean, s.ceiling);
    return s.allowed ? pick(at.load(s.allowed) > 0.0f, mean, splat(0.0f)) : mean;
}

// A scaled gradient step from the look-ahead point, then momentum, and v = 1 / (2 b~ + xi).
//
// The data's gradient is anchor_gradient + subset_scale * subset_gradient. `damping` multiplies its
// curvature, which is positive exactly in the support, and `information_weight` multiplies b~.
// Neighbours may still be reading `ahead`, so the next look-ahead point replaces `subset_gradient`.
template <class Step>
VARD_FN void take_step(const Step& s, const Cursor& at, const PriorTerms& prior) {
    const Real data = at.load(s.data_curvature);
    const Real slope = at.load(s.anchor_gradient) + s.subset_scale * at.load(s.subset_gradient) +
                       s.strength * prior.gradient;
    const Real stiffness = s.damping * data + 1e-30f + s.strength * prior.curvature;
    const Real moved = greater(at.load(s.ahead) - slope / stiffness, 0.0f);
    const Real next = pick(data > 0.0f, confined(s, at, moved), splat(0.0f));
    at.store(s.subset_gradient, next + s.momentum * (next - at.load(s.mean)));
    at.store(s.mean, next);
    if (!s.variance) return;
    const Real precision = 2.0f * s.information_weight * at.load(s.information) + prior.xi + 1e-6f;
    at.store(s.variance, pick(data > 0.0f, 1.0f / precision, splat(0.0f)));
}
