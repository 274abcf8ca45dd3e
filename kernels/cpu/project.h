// The CPU's projector loops. Both directions follow rays through a tile, LANES layers at a time.
// Forward, a thread owns some rays; back, it owns a band of layers. So nothing is shared, and the
// result does not depend on the number of threads.
#pragma once
#include <type_traits>
#include <vector>

#include "../launch.h"
#include "../rays.h"
#include "cells.h"
#include "slivers.h"
#include "stacks.h"
#include "tiles.h"
#include "upright.h"

// SLICES is the slices in a cell for rays in a plane, and 0 for rays in space.
template <int SLICES, bool WIDE, bool PAIR>
struct Loops {
    static constexpr int TRACKS = SLICES ? 1 : 2, CHANNELS = PAIR ? 2 : 1;
    static constexpr int CELL = (SLICES ? SLICES : 1) * CHANNELS;
    static constexpr bool THIN_TILE = SLICES == 1 || SLICES == 2, SLIVERS = THIN_TILE && !WIDE;
    // The layers that neighbouring rays can share without leaving the first-level cache.
    static constexpr int BAND = THIN_TILE ? 256 : SLICES == 4 ? 64 : 32;
    static constexpr int BATCH_VIEWS = 32;
    typedef std::conditional_t<(SLICES > 2), StackCells<std::max(SLICES, 4), PAIR>, Cells<PAIR>>
        Queued;
    typedef std::conditional_t<SLIVERS, Slivers<std::max(SLICES, 1), PAIR>, Queued> Values;
    static_assert(WIDE || SLIVERS || 2 * BAND / LANES <= Queue::ROOM, "a thin ray fits its queue");

    const Projection p;
    const Tile tile;
    const int slice;
    const bool sheared;  // rays are shared out among tiles by their slope, not only their axis
    int* view_tiles;     // for each view, a bit for each tile that some ray of it belongs to

    const Ray<TRACKS>& ray(Index line) const { return ((const Ray<TRACKS>*)p.rays)[line]; }
    Index view_lines() const { return (Index)p.columns * (SLICES ? 1 : p.rows); }
    Index lines() const { return p.views * view_lines(); }
    Index pixel(Index line) const { return SLICES ? line * p.rows + slice : line; }

    VARD_METHOD bool belongs(const Ray<TRACKS>& r) const {
        return r.axis() == tile.axis &&
               !(SLIVERS && sheared && best_shear(r.track[0]) != tile.shear);
    }
    // Offsets within a band are 32-bit.
    int band() const {
        int layers = BAND;
        while (layers > LANES && (layers + LANES) * tile.layer_pitch >> 31) layers /= 2;
        return layers;
    }

    static int tile_bit(int axis, int shear) { return 1 << (3 * axis + shear + 1); }

    // Fills `view_tiles`, and returns all their bits.
    int find_tiles() const {
        int all = 0;
#pragma omp parallel for schedule(static) reduction(| : all) if (lines() > 4096)
        for (int view = 0; view < p.views; ++view) {
            int bits = 0;
            for (Index line = view * view_lines(); line < (view + 1) * view_lines(); ++line) {
                const Ray<TRACKS>& r = ray(line);
                if (r.stop()) bits |= tile_bit(r.axis(), sheared ? best_shear(r.track[0]) : 0);
            }
            all |= view_tiles[view] = bits;
        }
        return all;
    }

    // Calls apply(base, queued weights) for layers [first, stop). Weights are applied in a second
    // loop: in one, the chain from position to load is too long for the processor to overlap.
    template <class Apply>
    VARD_METHOD void march(Index line, int first, int stop, Apply apply) const {
        float* base = tile.layer(first);
        Queue queue;
        Filling filling{queue};
        auto flush = [&] {
            apply(base, filling);
            filling.count = 0;
        };
        auto emit = [&](Whole offset, Real lower, Real upper) {
            if (WIDE && filling.full()) flush();
            filling.push(offset, lower, upper);
        };
        const Ray<TRACKS> r = ray(line);
        const Beam beam = WIDE ? ((const Beam*)p.beams)[line] : Beam{};
        const Real end_a = splat((float)tile.extent[0]), end_b = splat((float)tile.extent[1]);
        const int pitch = SLICES ? CELL : (int)tile.pitch;
        const int window = cells_across(r, beam, TRACKS - 1),
                  outer_window = cells_across(r, beam, 0);
        const int advance = LANES * (int)tile.layer_pitch;
        Whole lanes = lane_numbers() * (int)tile.layer_pitch;
        auto on_a = [&](Real cell) {
            return lanes + to_whole(lesser(greater(cell, -2.0f), end_a)) * pitch;
        };
        auto on_b = [&](Real cell) { return to_whole(lesser(greater(cell, -2.0f), end_b)) * CELL; };

        Real layer = to_real(lane_numbers() + first);
        for (; first < stop; first += LANES, layer += (float)LANES, lanes += advance) {
            if constexpr (WIDE) {
                const Strip inner = strip(r, beam, TRACKS - 1, layer);
                auto sweep = [&](Whole offset, Real scale) {
                    Real cell = inner.first_cell(), before = {};
                    for (int k = 0; k < window; k += 2, cell += 2.0f) {
                        Real middle = inner.below(cell + 0.5f);
                        Real after = k + 2 < window ? inner.below(cell + 1.5f) : splat(1.0f);
                        emit(SLICES ? on_a(cell) : offset + on_b(cell), scale * (middle - before),
                             scale * (after - middle));
                        before = after;
                    }
                };
                if constexpr (SLICES) {
                    sweep(Whole{}, splat(1.0f));
                } else {
                    const Strip outer = strip(r, beam, 0, layer);
                    Real cell = outer.first_cell();
                    for (int k = 0; k < outer_window; ++k, cell += 1.0f)
                        sweep(on_a(cell), outer.share_in(cell));
                }
            } else if constexpr (SLICES) {
                const Split a = split(r.track[0], r.steepness[0], layer);
                emit(lanes + to_whole(a.cell) * CELL, a.lower_share, 1.0f - a.lower_share);
            } else {
                const Split a = split(r.track[0], r.steepness[0], layer);
                const Split b = split(r.track[1], r.steepness[1], layer);
                const Quarters q = quarters(r, a.lower_share, b.lower_share);
                const Whole offset = on_a(a.cell) + on_b(b.cell);
                emit(offset, q.share[0][0], q.share[0][1]);
                emit(offset + pitch, q.share[1][0], q.share[1][1]);
            }
        }
        if constexpr (!SLICES && !WIDE) filling.prefetch(base, line);
        flush();
    }

    template <class Apply>
    VARD_METHOD void follow(Index line, int first, int stop, Apply apply) const {
        first = first / LANES * LANES;
        if constexpr (SLIVERS)
            march_slivers<LANES * CELL>(ray(line), tile.shear, tile.slivers(first),
                                        LANES * tile.layer_pitch, first, stop, apply);
        else
            march(line, first, stop, apply);
    }

    template <class Move>
    void exchange(int first, int stop, Move move) const {
        if constexpr (SLIVERS)
            exchange_slivers<SLICES, CHANNELS>(p, tile, first, stop, slice, move);
        else
            exchange_cells<SLICES, CHANNELS>(p, tile, first, stop, slice, move);
    }

    // Calls visit(line, first, stop) for the rays that cross the band of layers [low, high). The
    // views take turns across the band, so that they all use a block of cells while it is in cache.
    template <class Visit>
    VARD_METHOD void crossing(Index begin, Index end, int low, int high, Visit visit) const {
        const float middle = (float)(low / BAND * BAND + BAND / 2);
        auto crosses = [&](Index line) {
            const Ray<TRACKS>& r = ray(line);
            return belongs(r) && std::max(low, r.first()) < std::min(high, r.stop());
        };
        auto place = [&](Index line) {
            return ray(line).track[0].coarse_start + ray(line).track[0].coarse_slope * middle;
        };
        struct {
            Index next, stop, step;
        } turns[BATCH_VIEWS];
        int count = 0;
        for (end = std::min(end, lines()); begin < end; begin += view_lines()) {
            const Index last = std::min(end, begin + view_lines()) - 1, centre = (begin + last) / 2;
            const int bits = view_tiles[begin / view_lines()] | view_tiles[last / view_lines()];
            if (!(bits & tile_bit(tile.axis, tile.shear))) continue;
            const bool backward = SLICES && place(std::min(centre + 1, last)) < place(centre);
            turns[count++] = {backward ? last : begin, backward ? begin - 1 : last + 1,
                              backward ? -1 : 1};
        }
        constexpr int BLOCK = std::max(8192 / (BAND * CELL), THIN_TILE ? 256 : 8);
        for (int edge = BLOCK, more = 1; more; edge += BLOCK) {
            more = SLICES && edge < tile.extent[0];
            for (int k = 0; k < count; ++k) {
                Index line = turns[k].next;
                for (; line != turns[k].stop; line += turns[k].step) {
                    if (!crosses(line)) continue;
                    if (more && place(line) > edge) break;
                    visit(line, std::max(low, ray(line).first()), std::min(high, ray(line).stop()));
                }
                turns[k].next = line;
            }
        }
    }

    __attribute__((noinline, flatten)) void collect(Index begin, Index end, int low,
                                                    int high) const {
        const Loops self = *this;
        self.crossing(begin, end, low, high, [&](Index line, int first, int stop) {
            Values values;
            self.follow(line, first, stop,
                        [&](auto... way) VARD_INLINED { values.collect(way...); });
            values.add_to(self.p, self.pixel(line), self.p.nz - self.slice, self.ray(line).length);
        });
    }

    __attribute__((noinline, flatten)) void spread(Index begin, Index end, int low,
                                                   int high) const {
        const Loops self = *this;
        self.crossing(begin, end, low, high, [&](Index line, int first, int stop) {
            Values values;
            values.load(self.p, self.pixel(line), self.p.nz - self.slice, self.ray(line).length);
            self.follow(line, first, stop,
                        [&](auto... way) VARD_INLINED { values.spread(way...); });
        });
    }

    void forward() const {
        const int layers = tile.padded_layers(), threads = omp_get_max_threads();
        const int rounds =
            2 * ((p.views + 2 * threads * BATCH_VIEWS - 1) / (2 * threads * BATCH_VIEWS));
        const Index even = (lines() + rounds * threads - 1) / (rounds * threads);
        const Index batch =
            even > view_lines() ? (even + view_lines() - 1) / view_lines() * view_lines() : even;
#pragma omp parallel
        {
            [[maybe_unused]] FlushDenormals flush;
#pragma omp for schedule(static)
            for (int low = 0; low < layers; low += LANES) {
                tile.clear(low, low + LANES);
                exchange(low, low + LANES, [](float& cell, float& voxel) { cell = voxel; });
            }
#pragma omp for schedule(dynamic) nowait
            for (Index begin = 0; begin < lines(); begin += batch)
                for (int low = 0; low < layers; low += band())
                    collect(begin, begin + batch, low, low + band());
        }
    }

    void back() const {
        const int layers = tile.padded_layers(), threads = omp_get_max_threads();
        int depth = band();  // of a band; thinner ones share out evenly
        while (depth > LANES && layers < 4 * threads * depth && layers % (threads * depth))
            depth /= 2;
        const Index batch = BATCH_VIEWS * view_lines();
#pragma omp parallel
        {
            [[maybe_unused]] FlushDenormals flush;
            // A static schedule gives a thread the same bands in every batch.
            for (Index begin = 0; begin < lines(); begin += batch) {
#pragma omp for schedule(static, 1) nowait
                for (int low = 0; low < layers; low += depth) {
                    const int high = std::min(low + depth, layers);
                    if (begin == 0) tile.clear(low, high);
                    spread(begin, begin + batch, low, high);
                    if (begin + batch >= lines())
                        exchange(low, high, [](float& cell, float& voxel) { voxel += cell; });
                }
            }
        }
    }
};

// Slices for the next tile, when `left` remain.
static int tile_slices(int left, bool wide) {
    return left > 12 ? 16 : left > 4 ? 8 : !wide ? std::min(left, 2) : left > 2 ? 4 : 1;
}

template <int SLICES, bool WIDE, bool PAIR>
static void project_tile(const Projection& p, float* scratch, int slice, bool back) {
    typedef Loops<SLICES, WIDE, PAIR> Tiled;
    // Three times the tiles to fill pays only when many rays cross each voxel.
    const bool sheared = Tiled::SLIVERS && (Index)p.views * p.columns > 50 * (p.nx + p.ny);
    auto tile_for = [&](int axis) { return Tile(p, scratch, axis, SLICES, PAIR ? 2 : 1); };
    std::vector<int> view_tiles(p.views);
    const int needed = Tiled{p, tile_for(0), slice, sheared, view_tiles.data()}.find_tiles();
    for (int axis = 0; axis < (SLICES ? 2 : 3); ++axis) {
        Tile tile = tile_for(axis);
        for (tile.shear = -sheared; tile.shear <= sheared; ++tile.shear) {
            const Tiled loops{p, tile, slice, sheared, view_tiles.data()};
            if (needed & Tiled::tile_bit(axis, tile.shear)) back ? loops.back() : loops.forward();
        }
    }
}

template <bool WIDE, bool PAIR>
static void project_all(const Projection& p, float* scratch, bool planar, bool back) {
    if (!planar) return project_tile<0, WIDE, PAIR>(p, scratch, 0, back);
    for (int slice = 0; slice < p.nz; slice += tile_slices(p.nz - slice, WIDE))
        switch (tile_slices(p.nz - slice, WIDE)) {
            case 16:
                project_tile<16, WIDE, PAIR>(p, scratch, slice, back);
                break;
            case 8:
                project_tile<8, WIDE, PAIR>(p, scratch, slice, back);
                break;
            case WIDE ? 4:
                2 : project_tile<WIDE ? 4 : 2, WIDE, PAIR>(p, scratch, slice, back);
                break;
            default:
                project_tile<1, WIDE, PAIR>(p, scratch, slice, back);
        }
}

static void zero(float* values, Index count) {
    if (!values) return;
    constexpr Index PIECE = 1 << 16;
#pragma omp parallel for schedule(static) if (count > 4 * PIECE)
    for (Index i = 0; i < count; i += PIECE)
        std::memset(values + i, 0, sizeof(float) * std::min(PIECE, count - i));
}

VARD_ENTRY project(const Projection* arguments, float* scratch, int planar, int back) {
    const Projection& p = *arguments;
    if (p.upright) return (p.square ? project_upright<true> : project_upright<false>)(p, back);
    if (!back) {
        for (float* rays : {p.mean_rays, p.square_rays})
            zero(rays, (Index)p.views * p.columns * p.rows);
    } else if (!p.accumulate) {
        for (float* volume : {p.mean, p.square}) zero(volume, (Index)p.ny * p.nx * p.nz);
    }
    if (p.beams)
        (p.square ? project_all<true, true> : project_all<true, false>)(p, scratch, planar, back);
    else
        (p.square ? project_all<false, true> : project_all<false, false>)(p, scratch, planar, back);
}

// The scratch memory that `project` needs.
VARD_ENTRY scratch_floats(const Projection* p, int planar, Index* floats) {
    *floats = 0;
    for (int axis = 0; !p->upright && axis < (planar ? 2 : 3); ++axis) {
        const Tile tile(*p, nullptr, axis, planar ? tile_slices(p->nz, p->beams) : 0,
                        p->square ? 2 : 1);
        *floats = std::max(*floats, tile.floats());
    }
}
