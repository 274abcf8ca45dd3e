// Where an image's error is expected to lie. Volumes are (y, x, z).
#include "launch.h"

// From a voxel's steps to its neighbours, `reach` away in the slice and one along z: a quarter of the
// sum of their squares, or with `bends` the square of their sum.
struct Differences {
    float* out;
    const float* image;
    int nx;
    int nz;
    int reach;
    int bends;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real own = at.load(image), none = splat(0.0f);
        const Whole place = at.phase(nx * nz);
        const int x = reach * nz;
        const Real a = at.load(image, (Index)nx * x) - own, b = at.load(image, -(Index)nx * x) - own;
        const Real c = pick(place >= x, at.load(image, -x) - own, none);
        const Real d = pick(place < nx * nz - x, at.load(image, x) - own, none);
        const Whole z = at.phase(nz);
        const Real e = pick(z > 0, at.load(image, -1) - own, none);
        const Real f = pick(z < nz - 1, at.load(image, 1) - own, none);
        const Real squares = a * a + b * b + c * c + d * d + e * e + f * f;
        at.store(out, bends ? square(a + b + c + d + e + f) : 0.25f * squares);
    }
};
LANE_KERNEL(differences, Differences, 0)

// The squared error has three parts. An edge is misplaced by about the noise over its step, and by
// more where edges crowd each other. Solid matter may hide structure as faint as the noise. And a
// little of VARD's own variance is everywhere, which keeps air smooth.
struct ExpectedError {
    float* out;
    const float* variance;
    const float* noise;  // times `noise_share`, its variance
    const float* steps;
    const float* mean_step;  // nearby
    const float* mean_square_step;
    const float* level;  // of the image nearby, where 1 is typical
    float noise_share;
    float edge_share;
    float solid_share;
    float posterior_share;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real n = noise_share * greater(at.load(noise), 0.0f);
        const Real crowding = square(at.load(mean_step)) / (at.load(mean_square_step) + 1e-20f);
        const Real edge = at.load(steps) * root(n + 1e-30f) * saturate(crowding);
        const Real solid = n * saturate(4.0f * at.load(level));
        at.store(out, edge_share * edge + solid_share * solid + posterior_share * at.load(variance));
    }
};
LANE_KERNEL(expected_error, ExpectedError, 0)
