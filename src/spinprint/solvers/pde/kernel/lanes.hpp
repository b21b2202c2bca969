// Real and complex numbers, one for each of the problems that are solved side by side.
#pragma once

#include "../../../simd/isa.h"
#include "../../../simd/vector.h"

#define INLINE SIMD_INLINE

namespace pde {

template <class Vector>
SIMD_INLINE double& at(Vector& vector, int lane) {
  return simd::lane_of<double>(vector, lane);
}

template <int Width, class T = double>
struct Lanes {
  using Vector = simd::Vector<T, Width>;
  using Real = simd::Aligned<T, Width>;
  struct alignas(2 * sizeof(T) * Width) Complex {
    Vector re, im;
  };
};

// For the cable's kernel, which asks for a number of doubles.
template <class Work>
void dispatch(Work& work, int widest) {
  for (auto isa : {simd::Isa::avx512, simd::Isa::avx2, simd::Isa::baseline})
    if (simd::is_supported(isa) && simd::vector_bytes(isa) <= 8 * widest) return simd::dispatch(isa, work);
}

}  // namespace pde
