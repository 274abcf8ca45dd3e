// The machine's limits, for limits.py: the best of a few tries, on all OpenMP threads.
#include <omp.h>

#include <algorithm>
#include <vector>

typedef float Vector __attribute__((vector_size(32)));

extern "C" double flops() {
    constexpr int CHAINS = 12, STEPS = 4000000;
    double best = 0;
    for (int attempt = 0; attempt < 5; ++attempt) {
        const double start = omp_get_wtime();
#pragma omp parallel
        {
            volatile float seed = 0.5f;
            const Vector factor = seed - Vector{};
            Vector sums[CHAINS];
#pragma GCC unroll 12
            for (int k = 0; k < CHAINS; ++k) sums[k] = factor + (float)k;
            for (int step = 0; step < STEPS; ++step)
#pragma GCC unroll 12
                for (int k = 0; k < CHAINS; ++k) {
                    Vector sum = sums[k] * factor + factor;
                    asm volatile("" : "+x"(sum));  // or the compiler drops unused chains
                    sums[k] = sum;
                }
        }
        best = std::max(best, 16.0 * CHAINS * STEPS * omp_get_max_threads() / (omp_get_wtime() - start));
    }
    return best;
}

// Bytes a second for a = b + c over arrays of `bytes` in all.
extern "C" double bandwidth(long long bytes) {
    const long long count = bytes / 12 + 1, repeats = std::max(100000000 / bytes, 1LL);
    std::vector<float> a(count), b(count, 1), c(count, 2);
    double best = 0;
    for (int attempt = 0; attempt < 3; ++attempt) {
        const double start = omp_get_wtime();
#pragma omp parallel
        for (long long repeat = 0; repeat < repeats; ++repeat) {
#pragma omp for nowait
            for (long long i = 0; i < count; ++i) a[i] = b[i] + c[i];
            asm volatile("" ::"r"(a.data()) : "memory");
        }
        best = std::max(best, 12.0 * count * repeats / (omp_get_wtime() - start));
    }
    return best;
}
