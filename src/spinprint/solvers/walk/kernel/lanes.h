// The lane types that every kernel is written in: F (float), I (int), U (unsigned), M (mask).
// With VECTOR_BYTES they are CPU vectors; without it, one walker, as on a GPU.
// NVRTC has no standard headers, so no kernel header includes one.
#pragma once

#ifdef __CUDACC__
#define LANE __device__ __forceinline__
#define AXES(N) _Pragma("unroll") for (int a = 0; a < N; ++a)
#define COPY memcpy
#else
#define LANE inline __attribute__((always_inline))
#define AXES(N) _Pragma("GCC unroll 16") for (int a = 0; a < N; ++a)
#define COPY __builtin_memcpy
#endif

#ifdef VECTOR_BYTES
#include "lanes_vector.h"
#else
#include "lanes_scalar.h"
#endif

constexpr unsigned sign_bit = 0x80000000u;
constexpr float far = 1e30f;

LANE F absolute(F x) { return as_float(as_bits(x) & ~sign_bit); }

// x, negated where the top bit of `bits` is set.
LANE F flip(F x, U bits) { return as_float(as_bits(x) ^ (bits & sign_bit)); }

// Adding 1.5 × 2²³ leaves the nearest whole number in the low bits. Holds for |x| < 2²².
constexpr float rounder = 12582912.f;
LANE F nearest(F x) { return (x + rounder) - rounder; }
LANE I whole(F x) { return as_signed(as_bits(x + rounder) - 0x4B400000u); }

template <int N>
struct Vec {
    F at[N];
    // Spelled out, or GCC copies the array as bytes and then stalls on reading it back as registers.
    LANE Vec& operator=(const Vec& other) {
        AXES(N) at[a] = other.at[a];
        return *this;
    }
    LANE F& operator[](int a) { return at[a]; }
    LANE const F& operator[](int a) const { return at[a]; }
};

template <int N>
LANE F dot(const Vec<N>& u, const Vec<N>& v) {
    F sum = u[0] * v[0];
    AXES(N - 1) sum = sum + u[a + 1] * v[a + 1];
    return sum;
}

// u + t v
template <int N>
LANE Vec<N> along(const Vec<N>& u, F t, const Vec<N>& v) {
    Vec<N> sum;
    AXES(N) sum[a] = u[a] + t * v[a];
    return sum;
}

template <int N>
LANE Vec<N> choose(M m, const Vec<N>& yes, const Vec<N>& no) {
    Vec<N> chosen;
    AXES(N) chosen[a] = choose(m, yes[a], no[a]);
    return chosen;
}
