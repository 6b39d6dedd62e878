// Finds what a card would punish and loops forgive. g++'s sanitizers make a kernel call these functions, at each access
// to memory and at each undefined operation.
#include <cstdint>

enum Kind { READ, WRITE, ADD, KINDS };

struct Allocation {
    uintptr_t start, size;
    uint32_t (*first)[KINDS];  // for each byte, the first thread of a launch to touch it in each way
};

static const Allocation *allocations, *allocations_end;
static uint32_t thread, first_of_launch;
static uintptr_t builtins, stack;
static bool in_kernel;
static const char *finding;

static void touch(const void *pointer, uintptr_t size, Kind kind) {
    uintptr_t address = uintptr_t(pointer), own_stack = uintptr_t(__builtin_frame_address(0));
    if (!in_kernel || address - builtins < 24 || (own_stack <= address && address < stack)) return;
    const Allocation *home = allocations;
    while (home < allocations_end && (address < home->start || address + size > home->start + home->size)) home++;
    if (home == allocations_end) {
        finding = "an access outside the card's memory";
        return;
    }
    for (auto *first = home->first + (address - home->start); size--; first++) {
        for (int other = 0; other < KINDS; other++)
            if ((other != kind || kind == WRITE) && (*first)[other] >= first_of_launch && (*first)[other] != thread)
                finding = "a race";
        if ((*first)[kind] < first_of_launch) (*first)[kind] = thread;
    }
}

extern "C" {
void begin_launch(const Allocation *table, int count) {
    allocations = table, allocations_end = table + count, first_of_launch = thread + 1, finding = nullptr;
}
const char *end_launch() { return finding; }

void begin_thread(const void *indices, const void *frame) {
    thread++, builtins = uintptr_t(indices), stack = uintptr_t(frame), in_kernel = true;
}
void end_thread() { in_kernel = false; }

void atomicAdd(unsigned *sum, unsigned term) { touch(sum, 4, ADD), *sum += term; }

#define ACCESSES(size) \
    void __tsan_read##size(void *address) { touch(address, size, READ); } \
    void __tsan_write##size(void *address) { touch(address, size, WRITE); }
ACCESSES(1) ACCESSES(2) ACCESSES(4) ACCESSES(8) ACCESSES(16)
void __tsan_read_range(void *address, long size) { touch(address, size, READ); }
void __tsan_write_range(void *address, long size) { touch(address, size, WRITE); }
void __tsan_init() {}

void __ubsan_handle_type_mismatch_v1(void *, void *) { finding = "a misaligned access"; }
#define UNDEFINED(name) \
    void __ubsan_handle_##name() { finding = #name; }
UNDEFINED(shift_out_of_bounds) UNDEFINED(out_of_bounds) UNDEFINED(negate_overflow) UNDEFINED(divrem_overflow)
UNDEFINED(add_overflow) UNDEFINED(sub_overflow) UNDEFINED(mul_overflow)
}
