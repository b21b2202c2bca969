// Vectors of numbers, and the choice of instruction set.
#pragma once

#define INLINE inline __attribute__((always_inline))

namespace pde {

template <int Width, class T>
struct VectorOf {
  typedef T Type __attribute__((vector_size(sizeof(T) * Width)));
};

// GCC keeps a vector of one number out of its floating-point registers.
template <class T>
struct VectorOf<1, T> {
  using Type = T;
};

template <class Vector>
INLINE double& at(Vector& vector, int lane) {
  return reinterpret_cast<double*>(&vector)[lane];
}

template <int Width, class T = double>
struct Lanes {
  using Vector = typename VectorOf<Width, T>::Type;
  // The compiler's own alignment of a vector depends on the instruction set, so state it.
  struct alignas(sizeof(T) * Width) Real {
    Vector v;
  };
  struct alignas(2 * sizeof(T) * Width) Complex {
    Vector re, im;
  };
};

// Calls work.run<Width>(), compiled for the widest vectors that the processor has.
#if defined(__x86_64__)
template <class Work>
__attribute__((target("avx512f,avx512vl,fma"))) void with_avx512(Work& work) {
  work.template run<8>();
}

template <class Work>
__attribute__((target("avx2,fma"))) void with_avx2(Work& work) {
  work.template run<4>();
}
#endif

template <class Work>
void dispatch(Work& work, int widest) {
#if defined(__x86_64__)
  if (widest >= 8 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl"))
    return with_avx512(work);
  if (widest >= 4 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    return with_avx2(work);
#endif
  work.template run<2>();
}

}  // namespace pde
