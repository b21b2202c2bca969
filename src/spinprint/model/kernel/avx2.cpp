// The equation for processors with AVX2 and FMA.
#include "equation.hpp"

#if defined(__x86_64__)

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif

#define VECTOR_BYTES 32
#include "signals.hpp"

#if defined(__clang__)
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

void spinprint::signals_avx2(const Encoding& encoding, const Expansion& expansion,
                           const Curves& watson, const Fascicles& fascicles) {
  signals(encoding, expansion, watson, fascicles);
}

void spinprint::interpolate_avx2(const Interpolant& f, Index count, const int64_t* grid,
                               const double* points, Index point_stride, Index rows, double* out) {
  interpolate_all(f, count, grid, points, point_stride, rows, out);
}

#endif
