// VARD's default prior: one difference along each axis, zero beyond the support, and free at the
// ends of z. It needs no table of links, and its terms are found inside the step that uses them.
//
// With `sharing` 0, a gamma belongs to the differences that start at one voxel, as in the paper.
// With 1/2 it belongs to the corner where four voxels of a slice meet, and takes the mean of the
// differences round that corner. No direction is then favoured, and edges are not made into steps.
//
// A difference along z belongs to the lower of its slices, which would leave the top slice too sure
// and the bottom one too unsure, and their neighbours after them. With `ghosts` 1, the variances are
// found as if a copy of each end slice lay beyond it.
#include "launch.h"
#include "step.h"

// A voxel's neighbours. A flag is 1 where that neighbour is on the grid, and else 0.
struct Around {
    const Cursor& at;
    Index y, x;
    Real left, right, below, above;

    VARD_METHOD Around(const Cursor& at, int nx, int nz) : at(at), y((Index)nx * nz), x(nz) {
        const Real one = splat(1.0f), zero = splat(0.0f);
        const Whole in_row = at.phase(nx * nz);
        left = pick(in_row >= nz, one, zero), right = pick(in_row < (nx - 1) * nz, one, zero);
        below = above = zero;
        if (nz == 1) return;
        const Whole z = at.phase(nz);
        below = pick(z > 0, one, zero), above = pick(z < nz - 1, one, zero);
    }
    VARD_METHOD Real get(const float* volume, int dy, int dx, int dz) const {
        const Real value = at.load(volume, dy * y + dx * x + dz);
        return dx > 0 ? right * value : dx < 0 ? left * value : value;
    }
};

struct AxesWeights {
    const float* mean;
    const float* variance;
    float* weights;
    double* partial;
    int nx;
    int nz;
    float sharing;
    float ghosts;

    VARD_METHOD Index furthest() const { return (Index)(nx + 1) * nz + 1; }
    template <bool SUMS>
    VARD_METHOD void run(const Cursor& at) const {
        const Around n(at, nx, nz);
        const float own = 1.0f - sharing, part[2] = {own, sharing};
        Real m[2][2] = {}, v[2][2] = {}, fit = splat(0.0f), spread = fit;
        VARD_UNROLLED
        for (int k = 0; k < 4; ++k) {
            const int j = k / 2, i = k % 2;
            m[j][i] = n.get(mean, j, i, 0), v[j][i] = n.get(variance, j, i, 0);
            if (nz == 1 || (k && sharing == 0.0f)) continue;
            const Real share = part[j] * part[i] * n.above;
            fit += share * square(m[j][i] - n.get(mean, j, i, 1));
            spread += share * (v[j][i] + n.get(variance, j, i, 1)) +
                      2.0f * ghosts * (part[j] * part[i] - share) * v[j][i];
        }
        VARD_UNROLLED
        for (int k = 0; k < 2; ++k) {
            fit += part[k] * (square(m[0][k] - m[1][k]) + square(m[k][0] - m[k][1]));
            spread += part[k] * (v[0][k] + v[1][k] + v[k][0] + v[k][1]);
        }
        const Real gamma = greater(fit + spread, LEAST_GAMMA);
        const Real w = pick(v[0][0] > 0.0f, 1.0f / gamma, splat(0.0f));
        at.store(weights, w);
        if (SUMS) add_prior_terms(at, fit, gamma, w);
    }
    VARD_METHOD void operator()(const Cursor& at) const { run<false>(at); }
};
LANE_KERNEL(axes_weights, AxesWeights, 0)

struct AxesObjective : AxesWeights {
    VARD_METHOD void operator()(const Cursor& at) const { run<true>(at); }
};
LANE_KERNEL(axes_objective, AxesObjective, 2)

VARD_FN PriorTerms axes_terms(const Cursor& at, const float* mean, const float* weights, int nx,
                              int nz, float sharing, float ghosts) {
    const Around n(at, nx, nz);
    const float own = 1.0f - sharing;
    const Real m = at.load(mean), w = at.load(weights);
    const Real w_y = n.get(weights, -1, 0, 0), w_x = n.get(weights, 0, -1, 0);
    const Real w_xy = n.get(weights, -1, -1, 0);
    Real f = splat(0.0f), xi = f;
    auto link = [&](Real weight, Real other) { f += weight * (m - other), xi += weight; };
    const Real forward_y = own * w + sharing * w_x, back_y = own * w_y + sharing * w_xy;
    link(forward_y, n.get(mean, 1, 0, 0));
    link(back_y, n.get(mean, -1, 0, 0));
    link(own * w + sharing * w_y, n.get(mean, 0, 1, 0));
    link(own * w_x + sharing * w_xy, n.get(mean, 0, -1, 0));
    if (nz > 1) {
        auto lower = [&](int dy) VARD_INLINED {
            return own * n.get(weights, dy, 0, -1) + sharing * n.get(weights, dy, -1, -1);
        };
        const Real upward = own * forward_y + sharing * back_y;
        link(n.above * upward, n.get(mean, 0, 0, 1));
        link(n.below * (own * lower(0) + sharing * lower(-1)), n.get(mean, 0, 0, -1));
        xi += ghosts * (2.0f - n.above - n.below) * upward;
    }
    return {f, 2.0f * xi, xi};
}

struct AxesTerms {
    const float* mean;
    const float* weights;
    float* gradient;
    float* xi;
    int nx;
    int nz;
    float sharing;
    float ghosts;

    VARD_METHOD void operator()(const Cursor& at) const {
        const PriorTerms terms = axes_terms(at, mean, weights, nx, nz, sharing, ghosts);
        const auto supported = at.load(weights) > 0.0f;
        at.store(gradient, pick(supported, terms.gradient, splat(0.0f)));
        at.store(xi, pick(supported, terms.xi, splat(0.0f)));
    }
};
LANE_KERNEL(axes_expand, AxesTerms, 0)

struct AxesStep {
    float* mean;
    const float* ahead;
    float* subset_gradient;
    float* variance;
    const float* anchor_gradient;
    const float* data_curvature;
    const float* information;
    const float* weights;
    const float* allowed;
    float ceiling;
    float subset_scale;
    float damping;
    float momentum;
    float strength;
    float information_weight;
    int nx;
    int nz;
    float sharing;
    float ghosts;

    VARD_METHOD Index furthest() const { return (Index)(nx + 1) * nz + 1; }
    VARD_METHOD void operator()(const Cursor& at) const {
        take_step(*this, at, axes_terms(at, ahead, weights, nx, nz, sharing, ghosts));
    }
};
LANE_KERNEL(axes_step, AxesStep, 0)
