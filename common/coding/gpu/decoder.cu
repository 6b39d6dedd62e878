// The decoder of layered.py, decoder.py and stopping.py, bit for bit. A thread is one check at a time.
//
// Each launch of `tick` takes every plane of a table one step on, whatever its code and however far it has come.
// An iteration is one step for each wave: block rows that share no column. A look is three steps more.
// Within a launch, no thread reads what another writes.

struct Watch {  // WATCH of stopping.py
    Int short_stride, long_stride, slowdown, patience, least_fall, clearable, first_doubt;
    Int stride, seen, stalled, unsatisfied, lowest[REMEMBERED];
};

struct alignas(8) Edge { int start, shift; };  // `start` is its block column's first bit
struct alignas(16) Row { int index, first_edge, degree, unused; };

struct Plane {  // PLANE of rounds.py
    Int step[2];  // a launch reads one, and writes the other for the next launch
    short *belief, *message;
    const short *target;
    const Edge *edges;
    const Row *rows;  // wave by wave
    const int *wave_start;
    const int *row_start;
    const unsigned *syndrome;
    unsigned *word;
    Int waves, z, per_word_of_row, quick_degree, core_bits, core_checks;
    Int ticks, iterations, since_look;
    unsigned doubt[32], unsatisfied[32];  // sums in 32 parts, so that the threads of a warp do not queue for one
    Watch watch;
};
static_assert(sizeof(Plane) == PLANE_BYTES, "Plane differs from PLANE");

// The check rule. Magnitudes have FINE_BITS more bits than LLRs.

__device__ inline int multiply_q15(int a, int b) { return (a * b + (1 << 14)) >> 15; }
__device__ inline int saturated(int x) { return min(max(x, -32768), 32767); }
__device__ inline int magnitude(int llr) { return min(abs(llr), CERTAIN) << FINE_BITS; }

__device__ inline int correction(int x) {
    int shortfall = max(REACH - x, 0), square = multiply_q15(shortfall, shortfall);
    return multiply_q15(square, square);
}

__device__ inline int boxplus(int a, int b) { return max(min(a, b) + correction(a + b) - correction(abs(a - b)), 0); }

__device__ inline int with_sign(int size, int sign) { return multiply_q15(size, (sign >> 31) ^ (1 << (15 - FINE_BITS))); }

// The messages of 32 checks lie together, edge after edge. Each rule reads a group of edges before it writes any, so
// that the loads overlap.
struct Check {
    short *belief, *message;
    const Edge *edges;
    int k, z, target;

    __device__ int place(int j) const {
        Edge edge = edges[j];
        int turned = edge.shift + k;
        return edge.start + (turned < z ? turned : turned - z);
    }
    __device__ int read(int j, int place) const { return saturated(belief[place] - message[32 * j]); }
    __device__ void write(int j, int place, int incoming, int outgoing) const {
        message[32 * j] = outgoing;
        belief[place] = saturated(incoming + outgoing);
    }
    __device__ int target_magnitude() const { return min(abs(target), MOST_SENT) << FINE_BITS; }
};

template <int MOST>
__device__ __forceinline__ void exact_check(const Check &check, int degree) {
    int place[MOST], incoming[MOST], ahead[MOST], sum = check.target_magnitude(), sign = check.target;
#pragma unroll
    for (int j = 0; j < MOST; j++) {
        place[j] = incoming[j] = 0;
        if (j < degree) place[j] = check.place(j), incoming[j] = check.read(j, place[j]);
    }
#pragma unroll
    for (int j = 0; j < MOST; j++) {
        ahead[j] = sum;
        if (j < degree) sum = boxplus(sum, magnitude(incoming[j])), sign ^= incoming[j];
    }
#pragma unroll
    for (int j = MOST - 1; j >= 0; j--) {
        if (j >= degree) continue;
        bool is_last = j == degree - 1;
        int size = is_last ? ahead[j] : boxplus(ahead[j], sum);
        sum = is_last ? magnitude(incoming[j]) : boxplus(sum, magnitude(incoming[j]));
        check.write(j, place[j], incoming[j], with_sign(size, sign ^ incoming[j]));
    }
}

__device__ __forceinline__ void check_of_4(const Check &check) {
    int place[4], incoming[4], size[4], sign = check.target;
#pragma unroll
    for (int j = 0; j < 4; j++) {
        place[j] = check.place(j), incoming[j] = check.read(j, place[j]);
        size[j] = magnitude(incoming[j]), sign ^= incoming[j];
    }
    int first_pair = boxplus(boxplus(size[0], size[1]), check.target_magnitude());
    int second_pair = boxplus(boxplus(size[2], size[3]), check.target_magnitude());
#pragma unroll
    for (int j = 0; j < 4; j++) {
        int others = boxplus(size[j ^ 1], j < 2 ? second_pair : first_pair);
        check.write(j, place[j], incoming[j], with_sign(others, sign ^ incoming[j]));
    }
}

__device__ __forceinline__ void quick_check(const Check &check, int degree) {
    constexpr int GROUP = 8;
    int due = check.target_magnitude(), resting = CERTAIN << FINE_BITS, weakest = resting, sign = check.target;
    int place[GROUP], incoming[GROUP];
    auto read_group = [&](int first) {
#pragma unroll
        for (int i = 0; i < GROUP; i++) {
            int j = min(first + i, degree - 1);
            place[i] = check.place(j), incoming[i] = check.read(j, place[i]);
        }
    };
    for (int first = 0; first < degree; first += GROUP) {
        read_group(first);
#pragma unroll
        for (int i = 0; i < GROUP; i++) {
            if (first + i >= degree) continue;
            int size = magnitude(incoming[i]), sum = boxplus(due, max(weakest, size));
            due = resting, resting = sum, weakest = min(weakest, size), sign ^= incoming[i];
        }
    }
    int others = boxplus(due, resting);
    int to_weakest = with_sign(others, sign), to_rest = with_sign(boxplus(others, weakest), sign);
    for (int first = 0; first < degree; first += GROUP) {
        if (degree > GROUP) read_group(first);
#pragma unroll
        for (int i = 0; i < GROUP; i++) {
            int outgoing = magnitude(incoming[i]) == weakest ? to_weakest : to_rest;
            if (first + i < degree) check.write(first + i, place[i], incoming[i], incoming[i] < 0 ? -outgoing : outgoing);
        }
    }
}

// The steps.

// The compiler cannot tell by itself which memory a pointer from a table is in.
template <class T>
__device__ __forceinline__ T *global(T *pointer) {
    __builtin_assume(__isGlobal(pointer));
    return pointer;
}

// index / (z / 32), by a multiplication.
__device__ inline int row_of_word(int index, Unsigned per_word_of_row) { return index * per_word_of_row >> 32; }

__device__ __forceinline__ void sweep_wave(const Plane &plane, int wave) {
    short *belief = global(plane.belief), *message = global(plane.message);
    const short *target = global(plane.target);
    const Edge *edges = global(plane.edges);
    const Row *rows = global(plane.rows) + plane.wave_start[wave];
    int z = plane.z, quick_degree = plane.quick_degree;
    int checks = (plane.wave_start[wave + 1] - plane.wave_start[wave]) * z;
    Unsigned per_word_of_row = plane.per_word_of_row;
    FOR_EACH(int, index, checks) {
        int in_wave = row_of_word(index >> 5, per_word_of_row), k = index - in_wave * z;
        Row row = rows[in_wave];
        short *own = message + (Int)row.first_edge * z + ((k & -32) * row.degree + (k & 31));
        Check check{belief, own, edges + row.first_edge, k, z, target[row.index * z + k]};
        if (row.degree == 2) exact_check<2>(check, 2);
        else if (row.degree == 3) exact_check<3>(check, 3);
        else if (row.degree == 4) check_of_4(check);
        else if (row.degree >= quick_degree) quick_check(check, row.degree);
        else if (row.degree == 5) exact_check<5>(check, 5);
        else if (row.degree) exact_check<MOST_EXACT_DEGREE>(check, row.degree);
    }
}

__device__ inline void decide(Plane &plane) {
    struct alignas(16) Eight { short belief[8]; };
    int bits = plane.core_bits;
    unsigned doubt = 0;
    FOR_EACH(int, index, (bits + 31) >> 5) {
        unsigned word = 0;
#pragma unroll
        for (int part = 0; part < 4; part++) {
            Eight eight = reinterpret_cast<const Eight *>(plane.belief)[4 * index + part];
#pragma unroll
            for (int i = 0; i < 8; i++) {
                word |= unsigned(eight.belief[i] < 0) << (8 * part + i);
                doubt += max(DOUBTFUL_BELOW - abs(int(eight.belief[i])), 0) >> 2;
            }
        }
        plane.word[index] = word & 0xFFFFFFFFu >> max(32 * (index + 1) - bits, 0);
    }
    if (doubt) atomicAdd(&plane.doubt[threadIdx.x & 31], doubt);
}

__device__ inline void count_unsatisfied(Plane &plane) {
    int size = plane.z >> 5;
    unsigned count = 0;
    FOR_EACH(int, index, int(plane.core_checks >> 5)) {
        int row = row_of_word(index, plane.per_word_of_row), k = index - row * size, stop = plane.row_start[row + 1];
        unsigned failed = plane.syndrome[index];
#pragma unroll 4
        for (int j = plane.row_start[row]; j < stop; j++) {
            Edge edge = plane.edges[j];
            int low = (edge.shift >> 5) + k;
            low -= low < size ? 0 : size;
            const unsigned *block = plane.word + (edge.start >> 5);
            failed ^= unsigned((Unsigned(block[low + 1 < size ? low + 1 : 0]) << 32 | block[low]) >> (edge.shift & 31));
        }
        count += __popc(failed);
    }
    if (count) atomicAdd(&plane.unsatisfied[threadIdx.x & 31], count);
}

__device__ inline Int take_sum(unsigned *parts) {
    Int sum = 0;
#pragma unroll 4
    for (int i = 0; i < 32; i++) sum += parts[i], parts[i] = 0;
    return sum;
}

// `wants_checks` and `stops` of stopping.py. Products of doubles are rounded alike everywhere.
__device__ inline bool stops(Watch &watch, Int doubt, Int full_doubt, Int unsatisfied) {
    Int lowest = doubt, seen = watch.seen;
    if (seen) {
        Int before = watch.lowest[(seen - 1) % REMEMBERED];
        for (Int i = 1; i < watch.stride; i++) watch.lowest[seen++ % REMEMBERED] = before;
        lowest = min(before, doubt);
    }
    watch.lowest[seen++ % REMEMBERED] = lowest;
    watch.seen = seen, watch.stalled = 0;
    if (seen > watch.patience) {
        Int earlier = watch.lowest[(seen - 1 - watch.patience) % REMEMBERED], floor = full_doubt / 10000000 + 1;
        double old_odds = double(earlier + floor) * double(full_doubt + floor - lowest);
        double new_odds = double(lowest + floor) * double(full_doubt + floor - earlier);
        watch.stalled = old_odds * 1e6 < new_odds * double(watch.least_fall);
    }
    if (!watch.first_doubt) watch.first_doubt = doubt;
    watch.stride = 5 * doubt > watch.first_doubt ? watch.long_stride : watch.short_stride;
    if (!watch.stalled && 10 * doubt > watch.first_doubt) return false;
    watch.unsatisfied = unsatisfied;
    if (unsatisfied > 1000) watch.stride *= watch.slowdown;
    return watch.stalled || unsatisfied <= watch.clearable;
}

// For one thread of each plane.
__device__ inline int next_step(Plane &plane, int step, int waves) {
    if (step == waves - 1) {
        plane.iterations++;
        return ++plane.since_look < plane.watch.stride ? 0 : waves;
    }
    if (step < waves + 2) return step + 1;
    plane.since_look = 0;
    Int doubt = 4 * take_sum(plane.doubt), unsatisfied = take_sum(plane.unsatisfied);
    return stops(plane.watch, doubt, DOUBTFUL_BELOW * plane.core_bits, unsatisfied) ? STOPPED : 0;
}

extern "C" __global__ void __launch_bounds__(THREADS, 8) tick(Plane *planes, Int parity) {
    Plane &plane = planes[blockIdx.y];
    int step = plane.step[parity], waves = plane.waves;
    if (blockIdx.x == 0 && threadIdx.x == 0) {
        plane.step[parity ^ 1] = step == STOPPED ? STOPPED : next_step(plane, step, waves);
        plane.ticks++;
    }
    if (step == STOPPED) return;
    if (step < waves) sweep_wave(plane, step);
    else if (step == waves) decide(plane);
    else if (step == waves + 1) count_unsatisfied(plane);
}

// Setting a plane up. `order` says which word of the plane each word of the code takes.

__device__ inline int channel(const short *llr, const int *order, Int bit) { return llr[32 * order[bit >> 5] + (bit & 31)]; }

// Punctured bits are unknown, and those past the core word are known to be 0.
extern "C" __global__ void set_beliefs(Int count, short *belief, const short *llr, const int *order, Int punctured, Int bits) {
    FOR_EACH(Int, i, count) belief[i] = i < punctured ? 0 : i < bits ? channel(llr, order, i - punctured) : 32767;
}

// Certain where there is no `llr`.
extern "C" __global__ void set_targets(Int count, short *target, const unsigned *parities, const short *llr, const int *order) {
    FOR_EACH(Int, i, count) {
        int size = llr ? channel(llr, order, i) : CERTAIN;
        target[i] = parities[i >> 5] >> (i & 31) & 1 ? -size : size;
    }
}
