// The passes of convolution.py and additive_fft.py, over rows of 8 elements of GF(2^64).
// As there, no branch and no address depends on an element.

typedef Unsigned Element;

// A card has no carry-less product. Of every fourth bit, an integer product adds up at most 8, so no carry reaches the next.
__device__ inline Element carryless(unsigned a, unsigned b) {
    Element product = 0;
#pragma unroll
    for (int place = 0; place < 4; place++) {
        Element sum = 0;
#pragma unroll
        for (int i = 0; i < 4; i++) sum ^= Element(a & 0x11111111u << i) * (b & 0x11111111u << ((place - i) & 3));
        product |= sum & 0x1111111111111111ull << place;
    }
    return product;
}

// By Karatsuba, modulo t^64 + t^4 + t^3 + t + 1.
__device__ inline Element multiply(Element a, Element b) {
    Element low = carryless(a, b), high = carryless(a >> 32, b >> 32);
    Element middle = carryless(a ^ a >> 32, b ^ b >> 32) ^ low ^ high;
    low ^= middle << 32, high ^= middle >> 32;
    high ^= high >> 60 ^ high >> 61 ^ high >> 63;
    return low ^ high ^ high << 1 ^ high << 3 ^ high << 4;
}

extern "C" __global__ void set_points(Int count, Element *points, const Element *basis) {
    FOR_EACH(unsigned, i, count) {
        Element point = 0;
        for (int bit = 0; i >> bit; bit++) point ^= i >> bit & 1 ? basis[bit] : 0;
        points[i] = point;
    }
}

// Adds bits start to stop - 1 of the source, 32 to an element, moved up by `shift`. Those before its first are zeros.
extern "C" __global__ void place(Int count, Element *values, const unsigned char *source, Int start, Int stop, Int shift) {
    FOR_EACH(Int, i, count) {
        Int first = start + 32 * i;
        Element window = 0;
        for (Int byte = first >> 3; byte < (first >> 3) + 5; byte++)
            window = window << 8 | (byte >= 0 && 8 * byte < stop ? source[byte] : 0);
        int beyond = max(first + 32 - stop, Int(0));
        values[i] ^= (window >> (8 - (first & 7)) & 0xFFFFFFFFu) >> beyond << beyond << shift;
    }
}

// In each `period`, adds a run of elements to another that it does not overlap.
extern "C" __global__ void add_runs(Int count, Element *target, const Element *source, Int run, Int period, Element mask) {
    FOR_EACH(unsigned, i, count) {
        unsigned at = i / unsigned(run) * unsigned(period) + i % unsigned(run);
        target[at] ^= source[at] & mask;
    }
}

extern "C" __global__ void split(Int count, Element *both, Element *high) {
    FOR_EACH(unsigned, i, count) high[i] = both[i] >> 32, both[i] &= 0xFFFFFFFFu;
}

// One layer. In group g, (a, b) becomes (a + w b, a + w b + b) with w = point 2g, or the reverse.
extern "C" __global__ void butterflies(Int count, Element *values, const Element *points, Int half_bits, Int undo) {
    FOR_EACH(unsigned, i, count) {
        unsigned group = i >> half_bits, at = i + (group << half_bits), partner = at + (1u << half_bits);
        Element a = values[at], b = undo ? values[partner] ^ a : values[partner];
        a ^= multiply(b, points[2 * group]);
        values[at] = a, values[partner] = undo ? b : a ^ b;
    }
}

// total[row](z) += x[row](z) y[row](z) modulo z^8 - points[row].
extern "C" __global__ void add_product(Int count, Element *total, const Element *x, const Element *y, const Element *points) {
    FOR_EACH(unsigned, i, count) {
        unsigned first = i & ~7u, lane = i & 7;
        Element plain = 0, wrapped = 0;
        for (unsigned k = 0; k < 8; k++) {
            Element term = multiply(x[first + ((lane - k) & 7)], y[first + k]);
            plain ^= k <= lane ? term : 0, wrapped ^= k <= lane ? 0 : term;
        }
        total[i] ^= plain ^ multiply(wrapped, points[i >> 3]);
    }
}

// Word m is the first 32 bits of products[m + 1] plus the last 31 of products[m], with its first byte highest.
extern "C" __global__ void gather_bytes(Int count, unsigned char *bytes, const Element *products) {
    FOR_EACH(unsigned, i, count) bytes[i] = (products[i / 4 + 1] >> 31 ^ products[i / 4] << 1) >> (24 - 8 * (i & 3));
}
