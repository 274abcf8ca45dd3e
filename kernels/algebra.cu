// Vector arithmetic and changes of layout.
#include "launch.h"

// out = a x + b y + c. Null x or y is left out.
struct Combine {
    float* out;
    const float* x;
    const float* y;
    float a;
    float b;
    float c;

    VARD_METHOD void operator()(const Cursor& at) const {
        Real sum = splat(c);
        if (x) sum += a * at.load(x);
        if (y) sum += b * at.load(y);
        at.store(out, sum);
    }
};
LANE_KERNEL(combine, Combine, 0)

// out = x y + z. Null z is left out.
struct Multiply {
    float* out;
    const float* x;
    const float* y;
    const float* z;

    VARD_METHOD void operator()(const Cursor& at) const {
        at.store(out, at.load(x) * at.load(y) + (z ? at.load(z) : splat(0.0f)));
    }
};
LANE_KERNEL(multiply, Multiply, 0)

// out = x ^ power, for a power of 1, 1/2 or -1; zero where x is not positive.
struct Power {
    float* out;
    const float* x;
    float power;

    VARD_METHOD void operator()(const Cursor& at) const {
        Real value = at.load(x), safe = greater(value, 1e-36f);
        Real raised = power == 1.0f ? value : power > 0.0f ? root(safe) : 1.0f / safe;
        at.store(out, pick(value > 0.0f, raised, splat(0.0f)));
    }
};
LANE_KERNEL(power, Power, 0)

struct Dot {
    const float* x;
    const float* y;
    double* partial;

    VARD_METHOD void operator()(const Cursor& at) const { at.add(0, at.load(x) * at.load(y)); }
};
LANE_KERNEL(dot, Dot, 1)

// Sums: |x - y|^2 and |x|^2, over slices [first, stop) of (y, x, z) volumes.
struct Distance {
    const float* x;
    const float* y;
    double* partial;
    int nz;
    int first;
    int stop;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Whole z = at.phase(nz);
        const Real counted = pick((z >= first) & (z < stop), splat(1.0f), splat(0.0f));
        at.add(0, counted * square(at.load(x) - at.load(y)));
        at.add(1, counted * square(at.load(x)));
    }
};
LANE_KERNEL(distance, Distance, 2)

// out[i] = the sum of `length` consecutive partial sums, plus out[i] if `accumulate`.
struct AddPartials {
    double* out;
    const double* partial;
    int length;
    int accumulate;

    VARD_METHOD void operator()(Index i) const {
        double sum = accumulate ? out[i] : 0.0;
        for (int k = 0; k < length; ++k) sum += partial[i * length + k];
        out[i] = sum;
    }
};
ITEM_KERNEL(add_partials, AddPartials)

// out[a, b, c] = x[order[a] * stride_a + b * stride_b + c * stride_c]; a null order is 0, 1, 2...
struct Rearrange {
    float* out;
    const float* x;
    const int* order;
    Index stride_a;
    Index stride_b;
    Index stride_c;
    int extent_b;
    int extent_c;

    VARD_METHOD const float* source(Index a, Index b) const {
        return x + (order ? order[a] : a) * stride_a + b * stride_b;
    }
    VARD_METHOD void operator()(Index i) const {
        const Index line = i / extent_c;
        out[i] = source(line / extent_b, line % extent_b)[i % extent_c * stride_c];
    }
};
#ifndef VARD_CPU  // the CPU's entry is in cpu/rearrange.h
ITEM_KERNEL(rearrange, Rearrange)
#endif

// out[i] = the sum over k of x[i * stride_kept + k * stride].
struct SumAxis {
    float* out;
    const float* x;
    Index stride_kept;
    Index stride;
    int length;

    VARD_METHOD void operator()(Index i) const {
        float sum = 0.0f;
        for (int k = 0; k < length; ++k) sum += x[i * stride_kept + k * stride];
        out[i] = sum;
    }
};
ITEM_KERNEL(sum_axis, SumAxis)

// Zeroes the voxels of a (y, x, z) volume that lie outside the support. An item is one (y, x).
struct Mask {
    float* volume;
    const int* support;
    int nx;
    int nz;

    VARD_METHOD void operator()(Index i) const {
        Index y = i / nx, x = i % nx;
        if (x >= support[2 * y] && x < support[2 * y + 1]) return;
        for (int z = 0; z < nz; ++z) volume[i * nz + z] = 0.0f;
    }
};
ITEM_KERNEL(mask, Mask)

// out (y, x, z) = the mean over a block of factor x factor x factor_z voxels of `fine`, which
// starts at (first_y, first_x, first_z). It crops a padded grid and bins an oversampled one.
struct Bin {
    float* out;
    const float* fine;
    int nx;
    int nz;
    int fine_nx;
    int fine_nz;
    int first_y;
    int first_x;
    int first_z;
    int factor;
    int factor_z;

    VARD_METHOD void operator()(Index i) const {
        Index y = first_y + i / nz / nx * factor, x = first_x + i / nz % nx * factor;
        Index z = first_z + i % nz * factor_z;
        float sum = 0.0f;
        for (int a = 0; a < factor; ++a)
            for (int b = 0; b < factor; ++b)
                for (int c = 0; c < factor_z; ++c)
                    sum += fine[((y + a) * fine_nx + x + b) * fine_nz + z + c];
        out[i] = sum / (factor * factor * factor_z);
    }
};
ITEM_KERNEL(bin, Bin)

// Sums: the values that are negative or beyond any count; those that are positive.
struct CountInvalid {
    const float* x;
    double* partial;

    VARD_METHOD void operator()(const Cursor& at) const {
        Real value = at.load(x);
        at.add(0, pick((value >= 0.0f) & (value < 1e30f), splat(0.0f), splat(1.0f)));
        at.add(1, pick(value > 0.0f, splat(1.0f), splat(0.0f)));
    }
};
LANE_KERNEL(count_invalid, CountInvalid, 2)
