// Filtered back projection. Its projections are (view, row, column), so that a row is contiguous.
#include "camera.h"
#include "launch.h"

// out = log(flat / counts). Half a count stands in for none, and an absent ray takes the mean of
// its nearest neighbours in the row.
struct LineIntegrals {
    float* out;
    const float* counts;  // (view, column, row), as the solvers keep them
    const float* flat;
    int columns;
    int rows;

    VARD_METHOD void operator()(Index i) const {
        const int column = (int)(i % columns);
        const Index line = i / columns, first = line / rows * columns * rows + line % rows;
        float sum = 0.0f, found = 0.0f;
        for (int step = -1; step <= 1; step += 2) {
            int k = column;
            while (k >= 0 && k < columns && !(flat[first + (Index)k * rows] > 0.0f)) k += step;
            if (k < 0 || k >= columns) continue;
            const Index ray = first + (Index)k * rows;
            sum += logf(flat[ray] / fmaxf(counts[ray], 0.5f));
            found += 1.0f;
            if (k == column) break;
        }
        out[i] = sum / fmaxf(found, 1.0f);
    }
};
ITEM_KERNEL(line_integrals, LineIntegrals)

// Multiplies by a weight for each (view, column) and one for each (row, column).
struct WeighRays {
    float* rays;
    const float* by_view;
    const float* by_row;
    int columns;
    int rows;

    VARD_METHOD void operator()(Index i) const {
        const Index column = i % columns, line = i / columns;
        rays[i] *= by_view[line / rows * columns + column] * by_row[line % rows * columns + column];
    }
};
ITEM_KERNEL(weigh_rays, WeighRays)

// out[line, c] = the sum over k of rays[line, k] * taps[k - c + width - 1]. The output is `width`
// wide, since the filter spreads a row beyond the detector. A direct sum costs about as much as the
// back projection, and spares both back ends an FFT library.
struct FilterRows {
    float* out;
    const float* rays;
    const float* taps;
    const float* tails;  // (2, width): what the first and last columns add if continued outward
    int columns;
    int width;

    VARD_METHOD void operator()(Index i) const {
        const float *row = rays + i / width * columns, *shifted = taps + (width - 1 - i % width);
        float sum = row[0] * tails[i % width] + row[columns - 1] * tails[width + i % width];
#ifdef VARD_CPU
#pragma omp simd reduction(+ : sum)
#endif
        for (int k = 0; k < columns; ++k) sum += row[k] * shifted[k];
        out[i] = sum;
    }
};
ITEM_KERNEL(filter_rows, FilterRows)

// Adds the views to a (y, x, z) volume, interpolating linearly and weighting by 1 / depth^2.
struct Smear {
    float* volume;
    const float* rays;
    const float* cameras;
    int nx;
    int ny;
    int nz;
    int views;
    int width;
    int margin;  // columns of the filtered row before the detector's first
    int rows;
    int planar;
    int curved;

    VARD_METHOD void operator()(const Cursor& at) const {
        const Real y = to_real(at.coordinate((Index)nx * nz, ny));
        const Real x = to_real(at.coordinate(nz, nx)), z = to_real(at.coordinate(1, nz));
        Real sum = at.load(volume);
        for (int view = 0; view < views; ++view) {
            const Camera& camera = ((const Camera*)cameras)[view];
            const Spot spot = spot_of(camera, y, x, z);
            Real weight = square(spot.per_depth), column = spot.column;
            if (curved) {
                weight *= reciprocal(1.0f + square(column));
                column = column_on_arc(camera, column);
            }
            column = lesser(greater(column + (float)margin, 0.0f), width - 1.0f);
            const Real left = lesser(round_down(column), width - 2.0f);
            const float* frame = rays + (Index)view * rows * width;
            auto along = [&](Real row) {
                const Whole pixel = to_whole(row) * width + to_whole(left);
                const Real first = gather(frame, pixel);
                return first + (column - left) * (gather(frame + 1, pixel) - first);
            };
            if (planar) {
                sum += weight * along(z);
            } else {
                const Real row = lesser(greater(spot.row, 0.0f), rows - 1.0f),
                           low = round_down(row);
                const Real first = along(low);
                sum += weight *
                       (first + (row - low) * (along(lesser(low + 1.0f, rows - 1.0f)) - first));
            }
        }
        at.store(volume, sum);
    }
};
LANE_KERNEL(smear, Smear, 0)
