// Carries projections between a detector that leans, tilts or shifts and an upright one that meets
// the same rays. The map is done in two passes, each along one axis. Rays are (view, column, row).
#include "launch.h"

// For each view, 8 numbers: pixel i along the axis, and j across it, lies on the upright side at
//   (m[0] i + m[1] j + m[2] + m[3] i j) / (m[4] i + m[5] j + m[6]).
struct Map {
    Real a, b, c, d;  // (a i + b) / (c i + d), at one j

    VARD_METHOD Map(const float* maps, Whole view, Real j) {
        auto m = [&](int k) VARD_INLINED { return gather(maps, view * 8 + k); };
        a = m(0) + m(3) * j, b = m(1) * j + m(2), c = m(4), d = m(5) * j + m(6);
    }
    VARD_METHOD Real place(Real i) const { return (a * i + b) / (c * i + d); }
    VARD_METHOD Real pixel(Real place) const { return (place * d - b) / (a - place * c); }
};

// Keys' cubic, which blurs less than a straight line between samples does. With `positive`, that
// line, and beyond it the size of the cubic's lobes, so that every pixel that is reached counts.
VARD_FN Real tap(Real distance, int positive) {
    const Real t = lesser(magnitude(distance), 2.0f), lobe = 0.5f * (1.0f - t) * square(2.0f - t);
    if (positive) return pick(t < 1.0f, 1.0f - t, -lobe);
    return pick(t < 1.0f, 1.0f + t * t * (1.5f * t - 2.5f), lobe);
}

// Both directions gather. Pixels must be at least 0.8 of the upright ones apart.
struct Warp {
    float* out;
    const float* x;
    const float* maps;
    int columns;  // of `out`
    int rows;
    int length;      // of `x`, along the axis
    int along_rows;  // else along the columns
    int transposed;
    int positive;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Whole view = at.coordinate((Index)columns * rows, 1 << 30);
        const Whole column = at.coordinate(rows, columns), row = at.phase(rows);
        const Real own = to_real(along_rows ? row : column);
        const Map map(maps, view, to_real(along_rows ? column : row));
        const Whole base = along_rows ? (view * columns + column) * length : view * length * rows + row;
        const int stride = along_rows ? 1 : rows;
        const Real middle = transposed ? map.pixel(own) : map.place(own);
        const Real first = transposed ? round_down(middle + 0.5f) - 2.0f : round_down(middle) - 1.0f;
        Real sum = splat(0.0f);
        for (int k = 0; k < 4 + transposed; ++k) {
            const Real other = first + (float)k, inside = lesser(greater(other, 0.0f), length - 1.0f);
            const Real weight = tap(transposed ? map.place(other) - own : middle - other, positive);
            sum += pick(other == inside, weight * gather(x, base + to_whole(inside) * stride), splat(0.0f));
        }
        at.store(out, sum);
    }
};
LANE_KERNEL(warp, Warp, 0)

// Leaves out the rays whose row on the upright detector, by `maps`, is not from `low` to `high`.
struct DropBeyond {
    float* counts;
    float* flat;
    const float* maps;
    int columns;
    int rows;
    float low;
    float high;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Map map(maps, at.coordinate((Index)columns * rows, 1 << 30), to_real(at.coordinate(rows, columns)));
        const Real place = map.place(to_real(at.phase(rows)));
        const auto within = (place >= low) & (place <= high);
        at.store(counts, pick(within, at.load(counts), splat(0.0f)));
        at.store(flat, pick(within, at.load(flat), splat(0.0f)));
    }
};
LANE_KERNEL(drop_beyond, DropBeyond, 0)
