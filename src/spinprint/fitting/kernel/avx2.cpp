// Both fits, for processors with AVX2 and FMA.
#include "mixture_problem.hpp"

#if defined(__x86_64__)

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif

#define SEARCH_BYTES 32
#include "mixture.hpp"
#include "search.hpp"

#if defined(__clang__)
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

void spinprint::search_avx2(const Model& model, const Voxels& voxels) { search(model, voxels); }

void spinprint::fit_avx2(const MixtureModel& model, const MixtureVoxels& voxels) {
  fit_mixtures(model, voxels);
}

#endif
