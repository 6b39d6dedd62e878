// What CUDA gives a kernel, for g++. Loops stand in for the grid.
#include <algorithm>
#include <cstdlib>
#include <utility>

#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __builtin_assume(...)
#define __popc __builtin_popcount
using std::abs, std::max, std::min;

static thread_local struct { struct { unsigned x, y; } grid, block, thread; } indices;
#define gridDim indices.grid
#define blockIdx indices.block
#define threadIdx indices.thread

#ifdef __SANITIZE_THREAD__  // these are in accesses.cpp
extern "C" void atomicAdd(unsigned *, unsigned), begin_thread(const void *, const void *), end_thread();
#else
inline void atomicAdd(unsigned *sum, unsigned term) { *sum += term; }
inline void begin_thread(const void *, const void *) {}
inline void end_thread() {}
#endif

// Threads run forwards or backwards as `turn` says, so one that depended on another would give itself away.
template <class... Parameters, size_t... I>
void run_grid(void (*kernel)(Parameters...), const long long *launch, std::index_sequence<I...>) {
    static_assert(((sizeof(Parameters) == 8) && ...), "every argument is passed as 64 bits");
    const long long width = launch[0], height = launch[1], threads = launch[2], turn = launch[3];
    if (launch[4] != sizeof...(I)) abort();
    auto ordered = [turn](long long i, long long count, int bit) { return turn >> bit & 1 ? count - 1 - i : i; };
    const long long arguments[] = {launch[5 + I]...};
    gridDim = {unsigned(width), unsigned(height)};
    for (long long y = 0; y < height; y++)
        for (long long x = 0; x < width; x++)
            for (long long thread = 0; thread < threads; thread++) {
                blockIdx = {unsigned(ordered(x, width, 0)), unsigned(y)};
                threadIdx.x = ordered(thread, threads, 1);
                begin_thread(&indices, __builtin_frame_address(0));
                kernel((Parameters)arguments[I]...);
                end_thread();
            }
}

template <class... Parameters>
void run_grid(void (*kernel)(Parameters...), const long long *launch) {
    run_grid(kernel, launch, std::index_sequence_for<Parameters...>());
}
