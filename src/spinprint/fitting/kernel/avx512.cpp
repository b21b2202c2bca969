// The posterior, for processors with AVX-512.
#include "posterior/problem.hpp"

#if defined(__x86_64__)

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512vl,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx512f,avx512dq,avx512vl,fma")
#endif

#define VECTOR_BYTES 64
#include "posterior/voxel.hpp"

#if defined(__clang__)
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

void spinprint::posteriors_avx512(const Problem& problem, const Batch& batch) {
  posteriors(problem, batch);
}

#endif
