// The slices of a stack that one GPU thread takes, so that they share each weight.
#pragma once
#include "lanes.h"

// Consecutive slices, loaded at once; 4 needs nz to be a multiple of 4.
template <int SLICES>
struct alignas(4 * SLICES) Run {
    float value[SLICES];
};

// A thread's runs in one pillar. They are spread out, so that neighbouring threads read neighbouring
// addresses. A run beyond the top reads the last one again, and must not be stored.
template <int SLICES, int RUNS>
struct Spread {
    Index pillar;
    int lowest, gap, nz;

    VARD_METHOD Spread(Index thread, int slices) : nz(slices) {
        const int threads = (nz + SLICES * RUNS - 1) / (SLICES * RUNS);
        pillar = quotient(thread, threads);
        lowest = (int)(thread - pillar * threads) * SLICES, gap = threads * SLICES;
    }
    VARD_METHOD bool has(int run) const { return run == 0 || lowest + run * gap < nz; }
    VARD_METHOD int slice(int run) const { return has(run) ? lowest + run * gap : nz - SLICES; }
};
