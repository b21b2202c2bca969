// CPU lanes, in GCC/Clang vector extensions. Each value is SPINPRINT_UNROLL registers of
// SPINPRINT_WIDTH lanes: a step is one long chain of latencies, and the registers' chains overlap.
// The including file brings <immintrin.h> on x86.
#pragma once

constexpr int width = SPINPRINT_WIDTH, unroll = SPINPRINT_UNROLL, lanes = width * unroll;

typedef float FloatRegister __attribute__((vector_size(4 * width)));
typedef int IntRegister __attribute__((vector_size(4 * width)));
typedef unsigned BitRegister __attribute__((vector_size(4 * width)));

#define EACH _Pragma("GCC unroll 8") for (int r = 0; r < unroll; ++r)
#define MAP(Result, expression) { Result out; EACH out.v[r] = (expression); return out; }

struct M {
    IntRegister v[unroll];
    M() = default;
    LANE M(bool set) { EACH v[r] = IntRegister{} - int(set); }
    friend LANE M operator&(M a, M b) MAP(M, a.v[r] & b.v[r])
    friend LANE M operator|(M a, M b) MAP(M, a.v[r] | b.v[r])
    friend LANE M operator^(M a, M b) MAP(M, a.v[r] ^ b.v[r])
    friend LANE M operator!(M a) MAP(M, ~a.v[r])
};

template <class T, class Register>
struct Lanes {
    Register v[unroll];
    Lanes() = default;
    LANE Lanes(T x) { EACH v[r] = x - Register{}; }
#define BINARY(Result, op) friend LANE Result operator op(Lanes a, Lanes b) MAP(Result, a.v[r] op b.v[r])
    BINARY(Lanes, +) BINARY(Lanes, -) BINARY(Lanes, *) BINARY(Lanes, /)
    BINARY(Lanes, &) BINARY(Lanes, |) BINARY(Lanes, ^)
    BINARY(M, <) BINARY(M, >) BINARY(M, <=) BINARY(M, >=) BINARY(M, ==)
#undef BINARY
    friend LANE Lanes operator-(Lanes a) MAP(Lanes, -a.v[r])
    friend LANE Lanes operator<<(Lanes a, int n) MAP(Lanes, a.v[r] << n)
    friend LANE Lanes operator>>(Lanes a, int n) MAP(Lanes, a.v[r] >> n)
    friend LANE Lanes choose(M m, Lanes yes, Lanes no) MAP(Lanes, m.v[r] < 0 ? yes.v[r] : no.v[r])
    friend LANE Lanes only(M m, Lanes yes) MAP(Lanes, (Register)(m.v[r] & (IntRegister)yes.v[r]))
    friend LANE T lane(const Lanes& x, int i) {
        T value;
        __builtin_memcpy(&value, reinterpret_cast<const char*>(&x) + 4 * i, 4);
        return value;
    }
    friend LANE void set_lane(Lanes& x, int i, T value) {
        __builtin_memcpy(reinterpret_cast<char*>(&x) + 4 * i, &value, 4);
    }
    friend LANE void store(T* to, Lanes x) { EACH __builtin_memcpy(to + r * width, &x.v[r], 4 * width); }
    static LANE Lanes from(const T* memory) {
        Lanes x;
        EACH __builtin_memcpy(&x.v[r], memory + r * width, 4 * width);
        return x;
    }
};

using F = Lanes<float, FloatRegister>;
using I = Lanes<int, IntRegister>;
using U = Lanes<unsigned, BitRegister>;

#include "registers.h"

LANE F load(const float* from) { return F::from(from); }
LANE I load(const int* from) { return I::from(from); }
LANE U as_bits(F x) MAP(U, (BitRegister)x.v[r])
LANE F as_float(U x) MAP(F, (FloatRegister)x.v[r])
LANE I as_signed(U x) MAP(I, (IntRegister)x.v[r])
LANE U as_unsigned(I x) MAP(U, (BitRegister)x.v[r])
LANE F to_float(I x) MAP(F, __builtin_convertvector(x.v[r], FloatRegister))
LANE F root(F x) MAP(F, register_root(x.v[r]))
// Both give b where either is NaN.
LANE F least(F a, F b) MAP(F, register_least(a.v[r], b.v[r]))
LANE F most(F a, F b) MAP(F, register_most(a.v[r], b.v[r]))
LANE void prefetch(const void* address) { __builtin_prefetch(address); }
LANE int lowest_bit(unsigned long long bits) { return __builtin_ctzll(bits); }

LANE unsigned long long lane_bits(M m) {
    unsigned long long bits = 0;
    EACH bits |= (unsigned long long)register_bits(m.v[r]) << (r * width);
    return bits;
}

LANE bool any(M m) {
    IntRegister either = {};
    EACH either |= m.v[r];
    return register_bits(either);
}

LANE U lane_numbers() {
    U numbers = 0u;
    EACH for (int i = 0; i < width; ++i) numbers.v[r][i] = r * width + i;
    return numbers;
}

LANE float total(F x) {
    FloatRegister sums = {};
    EACH sums += x.v[r];
    float sum = 0;
    for (int i = 0; i < width; ++i) sum += sums[i];
    return sum;
}

// Indices go through memory: a load is cheaper than taking a lane out of a register.
struct Indices {
    unsigned at[lanes];
    LANE Indices(I x) {
        store(at, as_unsigned(x));
        __asm__("" : "+m"(at));
    }
};

template <class Result, class T>
LANE Result gather_as(const T* table, Indices indices) {
    Result out = 0;
    EACH _Pragma("GCC unroll 16") for (int i = 0; i < width; ++i)
        out.v[r][i] = table[indices.at[r * width + i]];
    return out;
}
LANE F gather(const float* table, I at) { return gather_as<F>(table, at); }
LANE I gather(const int* table, I at) { return gather_as<I>(table, at); }
LANE I gather(const unsigned char* table, I at) { return gather_as<I>(table, at); }

// Each lane's four floats from table[4 at], transposed: several times cheaper than four gathers.
LANE void load4(const float* table, const Indices& indices, F* out) {
    EACH {
        FloatRegister fields[4];
        register_load4(table, indices.at + r * width, fields);
        for (int field = 0; field < 4; ++field) out[field].v[r] = fields[field];
    }
}

// The lanes that one walker uses to test several triangles at once.
constexpr int side_by_side = width < 8 ? width : 8;
typedef float Row __attribute__((vector_size(4 * side_by_side)));
LANE Row load_row(const float* from) { Row x; __builtin_memcpy(&x, from, sizeof x); return x; }
LANE Row fill_row(float x) { return x - Row{}; }
LANE float row_item(Row x, int i) { return x[i]; }
template <class Mask>
LANE unsigned row_bits(Mask m) {
#if defined(__AVX__) && SPINPRINT_WIDTH >= 8
    return _mm256_movemask_ps((__m256)m);
#else
    return register_bits(m);
#endif
}

#undef MAP
#undef EACH
