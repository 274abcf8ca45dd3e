// The priors. Each has two kernels:
//   *_weights  the gamma update, stored as w = 1 / gamma; with sums, also the prior's objective
//   *_terms    f (gradient), 2g (curvature of the separable surrogate) and xi, for a given w
// Volumes are zero outside the support.
#include "launch.h"
#include "step.h"

// A voxel's `links` word: bit 0 says that it is in the support; then, for each direction, one bit
// for "the difference counts" and one for "the neighbour is in the support".
VARD_FN Real flag(Whole links, int bit) { return to_real(links >> bit & 1); }
VARD_FN Real counted(Whole links, int direction) { return flag(links, 1 + 2 * direction); }
VARD_FN Real linked(Whole links, int direction) { return flag(links, 2 + 2 * direction); }

struct StencilWeights {
    const float* mean;
    const float* variance;  // null for a point estimate
    const int* links;
    const Index* offsets;  // to the neighbour in each direction
    float* weights;
    float* differences;  // null for the over-complete prior; else receives the complete one's
    double* partial;     // null when the objective is not wanted
    int directions;
    float epsilon;

    template <bool SUMS>
    VARD_METHOD void run(const Cursor& at) const {
        const Whole bits = at.load(links);
        const Real m = at.load(mean), v = variance ? at.load(variance) : splat(0.0f);
        Real sum = splat(0.0f), fit = sum, own = sum, others = sum;
        for (int k = 0; k < directions; ++k) {
            Real link = linked(bits, k), counts = counted(bits, k);
            Real difference = counts * m - link * at.load(mean, offsets[k]);
            sum += difference;
            fit += square(difference);
            own += counts;
            if (variance) others += link * at.load(variance, offsets[k]);
        }
        Real spread = own * v + others;
        if (differences) {
            const float share = 1.0f / directions;
            at.store(differences, sum * share);
            fit = square(sum * share);
            spread = (square(own) * v + others) * (share * share);
        }
        Real gamma = greater(fit + spread + epsilon, LEAST_GAMMA);
        Real w = pick(own > 0.0f, 1.0f / gamma, splat(0.0f));
        at.store(weights, w);
        if (SUMS) add_prior_terms(at, fit, gamma, w);
    }
    VARD_METHOD void operator()(const Cursor& at) const { run<false>(at); }
};
LANE_KERNEL(stencil_weights, StencilWeights, 0)

struct StencilObjective : StencilWeights {
    VARD_METHOD void operator()(const Cursor& at) const { run<true>(at); }
};
LANE_KERNEL(stencil_objective, StencilObjective, 2)

struct StencilTerms {
    const float* mean;
    const float* weights;
    const float* differences;
    const int* links;
    const Index* offsets;
    float* gradient;
    float* curvature;
    float* xi;
    int directions;
    float row_sum;  // Z2: the largest sum of magnitudes in a row of Psi

    VARD_METHOD void operator()(const Cursor& at) const {
        const Whole bits = at.load(links);
        const Real m = at.load(mean), w = at.load(weights);
        Real f = splat(0.0f), own = f, behind = f;
        for (int k = 0; k < directions; ++k) {
            const Index offset = offsets[k];
            Real w_behind = linked(at.load(links, -offset), k) * at.load(weights, -offset);
            own += counted(bits, k);
            behind += w_behind;
            if (differences) {
                f -= w_behind * at.load(differences, -offset);
            } else {
                f += w * (counted(bits, k) * m - linked(bits, k) * at.load(mean, offset));
                f += w_behind * (m - at.load(mean, -offset));
            }
        }
        const float share = differences ? 1.0f / directions : 1.0f;
        if (differences) f += own * w * at.load(differences);
        at.store(gradient, f * share);
        at.store(curvature, (own * w + behind) * (row_sum * share));
        at.store(xi, ((differences ? square(own) : own) * w + behind) * (share * share));
    }
};
LANE_KERNEL(stencil_terms, StencilTerms, 0)

// MAP's penalty, beta delta^2 (t - log(1 + t)) with t = |difference| / delta. The parabola of
// curvature beta / (1 + t) touches it and lies above it; splitting each pair doubles that.
struct EdgeTerms {
    const float* mean;
    const int* links;
    const Index* offsets;
    float* gradient;
    float* curvature;
    int directions;
    float beta;
    float delta;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Whole bits = at.load(links);
        const Real m = at.load(mean);
        Real f = splat(0.0f), stiffness = f;
        auto add = [&](Real present, Real difference) {
            Real weight = present * delta / (delta + magnitude(difference));
            f += weight * difference;
            stiffness += weight;
        };
        for (int k = 0; k < directions; ++k) {
            const Index offset = offsets[k];
            add(counted(bits, k), m - linked(bits, k) * at.load(mean, offset));
            add(linked(at.load(links, -offset), k), m - at.load(mean, -offset));
        }
        at.store(gradient, beta * f);
        at.store(curvature, 2.0f * beta * stiffness);
    }
};
LANE_KERNEL(edge_terms, EdgeTerms, 0)

struct EdgeObjective {
    const float* mean;
    const int* links;
    const Index* offsets;
    double* partial;
    int directions;
    float beta;
    float delta;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Whole bits = at.load(links);
        for (int k = 0; k < directions; ++k) {
            Real neighbour = linked(bits, k) * at.load(mean, offsets[k]);
            Real t = magnitude(counted(bits, k) * at.load(mean) - neighbour) / delta;
            Real series = square(t) * (0.5f - t * (1.0f / 3 - t * (0.25f - 0.2f * t)));
            at.add(0, beta * delta * delta * pick(t < 0.03f, series, t - logarithm(1.0f + t)));
        }
    }
};
LANE_KERNEL(edge_objective, EdgeObjective, 1)

// A user's Psi, in compressed rows. Rows first_row[g] to first_row[g + 1] share gamma g.
struct SparseWeights {
    const float* mean;
    const float* variance;
    const Index* first_row;
    const Index* starts;
    const Index* columns;
    const float* values;
    float* weights;
    float* fits;         // by gamma: the sum of squared differences
    float* differences;  // by row
    float epsilon;

    VARD_METHOD void operator()(Index group) const {
        float fit = 0.0f, spread = epsilon;
        for (Index row = first_row[group]; row < first_row[group + 1]; ++row) {
            float difference = 0.0f;
            for (Index k = starts[row]; k < starts[row + 1]; ++k) {
                difference += values[k] * mean[columns[k]];
                if (variance) spread += square(values[k]) * variance[columns[k]];
            }
            differences[row] = difference;
            fit += square(difference);
        }
        bool empty = starts[first_row[group]] == starts[first_row[group + 1]];
        fits[group] = fit;
        weights[group] = empty ? 0.0f : 1.0f / fmaxf(fit + spread, LEAST_GAMMA);
    }
};
ITEM_KERNEL(sparse_weights, SparseWeights)

struct SparseObjective {
    const float* fits;
    const float* weights;
    double* partial;

    VARD_METHOD void operator()(const Cursor& at) const {
        Real w = at.load(weights);
        add_prior_terms(at, at.load(fits), 1.0f / greater(w, 1e-36f), w);
    }
};
LANE_KERNEL(sparse_objective, SparseObjective, 2)

// The same Psi in compressed columns.
struct SparseTerms {
    const float* weights;
    const float* differences;
    const Index* group_of_row;
    const Index* starts;
    const Index* rows;
    const float* values;
    float* gradient;
    float* curvature;
    float* xi;
    float row_sum;

    VARD_METHOD void operator()(Index voxel) const {
        float f = 0.0f, absolute = 0.0f, squares = 0.0f;
        for (Index k = starts[voxel]; k < starts[voxel + 1]; ++k) {
            float weighted = values[k] * weights[group_of_row[rows[k]]];
            f += weighted * differences[rows[k]];
            absolute += fabsf(weighted);
            squares += weighted * values[k];
        }
        gradient[voxel] = f;
        curvature[voxel] = row_sum * absolute;
        xi[voxel] = squares;
    }
};
ITEM_KERNEL(sparse_terms, SparseTerms)

// out = matrix * x, in compressed rows.
struct SparseProduct {
    float* out;
    const float* x;
    const Index* starts;
    const Index* columns;
    const float* values;

    VARD_METHOD void operator()(Index row) const {
        float sum = 0.0f;
        for (Index k = starts[row]; k < starts[row + 1]; ++k) sum += values[k] * x[columns[k]];
        out[row] = sum;
    }
};
ITEM_KERNEL(sparse_product, SparseProduct)
