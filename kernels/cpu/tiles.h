// A private copy of the volume, laid out for rays that march along one axis.
//
// The order is (layer, track 0, track 1, floats of one cell). An empty border spares the loops a
// test of each index, and odd pitches keep layers off the same cache sets.
#pragma once
#include "../rays.h"

// Indices are clamped into a narrow border. A thin ray in a plane needs no clamp: it overruns the
// grid by less than LANES layers, a shear moves it as far again, and it stays within the wide one.
constexpr int NARROW_BORDER = 2, WIDE_BORDER = 2 * LANES + 4;

struct Tile {
    float* data;
    int axis, layers, extent[2], cell_floats, slices, border;
    int shear = 0;             // of slivers.h
    Index pitch, layer_pitch;  // in floats: across track 0, and between layers

    // `slices` is 0 when rays cross the slices; otherwise a cell holds that many of each channel.
    Tile(const Projection& p, float* scratch, int axis, int slices, int channels)
        : data(scratch), axis(axis), slices(slices), border(slices ? WIDE_BORDER : NARROW_BORDER) {
        const int shape[3] = {p.ny, p.nx, p.nz};
        layers = shape[axis];
        extent[0] = shape[across(axis, 0)];
        extent[1] = shape[across(axis, 1)];
        cell_floats = std::max(slices, 1) * channels;
        pitch = slices ? cell_floats : (Index)(extent[1] + 2 * border) * cell_floats;
        layer_pitch = ((pitch * (extent[0] + 2 * border) + 15) / 16 | 1) * 16;
    }
    int padded_layers() const { return (layers + LANES - 1) / LANES * LANES; }
    Index floats() const { return padded_layers() * layer_pitch; }
    Index origin() const { return border * pitch + (slices ? 0 : border * cell_floats); }
    float* layer(int index) const { return data + index * layer_pitch + origin(); }
    float* slivers(int first) const { return data + first * layer_pitch + LANES * origin(); }
    // Of a plain tile. Those with a shear of 1 and -1 lie after it.
    Tile with_shear(int other) const {
        Tile tile = *this;
        tile.shear = other;
        tile.data += (other + 3) % 3 * floats();
        return tile;
    }
    void clear(int first, int stop) const {
        std::memset(data + first * layer_pitch, 0, sizeof(float) * (stop - first) * layer_pitch);
    }
};

// Calls move(tile value, volume value) for the supported voxels of layers [first, stop). A tile of
// slices covers z from `slice`.
template <int SLICES, int CHANNELS, class Move>
static void exchange_cells(const Projection& p, const Tile& tile, int first, int stop, int slice,
                           Move move) {
    stop = std::min(stop, tile.layers);
    const int axis = tile.axis;
    const Index step_y = axis == 0 ? tile.layer_pitch : tile.pitch;
    const Index step_x = axis == 1 ? tile.layer_pitch : axis == 0 ? tile.pitch : CHANNELS;
    const int z0 = axis == 2 ? first : 0;
    const int z1 = SLICES ? std::min(SLICES, p.nz - slice) : axis == 2 ? stop : p.nz;
    const Index nz = p.nz, layer_pitch = tile.layer_pitch;
    for (int y = axis == 0 ? first : 0; y < (axis == 0 ? stop : p.ny); ++y) {
        int x0 = p.support[2 * y], x1 = p.support[2 * y + 1];
        if (axis == 1) x0 = std::max(x0, first), x1 = std::min(x1, stop);
        for (int channel = 0; channel < CHANNELS; ++channel) {
            float* __restrict line = (channel ? p.square : p.mean) + (Index)y * p.nx * nz + slice;
            float* __restrict cells = tile.layer(0) + y * step_y + channel * std::max(SLICES, 1);
            for (int x = x0; x < x1; ++x) {
                float *voxels = line + x * nz, *cell = cells + x * step_x;
                if (SLICES == 1)
                    move(*cell, *voxels);
                else if (SLICES && z1 == SLICES)
                    for (int z = 0; z < SLICES; ++z) move(cell[z], voxels[z]);
                else if (SLICES)
                    for (int z = 0; z < z1; ++z) move(cell[z], voxels[z]);
                else if (axis == 2)
                    for (int z = z0; z < z1; ++z) move(cell[z * layer_pitch], voxels[z]);
                else
                    for (int z = 0; z < z1; ++z) move(cell[z * CHANNELS], voxels[z]);
            }
        }
    }
}

// The same for the plain tile of slivers.h: (LANES layers, cell, channel, slice, layer within
// them).
template <int SLICES, int CHANNELS, class Move>
static void exchange_slivers(const Projection& p, const Tile& tile, int first, int stop, int slice,
                             Move move) {
    constexpr int FLOATS = CHANNELS * SLICES * LANES;
    const Index nz = p.nz;
    const Index step_y = p.nx * nz, step = tile.axis ? nz : step_y,
                step_across = tile.axis ? step_y : nz;
    auto supported = [&](int layer, int cell) {
        const int y = tile.axis ? cell : layer, x = tile.axis ? layer : cell;
        return layer < tile.layers && x >= p.support[2 * y] && x < p.support[2 * y + 1];
    };
    for (; first < std::min(stop, tile.layers); first += LANES) {
        for (int cell = 0; cell < tile.extent[0]; ++cell) {
            // The support is convex, so it holds all of a sliver whose two ends it holds, and none
            // of one whose layer nearest the middle it lacks.
            const bool whole = supported(first, cell) && supported(first + LANES - 1, cell);
            for (int r = 0; r < CHANNELS * SLICES; ++r) {
                float* __restrict voxels = (r < SLICES ? p.mean : p.square) + first * step +
                                           cell * step_across + slice + r % SLICES;
                float* __restrict cells = tile.slivers(first) + cell * FLOATS + r * LANES;
                __builtin_prefetch(voxels + 8 * step_across);
                if (whole && step == 1)
                    for (int k = 0; k < LANES; ++k) move(cells[k], voxels[k]);
                else if (whole)
                    for (int k = 0; k < LANES; ++k) move(cells[k], voxels[k * step]);
                else if (supported(std::clamp(tile.layers / 2, first, first + LANES - 1), cell))
                    for (int k = 0; k < LANES; ++k)
                        if (supported(first + k, cell)) move(cells[k], voxels[k * step]);
            }
        }
    }
}

// Calls move(place in `to`, vector) with the slivers of `from` as `to` shears them, for the LANES
// layers from `first` and for cells up to `margin` beyond the grid.
template <int FLOATS, class Move>
static void shear_slivers(const Tile& from, const Tile& to, int first, int margin, Move move) {
    const Index along = (to.shear - from.shear) * FLOATS;
    const float* source = from.slivers(first);
    float* target = to.slivers(first);
    for (int i = -margin * FLOATS; i < (to.extent[0] + margin) * FLOATS; i += LANES) {
        Real sheared = read<Real>(source + i);
#pragma GCC unroll 8
        for (int k = 1; k < LANES; ++k)
            sheared = pick(lane_numbers() == k, read<Real>(source + i + k * along), sheared);
        move(target + i, sheared);
    }
}
