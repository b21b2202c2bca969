// Vectors of SEARCH_BYTES bytes, and the linear algebra that the search builds from them.
#pragma once

#include "problem.hpp"

namespace spinprint {
namespace {

template <class T>
struct VectorOf;
template <>
struct VectorOf<float> {
  typedef float type __attribute__((vector_size(SEARCH_BYTES)));
};
template <>
struct VectorOf<double> {
  typedef double type __attribute__((vector_size(SEARCH_BYTES)));
};
template <class T>
using Vector = typename VectorOf<T>::type;
template <class T>
constexpr Index LANES = SEARCH_BYTES / sizeof(T);

using Doubles = std::vector<double>;

template <class T>
inline Vector<T> load(const T* from) {
  Vector<T> v;
  std::memcpy(&v, from, sizeof v);
  return v;
}
template <class T>
inline void store(T* to, Vector<T> v) {
  std::memcpy(to, &v, sizeof v);
}
template <class T>
inline Vector<T> splat(T x) {
  return x - Vector<T>{};
}
template <class V>
inline V lesser(V a, V b) {
  return a < b ? a : b;
}
template <class V>
inline V greater(V a, V b) {
  return a > b ? a : b;
}

template <class T>
inline T least(Vector<T> v) {
  T x = v[0];
  for (Index lane = 1; lane < LANES<T>; ++lane) x = lesser(x, T(v[lane]));
  return x;
}

template <class T>
inline T total(Vector<T> v) {
  T x = 0;
  for (Index lane = 0; lane < LANES<T>; ++lane) x += v[lane];
  return x;
}

inline double dot(const double* a, const double* b, Index n) {
  Vector<double> sums{};
  Index i = 0;
  for (; i + LANES<double> <= n; i += LANES<double>) sums += load(a + i) * load(b + i);
  double sum = total<double>(sums);
  for (; i < n; ++i) sum += a[i] * b[i];
  return sum;
}

// `count` rows, each `stride` numbers after the last.
template <class T>
struct Rows {
  const T* data;
  Index count, stride;
};

template <int VECTORS, class T>
inline void combine_block(T* out, const T* factor, Index step, Rows<T> rows) {
  Vector<T> sums[VECTORS] = {};
  for (Index k = 0; k < rows.count; ++k) {
    const Vector<T> f = splat(factor[k * step]);
#pragma GCC unroll 8
    for (int v = 0; v < VECTORS; ++v)
      sums[v] += f * load(rows.data + k * rows.stride + v * LANES<T>);
  }
#pragma GCC unroll 8
  for (int v = 0; v < VECTORS; ++v) store(out + v * LANES<T>, sums[v]);
}

// out[0..width) = Σ_k factor[k · step] · rows[k]. The width is a whole number of vectors.
// Eight sums at a time hide the latency of a multiply-add.
template <int VECTORS = 8, class T>
inline void combine(T* out, Index width, const T* factor, Index step, Rows<T> rows) {
  constexpr Index block = VECTORS * LANES<T>;
  for (; width >= block; width -= block, out += block, rows.data += block)
    combine_block<VECTORS>(out, factor, step, rows);
  if constexpr (VECTORS > 1)
    if (width > 0) combine<VECTORS - 1>(out, width, factor, step, rows);
}

// aᵀ b for two matrices of the same shape, with as many columns as their stride.
inline void cross_product(double* out, Rows<double> a, Rows<double> b) {
  for (Index r = 0; r < a.stride; ++r)
    combine(out + r * b.stride, b.stride, a.data + r, a.stride, b);
}

// out[i] = uᵢᵀ G uᵢ for every column uᵢ of `u`, reading the lower triangle of G.
inline void quadratic_forms(double* out, const double* g, Rows<double> u) {
  constexpr Index lanes = LANES<double>, block = 8 * lanes;
  for (Index first = 0; first < u.stride; first += block) {
    double below[block], sums[block] = {};
    for (Index r = 0; r < u.count; ++r) {
      combine_block<8>(below, g + r * u.count, 1, Rows<double>{u.data + first, r, u.stride});
      for (Index i = 0; i < block; i += lanes) {
        const auto x = load(u.data + r * u.stride + first + i);
        store(sums + i, load(sums + i) + x * (2.0 * load(below + i) + g[r * u.count + r] * x));
      }
    }
    std::memcpy(out + first, sums, sizeof sums);
  }
}

}  // namespace
}  // namespace spinprint
