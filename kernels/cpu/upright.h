// The CPU's loops for upright cones. Vectors run along a column's rows going forward, and along a
// pillar's voxels going back. Both directions gather, and no copy of the volume is made.
#pragma once
#include <vector>

#include "../upright.cu"

// Each of these picks the values at `shift` beyond some indices that rise from lane to lane.

// Any indices; one outside [0, count) gives zero. `near` promises that they span less than 15 with
// their shift, and that count is at least 16.
struct Guarded {
    Whole index;
    int count;
    bool near;

    VARD_METHOD Real operator()(const float* values, int shift) const {
        const Whole at = index + shift, inside = (at >= 0) & (at < count);
        if (!near || LANES != 8) return (Real)(inside & (Whole)gather(values, at & inside));
        const int first = std::clamp(index[0], 0, count - 16);
        return (Real)(inside & (Whole)pick_near<2>(values + first, at - first));
    }
};

// Indices that lie inside the array, and within VECTORS vectors of the first.
template <int VECTORS>
struct Interior {
    const Whole* index;

    VARD_METHOD Real operator()(const float* values, int shift) const {
        const int first = *(const int*)index;
        return pick_near<VECTORS>(values + first + shift, *index - first);
    }
};

// Calls use(k, picker) for the runs [first, stop), with the cheapest picker for each. A run's
// indices start at starts[k], rise with k and span at most `span`; they are interior if the first
// is below `interior`. They are found beforehand: in one loop, the chain from a run's number to its
// values is too long for the processor to overlap.
template <class Use>
VARD_FN void each_run(int first, int stop, const Whole* starts, int span, int interior, int count,
                      bool near, Use use) {
    int last = stop;
    for (; first < stop && (unsigned)starts[first][0] >= (unsigned)interior; ++first)
        use(first, Guarded{starts[first], count, near});
    for (; last > first && starts[last - 1][0] >= interior; --last)
        use(last - 1, Guarded{starts[last - 1], count, near});
    if (span < LANES)
        for (int k = first; k < last; ++k) use(k, Interior<1>{starts + k});
    else
        for (int k = first; k < last; ++k) use(k, Interior<2>{starts + k});
}

template <bool PAIR>
static void forward_column(const Projection& p, Index line, Real* scratch) {
    const Ray<1> path = ((const Ray<1>*)p.rays)[line];
    const Column column = ((const Column*)p.upright)[line];
    const int runs = (p.rows + LANES - 1) / LANES, nz = p.nz, extent = path.axis() ? p.ny : p.nx;
    const Index row_stride = (Index)p.nx * nz, step = path.axis() ? nz : row_stride;
    const Index step_across = path.axis() ? row_stride : nz;
    Real* __restrict rise = scratch, * __restrict flatness = rise + runs;
    Real* __restrict mean = flatness + runs, * __restrict squares = mean + runs;
    Whole* __restrict voxels = (Whole*)(squares + runs);
    for (int k = 0; k < runs; ++k) {
        rise[k] = rise_of(column, to_real(lane_numbers() + k * LANES));
        flatness[k] = flatness_of(rise[k]);
        mean[k] = squares[k] = Real{};
    }
    const float source = column.source_height, lowest_face = 0.5f - source;
    const Real side = to_real(lane_numbers() & 1);
    const Index ahead = step + (int)(1.5f * path.track[0].coarse_slope) * step_across;
    for (int start = path.first(); start < path.stop(); start += LANES / 2) {
        const Whole layers = (lane_numbers() >> 1) + start;
        const Split parts = split(path.track[0], path.steepness[0], to_real(layers));
        const Crossing<Real> ways =
            crossing_of(path, column, to_real(layers), parts.lower_share, side);
        const Whole cells = to_whole(parts.cell + side);
        const Whole met =
            (ways.share != 0.0f) & (cells >= 0) & (cells < extent) & (layers < path.stop());
        const Real per_spans = reciprocal(ways.span), per_middles = reciprocal(ways.middle);
        const Real per_thicknesses = reciprocal(thickness_of(p.height, ways.middle));
        // Only the rows that pass within a voxel of the volume are visited.
        auto run_at = [&](float z) {
            const Real row = (z - source) * per_middles + column.level_row;
            return to_whole(lesser(greater(row * (1.0f / LANES), 0.0f), runs - 1.0f));
        };
        const Whole first_runs = run_at(-1.5f), last_runs = run_at(nz + 0.5f);
        for (int j = 0; j < LANES; ++j) {
            if (!met[j]) continue;
            const Index pillar = layers[j] * step + cells[j] * step_across;
            const float *means = p.mean + pillar, *variances = PAIR ? p.square + pillar : means;
            const float share = ways.share[j], middle = ways.middle[j], per_span = per_spans[j];
            const float per_thickness = per_thicknesses[j];
            const bool near = nz >= 16 && middle < 1.8f;
            const int span = (int)(7 * middle + 1.01f);
            const bool roomy = near && LANES == 8 && pillar + nz + 2 * LANES <= p.ny * row_stride;
            const int interior = roomy ? nz - 1 - span : 0;
            const int first = first_runs[j], stop = last_runs[j] + 1;
            for (int k = first; k < stop; ++k) {
                voxels[k] = to_whole(round_down(source + rise[k] * middle));
                __builtin_prefetch(means + ahead + voxels[k][0]);
                if (PAIR) __builtin_prefetch(variances + ahead + voxels[k][0]);
            }
            each_run(
                first, stop, voxels, span, interior, nz, near, [&](int k, auto at) VARD_INLINED {
                    const Real face = to_real(voxels[k]) + lowest_face;
                    const Real steepness = steepness_of(flatness[k], per_span, per_thickness);
                    const Real lower = share * share_under(face, rise[k], middle, steepness);
                    const Real upper = share - lower;
                    mean[k] += lower * at(means, 0) + upper * at(means, 1);
                    if (PAIR)
                        squares[k] +=
                            square(lower) * at(variances, 0) + square(upper) * at(variances, 1);
                });
        }
    }
    for (int k = 0; k < runs; ++k) {
        const Cursor at = cursor_at(line * p.rows + k * LANES, (line + 1) * p.rows);
        const Real length = length_of(path, column, rise[k]);
        at.store(p.mean_rays, mean[k] * length);
        if (PAIR) at.store(p.square_rays, squares[k] * square(length));
    }
}

// Adds one view to LANES pillars that start at (y, x), whose sums are `runs` vectors each.
template <bool PAIR>
static void back_view(const Projection& p, int view, int y, int x, int count, int runs, Real* sums,
                      Whole* __restrict starts) {
    const Camera& camera = ((const Camera*)p.cameras)[view];
    const Pixels first = shadow_columns(camera, y, x, p.columns);
    const Pixels last = shadow_columns(camera, y, x + count - 1, p.columns);
    const Real xs = to_real(lane_numbers() + x), ys = splat((float)y),
               lanes = to_real(lane_numbers());
    const int rows = p.rows;
    for (int pixel = std::min(first.first, last.first); pixel <= std::max(first.last, last.last);
         ++pixel) {
        const Index line = (Index)view * p.columns + pixel;
        const Ray<1>& path = ((const Ray<1>*)p.rays)[line];
        const Column column = ((const Column*)p.upright)[line];
        const Real layer = path.axis() ? xs : ys;
        const Split parts = split(path.track[0], path.steepness[0], layer);
        const Real side = (path.axis() ? ys : xs) - parts.cell;
        const Crossing<Real> ways = crossing_of(path, column, layer, parts.lower_share, side);
        const Whole met =
            (ways.share != 0.0f) & ((side == 0.0f) | (side == 1.0f)) & (lane_numbers() < count);
        const float* rays = p.mean_rays + line * rows;
        const float* square_rays = PAIR ? p.square_rays + line * rows : rays;
        const float source = column.source_height, lowest_face = 0.5f - source;
        if (!bits_of(met)) continue;
        const Real per_spans = reciprocal(ways.span);
        const Real per_nears = reciprocal(ways.middle - 0.5f * ways.span);
        const Real per_fars = reciprocal(ways.middle + 0.5f * ways.span);
        const Real thickness = thickness_of(p.height, ways.middle), thick = thickness * per_nears;
        const Real per_thicknesses = reciprocal(thickness);
        // Only the voxels that lie within one of the detector's cone are visited.
        const Real low = source - column.level_row * ways.middle - 2.0f;
        const Real high = low + (float)rows * ways.middle + 4.0f;
        auto run_at = [&](Real z) {
            return to_whole(lesser(greater(z * (1.0f / LANES), 0.0f), (float)runs));
        };
        const Whole first_runs = run_at(low), stops = run_at(high + (float)LANES);
        const Real reach = greater(magnitude(greater(low, 0.0f) - source),
                                   magnitude(lesser(high, (float)p.nz) - source));
        const Whole acrosses = rows_across(reach + 1.0f, per_nears, per_fars, thick);
        const Whole spreads = to_whole(7.0f * per_nears + 1.01f);
        const Whole nears = (7.0f * per_nears + to_real(acrosses) < 15.0f) & -(rows >= 16);
        const bool roomy =
            LANES == 8 && (line + 1) * rows + 2 * LANES <= (Index)p.views * p.columns * rows;
        const Whole interiors = nears & -roomy & (rows + 1 - acrosses - spreads);
        for (unsigned todo = bits_of(met); todo; todo &= todo - 1) {
            const int j = __builtin_ctz(todo), first_run = first_runs[j], stop = stops[j],
                      across = acrosses[j];
            const float share = ways.share[j], middle = ways.middle[j], per_span = per_spans[j];
            const float per_thickness = per_thicknesses[j];
            Real* __restrict mean = sums + 2 * j * runs, * __restrict squares = mean + runs;
            auto face_of = [&](int k) { return (lanes + (float)(k * LANES - 1)) + lowest_face; };
            for (int k = first_run; k < stop; ++k)
                starts[k] =
                    to_whole(first_row_of(column, face_of(k), per_nears[j], per_fars[j], thick[j]));
            auto add = [&](auto shifts) VARD_INLINED {
                each_run(first_run, stop, starts, spreads[j], interiors[j], rows, nears[j],
                         [&](int k, auto at) VARD_INLINED {
                             const Real face = face_of(k), row = to_real(starts[k]);
                             Real own = {}, other = {};
                             for (int shift = 0; shift < shifts; ++shift) {
                                 const Real rise = rise_of(column, row + (float)shift);
                                 const Real weight = share_within(
                                     face, rise, middle,
                                     steepness_of(flatness_of(rise), per_span, per_thickness));
                                 own += weight * at(rays, shift);
                                 if (PAIR) other += square(weight) * at(square_rays, shift);
                             }
                             mean[k] += share * own;
                             if (PAIR) squares[k] += square(share) * other;
                         });
            };
            across == 2   ? add(std::integral_constant<int, 2>())
            : across == 3 ? add(std::integral_constant<int, 3>())
                          : add(across);
        }
    }
}

template <bool PAIR>
static void back_pillars(const Projection& p, int y, int x, Real* sums) {
    const int runs = (p.nz + LANES - 1) / LANES;
    const int first = std::max(x, p.support[2 * y]),
              stop = std::min(x + LANES, p.support[2 * y + 1]);
    std::fill(sums, sums + 2 * LANES * runs, Real{});
    for (int view = 0; first < stop && view < p.views; ++view)
        back_view<PAIR>(p, view, y, first, stop - first, runs, sums + 2 * (first - x) * runs,
                        (Whole*)(sums + 2 * LANES * runs));
    for (int j = 0; j < std::min(LANES, p.nx - x); ++j)
        for (int channel = 0; channel <= PAIR; ++channel)
            for (int k = 0; k < runs; ++k) {
                const Index pillar = ((Index)y * p.nx + x + j) * p.nz;
                const Cursor at = cursor_at(pillar + k * LANES, pillar + p.nz);
                float* volume = channel ? p.square : p.mean;
                const Real sum = sums[(2 * j + channel) * runs + k];
                at.store(volume, p.accumulate ? at.load(volume) + sum : sum);
            }
}

template <bool PAIR>
static void project_upright(const Projection& shared, bool back) {
    const int groups = (shared.nx + LANES - 1) / LANES;
    const Index items = back ? (Index)shared.ny * groups : (Index)shared.views * shared.columns;
#pragma omp parallel
    {
        [[maybe_unused]] FlushDenormals flush;
        const Projection p = shared;
        std::vector<Real> scratch((2 * LANES + 1) * (std::max(p.rows, p.nz) / LANES + 1));
#pragma omp for schedule(dynamic, 16)
        for (Index i = 0; i < items; ++i)
            back ? back_pillars<PAIR>(p, i / groups, i % groups * LANES, scratch.data())
                 : forward_column<PAIR>(p, i, scratch.data());
    }
}
