// The CPU back end. CMake builds this file once for each instruction set.
#define VARD_CPU
#include "../axes.cu"
#include "../edges.cu"
#include "../features.cu"
#include "../uncertainty.cu"
#include "../warp.cu"
#include "../likelihood.cu"
#include "../offsets.cu"
#include "../priors.cu"
#include "../scanner.cu"
#include "../trace.cu"
#include "../updates.cu"
#include "project.h"
#include "rearrange.h"
#include "smear.h"

VARD_ENTRY describe(int* threads, int* pieces, int* has_avx2, int* lanes) {
    *lanes = LANES;
    *threads = omp_get_max_threads();
    *pieces = PIECES;
#if defined(__x86_64__)
    *has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    *has_avx2 = 0;
#endif
}

VARD_ENTRY limit_threads([[maybe_unused]] int most) {
#ifdef _OPENMP
    omp_set_num_threads(std::min(most, omp_get_max_threads()));
#endif
}
