// Runs CUDA kernels on the host and records the 32-byte sectors that they touch. The kernels' text
// is appended to this file's first half and built with -fsanitize=thread, whose calls come here.
#ifdef KERNELS
#include <math.h>

static struct { unsigned x; } blockIdx, threadIdx, blockDim, gridDim;
#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#define __ldg(from) (*(from))
#define __saturatef(a) fminf(fmaxf(a, 0.0f), 1.0f)
#define __fdividef(a, b) ((a) / (b))
#define rsqrtf(a) (1.0f / sqrtf(a))
#define RUN_THREADS(name, Struct)                                                          \
    extern "C" void run_##name(const Struct* record, long long first, long long stop,      \
                               long long count) {                                          \
        blockDim.x = VARD_BLOCK;                                                           \
        for (long long thread = first; thread < stop; ++thread) {                          \
            blockIdx.x = thread / VARD_BLOCK, threadIdx.x = thread % VARD_BLOCK;           \
            name(*record, count);                                                          \
        }                                                                                  \
    }
#else
#include <cstdint>
#include <cstring>
#include <unordered_map>

// For each 2 KiB, a bit for each sector that was read, and one for each that was written.
static std::unordered_map<std::uintptr_t, std::uint64_t> touched[2];
// Spares most look-ups in those maps.
constexpr int RECENT = 32749;
static struct Recent {
    std::uintptr_t page;
    std::uint64_t* bits;
} recent[2][RECENT];

static void touch(bool write, void* at, unsigned long size) {
    const auto address = (std::uintptr_t)at, stack = (std::uintptr_t)__builtin_frame_address(0);
    if (address - stack < (1 << 16)) return;  // on a GPU these are registers
    for (auto sector = address / 32; sector <= (address + size - 1) / 32; ++sector) {
        Recent& entry = recent[write][sector / 64 % RECENT];
        if (entry.page != sector / 64) entry = {sector / 64, &touched[write][sector / 64]};
        *entry.bits |= 1ull << sector % 64;
    }
}

extern "C" {
long long take_bytes() {
    long long sectors = 0;
    for (auto& pages : touched) {
        for (const auto& page : pages) sectors += __builtin_popcountll(page.second);
        pages.clear();
    }
    std::memset(recent, 0, sizeof recent);
    return 32 * sectors;
}
#define HOOKS(size)                                                       \
    void __tsan_read##size(void* at) { touch(false, at, size); }          \
    void __tsan_write##size(void* at) { touch(true, at, size); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
void __tsan_read_range(void* at, unsigned long size) { touch(false, at, size); }
void __tsan_write_range(void* at, unsigned long size) { touch(true, at, size); }
void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}
}
#endif
