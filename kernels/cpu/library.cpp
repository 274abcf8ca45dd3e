// The CPU back end. CMake builds this file once for each instruction set.
#define VARD_CPU
#include "../algebra.cu"
#include "../fbp.cu"
#include "../likelihood.cu"
#include "../priors.cu"
#include "../trace.cu"
#include "../updates.cu"
#include "project.h"

VARD_ENTRY describe(int* threads, int* pieces, int* has_avx2) {
    *threads = omp_get_max_threads();
    *pieces = PIECES;
#if defined(__x86_64__)
    *has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    *has_avx2 = 0;
#endif
}
