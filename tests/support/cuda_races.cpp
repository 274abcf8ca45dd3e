// Watches every load and store of a launch. A race is a word that one thread writes and another
// reads or writes; the kernels have no atomics and no barriers, so any such word is a fault.
#include <cstdint>
#include <unordered_map>

struct Use {
    long long writer = -1, reader = -1;
};
constexpr long long SEVERAL = -2;
static std::unordered_map<uintptr_t, Use> uses;
static long long current = -1, races = 0;
static uintptr_t stack_top;

static void touch(void* address, unsigned long size, bool write) {
    uintptr_t first = (uintptr_t)address;
    if (current < 0 || (first < stack_top + 65536 && first + (1 << 20) > stack_top)) return;
    const long long thread = current;
    current = -1;  // the map's own code may be shared with instrumented code
    for (uintptr_t word = first / 4; word < (first + size + 3) / 4; ++word) {
        Use& use = uses[word];
        races += use.writer != -1 && use.writer != thread;
        if (write)
            races += use.reader != -1 && use.reader != thread, use.writer = thread;
        else
            use.reader = use.reader == -1 || use.reader == thread ? thread : SEVERAL;
    }
    current = thread;
}

extern "C" {
void begin_thread(long long thread) {
    stack_top = (uintptr_t)__builtin_frame_address(0);
    current = thread;
}
long long end_launch() {
    long long found = races;
    races = 0;
    uses.clear();
    return found;
}
#define HOOKS(size)                                                        \
    void __tsan_read##size(void* at) { touch(at, size, false); }           \
    void __tsan_write##size(void* at) { touch(at, size, true); }           \
    void __tsan_unaligned_read##size(void* at) { touch(at, size, false); } \
    void __tsan_unaligned_write##size(void* at) { touch(at, size, true); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16) void __tsan_read_range(void* at, unsigned long size) {
    touch(at, size, false);
}
void __tsan_write_range(void* at, unsigned long size) { touch(at, size, true); }
void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}
}
