// Shares a projection out among the CPU's threads. Forward, a thread owns some rays; back, it owns
// a band of a tile's layers. So nothing is shared, and the result does not depend on the number of
// threads. They take work as they come free, since cores can differ in speed.
#pragma once
#include <vector>

#include "follow.h"
#include "upright.h"

// The tiles that rays belong to, the fullest first.
template <class Tiled>
static std::vector<Tiled> with_shears(const std::vector<Tiled>& plain) {
    std::vector<Tiled> all;
    for (int shear : {0, 1, -1})
        for (const Tiled& loops : plain)
            if (loops.needs(shear)) all.push_back(loops.with_shear(shear));
    return all;
}

template <class Tiled>
static void project_forward(const std::vector<Tiled>& plain) {
    const std::vector<Tiled> all = with_shears(plain);
    const Index lines = all[0].lines(), view = all[0].view_lines(), threads = omp_get_max_threads();
    const Index most = 2 * threads * Tiled::BATCH_VIEWS;
    const Index batches = 2 * threads * ((all[0].p.views + most - 1) / most);
    const Index even = (lines + batches - 1) / batches;
    const Index batch = even > view ? (even + view - 1) / view * view : even;
#pragma omp parallel
    {
        [[maybe_unused]] FlushDenormals flush;
        for (const Tiled& loops : plain) {
#pragma omp for schedule(guided) nowait
            for (int low = 0; low < loops.tile.layers; low += LANES) loops.fill(low);
        }
#pragma omp barrier
        for (const Tiled& loops : all) {
#pragma omp for schedule(dynamic) nowait
            for (Index begin = 0; begin < lines; begin += batch)
                for (int low = 0; low < loops.tile.layers; low += loops.band())
                    loops.collect(begin, begin + batch, low, low + loops.band());
        }
    }
}

template <class Tiled>
static void project_back(const std::vector<Tiled>& plain) {
    const std::vector<Tiled> all = with_shears(plain);
    const Index batch = Tiled::BATCH_VIEWS * all[0].view_lines();
    const int threads = omp_get_max_threads();
#pragma omp parallel
    {
        [[maybe_unused]] FlushDenormals flush;
        for (const Tiled& loops : all) {
            // Each band sets a ray up again, but thinner ones share out more evenly.
            const int layers = loops.tile.padded_layers(), together = plain.size() * layers;
            int depth = loops.band();
            while (depth > LANES && together < 4 * threads * depth && together % (threads * depth))
                depth /= 2;
#pragma omp for schedule(dynamic) nowait
            for (int low = 0; low < layers; low += depth) {
                const int high = std::min(low + depth, layers);
                loops.tile.clear(low, high);
                for (Index begin = 0; begin < loops.lines(); begin += batch)
                    loops.spread(begin, begin + batch, low, high);
                for (int first = low; all.size() == 1 && first < high; first += LANES)
                    plain[0].drain(first);
            }
        }
        for (size_t k = 0; all.size() > 1 && k < plain.size(); ++k) {
#pragma omp barrier
#pragma omp for schedule(guided) nowait
            for (int low = 0; low < plain[k].tile.layers; low += LANES) plain[k].drain(low);
        }
    }
}

// Slices for the next tile, when `left` remain.
static int tile_slices(int left, bool wide) {
    return left > 12 ? 16 : left > 4 ? 8 : !wide ? std::min(left, 2) : left > 2 ? 4 : 1;
}

// The tiles that the scratch memory holds at once; _engine/memory.py allows for them.
struct Tiling {
    int shears, axes;

    Tiling(const Projection& p, int slices) {
        // Three times the tiles pays only when many rays cross each voxel.
        const bool thin = !p.beams && (slices == 1 || slices == 2);
        shears = thin && (Index)p.views * p.columns > 16 * (p.nx + p.ny) ? 3 : 1;
        // One axis of a small slice has too few bands to share.
        axes = shears > 1 && std::max(p.nx, p.ny) <= 512 ? 2 : 1;
    }
    int count() const { return shears * axes; }
};

template <int SLICES, bool WIDE, bool PAIR>
static void project_tile(const Projection& p, float* scratch, int slice, bool back) {
    typedef Loops<SLICES, WIDE, PAIR> Tiled;
    const Tiling tiling(p, SLICES);
    std::vector<int> view_tiles(p.views);
    auto loops_for = [&](int axis, float* data) {
        const Tile tile(p, data, axis, SLICES, PAIR ? 2 : 1);
        return Tiled{p, tile, slice, tiling.shears > 1, view_tiles.data()};
    };
    const int needed = loops_for(0, scratch).find_tiles();
    for (int first = 0; first < (SLICES ? 2 : 3); first += tiling.axes) {
        std::vector<Tiled> plain;
        float* data = scratch;
        for (int axis = first; axis < first + tiling.axes; ++axis) {
            Tiled loops = loops_for(axis, data);
            loops.needed = needed;
            if (!(loops.needs(0) || loops.needs(1) || loops.needs(-1))) continue;
            plain.push_back(loops);
            data += tiling.shears * loops.tile.floats();
        }
        if (!plain.empty()) back ? project_back(plain) : project_forward(plain);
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
        for (int slice = 0; slice < p->nz; slice += tile_slices(p->nz - slice, p->beams)) {
            const int slices = planar ? tile_slices(p->nz - slice, p->beams) : 0;
            const Tile tile(*p, nullptr, axis, slices, p->square ? 2 : 1);
            *floats = std::max(*floats, Tiling(*p, slices).count() * tile.floats());
        }
    }
}
