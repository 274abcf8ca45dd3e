// From scanner vectors to the Ray records of rays.h. Float64 is used here, once a ray, and in no
// projector loop.
#include "launch.h"
#include "upright.h"

// One view, in voxel indices (y, x, z). A pixel's ray is
//   origin + shift * (column, row) + t * (direction + turn * (column, row)),
// with `shift` zero for a point source and `turn` zero for a parallel beam. On a curved detector
// the direction is direction * cos(a) + turn[0] * sin(a), where a = arc_start + arc_step * column.
struct View {
    double origin[3], shift[2][3], direction[3], turn[2][3], arc_start, arc_step;
};

struct Line {
    double origin[3], direction[3];

    VARD_METHOD static double on(const double* vector, int axis) {
        return axis == 0 ? vector[0] : axis == 1 ? vector[1] : vector[2];
    }
    VARD_METHOD double slope(int marching, int axis) const {
        return on(direction, axis) / on(direction, marching);
    }
    VARD_METHOD double start(int marching, int axis) const {
        return on(origin, axis) - on(origin, marching) * slope(marching, axis);
    }
};

// Taylor series, good to 1e-13 for |angle| < pi / 2; the library's needs a stack frame on the GPU.
VARD_FN void sine_cosine(double angle, double& sine, double& cosine) {
    sine = cosine = 1.0;
    VARD_UNROLLED
    for (int k = 9; k > 0; --k) {
        sine = 1.0 - sine * angle * angle * (1.0 / (2 * k * (2 * k + 1)));
        cosine = 1.0 - cosine * angle * angle * (1.0 / (2 * k * (2 * k - 1)));
    }
    sine *= angle;
}

VARD_FN Line line_of(const View& view, double column, double row) {
    double along = 1.0, sideways = column;
    if (view.arc_step != 0.0) sine_cosine(view.arc_start + view.arc_step * column, sideways, along);
    Line line;
    for (int k = 0; k < 3; ++k) {
        line.origin[k] = view.origin[k] + view.shift[0][k] * column + view.shift[1][k] * row;
        line.direction[k] =
            view.direction[k] * along + view.turn[0][k] * sideways + view.turn[1][k] * row;
    }
    return line;
}

VARD_FN Track track_of(double start, double slope) {
    // Rounding in the angles must not push a ray off the voxel face that it was meant to follow.
    if (fabs(slope) < 1e-9) {
        slope = 0.0;
        if (fabs(start * 2.0 - rint(start * 2.0)) < 1e-6) start = rint(start * 2.0) * 0.5;
    }
    double coarse_start = rint(start * 1024.0) * (1.0 / 1024);
    double coarse_slope = rint(slope * 1024.0) * (1.0 / 1024);
    return {(float)coarse_start, (float)(start - coarse_start), (float)coarse_slope,
            (float)(slope - coarse_slope)};
}

struct Layers {
    float low, high;

    // Keeps the layers where start + slope * layer is within (least, most).
    VARD_METHOD void keep_between(float start, float slope, float least, float most) {
        if (slope == 0.0f) {
            if (start < least || start > most) high = -1.0f;
            return;
        }
        float a = (least - start) / slope, b = (most - start) / slope;
        low = greater(low, lesser(a, b));
        high = lesser(high, greater(a, b));
    }
    // Keeps the layers where the point (y, x) + (dy, dx) * layer is within the unit circle.
    VARD_METHOD void keep_in_circle(float y, float dy, float x, float dx) {
        float speed = dy * dy + dx * dx;
        if (speed < 1e-20f) return;
        float nearest = -(y * dy + x * dx) / speed;
        float spare = 1.0f - square(y + dy * nearest) - square(x + dx * nearest);
        float reach = spare > 0.0f ? sqrtf(spare / speed) : -1.0f;
        low = greater(low, nearest - reach);
        high = lesser(high, nearest + reach);
    }
};

struct Trace {
    const double* views;  // View
    float* rays;
    float* beams;   // null for thin rays
    float* upright; // receives a Column for each path in the plane; null unless the cone is upright
    double side_y;  // voxel sides, in the unit of the weights
    double side_x;
    double side_z;
    int ny;
    int nx;
    int nz;
    int columns;
    int rows;  // 0 for rays in a plane
    int cylinder;

    VARD_METHOD int extent(int axis) const { return axis == 0 ? ny : axis == 1 ? nx : nz; }

    // The width of the box with the same variance as the detector pixel's shadow on each layer.
    template <int TRACKS>
    VARD_METHOD Beam beam_of(const View& view, int column, int row, int axis) const {
        float squares[2] = {}, growth[2] = {}, middle = 0.5f * extent(axis);
        VARD_UNROLLED
        for (int side = 0; side < TRACKS; ++side) {
            double dc = side == 0 ? 0.5 : 0.0, dr = 0.5 - dc;
            Line a = line_of(view, column - dc, row - dr), b = line_of(view, column + dc, row + dr);
            VARD_UNROLLED
            for (int k = 0; k < TRACKS; ++k) {
                int other = across(axis, k);
                float opening = (float)(b.slope(axis, other) - a.slope(axis, other));
                float gap = (float)(b.start(axis, other) - a.start(axis, other)) + middle * opening;
                squares[k] += square(gap);
                growth[k] += gap * opening;
            }
        }
        Beam beam;
        for (int k = 0; k < 2; ++k) {
            beam.growth[k] = growth[k] / sqrtf(squares[k] + 1e-20f);
            beam.start[k] = sqrtf(squares[k]) - middle * beam.growth[k];
        }
        return beam;
    }

    template <int TRACKS>
    VARD_METHOD void trace(Index i, const View& view, int column, int row) const {
        Line line = line_of(view, column, row);
        const double* d = line.direction;
        const double rise = d[2];
        if (TRACKS == 1) line.direction[2] = 0.0;
        int axis = fabs(d[0]) >= fabs(d[1]) ? 0 : 1;
        if (fabs(d[2]) > fabs(Line::on(d, axis))) axis = 2;
        double per_layer = 1.0 / Line::on(d, axis);

        Ray<TRACKS> ray = {};
        ray.length = sqrtf(square((float)(d[0] * per_layer * side_y)) +
                           square((float)(d[1] * per_layer * side_x)) +
                           square((float)(d[2] * per_layer * side_z)));
        if (TRACKS == 1 && upright) {
            const double for_row = view.turn[1][2];
            ((Column*)upright)[i] = {(float)Line::on(line.origin, axis), (float)(for_row * per_layer),
                                     (float)line.origin[2], (float)(for_row * per_layer * side_z) / ray.length,
                                     (float)(-rise / for_row), {}};
        }
        Layers layers = {0.0f, extent(axis) - 1.0f};
        Beam beam = {};
        if (beams) ((Beam*)beams)[i] = beam = beam_of<TRACKS>(view, column, row, axis);
        float reach = 1.01f;
        for (int k = 0; k < TRACKS; ++k) {
            float widest = beam.start[k] + greater(beam.growth[k], 0.0f) * extent(axis);
            reach = greater(reach, 1.01f + 0.5f * widest);
        }
        float y = 0.0f, dy = 1.0f, x = 0.0f, dx = 1.0f;
        VARD_UNROLLED
        for (int k = 0; k < TRACKS; ++k) {
            int other = across(axis, k);
            double slope = Line::on(d, other) * per_layer;
            double start = Line::on(line.origin, other) - Line::on(line.origin, axis) * slope;
            ray.track[k] = track_of(start, slope);
            ray.steepness[k] = fabs(slope) < 1e-9 ? 1e9f : 1.0f / fabsf((float)slope);
            layers.keep_between((float)start, (float)slope, -reach, extent(other) - 1 + reach);
            if (other == 0) y = (float)start, dy = (float)slope;
            if (other == 1) x = (float)start, dx = (float)slope;
        }
        if (cylinder) {
            float margin = 1.0f + 3.0f * reach / (ny < nx ? ny : nx);
            float per_y = 2.0f / (ny * margin), per_x = 2.0f / (nx * margin);
            layers.keep_in_circle((y - 0.5f * (ny - 1)) * per_y, dy * per_y,
                                  (x - 0.5f * (nx - 1)) * per_x, dx * per_x);
        }
        ray.span = axis << 28;
        if (layers.low <= layers.high)
            ray.span |= (int)ceilf(layers.low) | ((int)floorf(layers.high) + 1) << 14;
        ((Ray<TRACKS>*)rays)[i] = ray;
    }

    VARD_METHOD void operator()(Index i) const {
        const Index line = rows ? quotient(i, rows) : i, number = quotient(line, columns);
        const View& view = ((const View*)views)[number];
        const int column = (int)(line - number * columns);
        if (rows)
            trace<2>(i, view, column, (int)(i - line * rows));
        else
            trace<1>(i, view, column, 0);
    }
};
ITEM_KERNEL(trace, Trace)
