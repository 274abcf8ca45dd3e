// Transposes on the CPU. Lines whose sources lie side by side are copied together, a short run of
// each in turn, so that a cache line is used up before others push it out.
#pragma once
#include "../algebra.cu"

VARD_ENTRY rearrange(const Rearrange* kernel, Index count) {
    constexpr int LINES = 16, RUN = 8;
    const Index extent_b = kernel->extent_b, extent_a = count / kernel->extent_c / extent_b;
    const bool along_a = kernel->stride_a < kernel->stride_b && extent_a > 1;
    const Index extent = along_a ? extent_a : extent_b, groups = (extent + LINES - 1) / LINES;
    auto item = [=, k = *kernel](Index i) {
        const Index other = i / groups, first = i % groups * LINES;
        const int lines = (int)std::min<Index>(LINES, extent - first);
        const float* from[LINES];
        float* to[LINES];
        for (int j = 0; j < lines; ++j) {
            const Index a = along_a ? first + j : other, b = along_a ? other : first + j;
            from[j] = k.source(a, b), to[j] = k.out + (a * extent_b + b) * k.extent_c;
        }
        Index c = 0;
        for (; k.stride_c > 1 && c + RUN <= k.extent_c; c += RUN)
            for (int j = 0; j < lines; ++j) {
                float run[RUN];
                for (int n = 0; n < RUN; ++n) run[n] = from[j][(c + n) * k.stride_c];
                std::memcpy(to[j] + c, run, sizeof run);
            }
        for (int j = 0; j < lines; ++j)
            for (Index n = c; n < k.extent_c; ++n) to[j][n] = from[j][n * k.stride_c];
    };
    run_items(item, groups * (along_a ? extent_b : extent_a), count > 4096);
}
