// Both fits, for processors with AVX2 and FMA.
#include "posterior/problem.hpp"

#if defined(__x86_64__)

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif

#define VECTOR_BYTES 32
#include "posterior/voxel.hpp"
#include "search/search.hpp"

#if defined(__clang__)
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

void spinprint::search_avx2(const Model& model, const Voxels& voxels) { search(model, voxels); }

void spinprint::posteriors_avx2(const Problem& problem, const Batch& batch) {
  posteriors(problem, batch);
}

#endif
