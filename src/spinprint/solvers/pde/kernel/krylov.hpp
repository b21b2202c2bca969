// Shift-and-invert Krylov vectors of several Hermitian matrices with one pattern, a matrix a lane.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "lanes.hpp"
#include "pattern.hpp"

namespace pde {

// Sample s has the matrix A, the sum by weights[s] of four `terms`, the first two times i, and of
// three `diagonals`. Its chain is (A⁻¹ M)^d g, for d from 1 to `depth`, made orthonormal to the
// source g and to itself. Its response is gᴴ M A⁻¹ M g.
struct Krylov {
  Pattern& pattern;
  const double *terms, *diagonals, *weights, *mass;
  const double* sources;  // (real, imaginary) × sample × node
  int samples, depth;
  double *chains;         // (real, imaginary) × (sample, depth) × node
  double* responses;
  bool narrow;            // fewer lanes, to save memory

  template <int Widest>
  INLINE void run() {
    if (Widest == 2 || narrow) return all<2>();
    all<4>();
  }

  template <int W>
  INLINE void all() {
    using Complex = typename Lanes<W>::Complex;
    const size_t n = pattern.size, fill = pattern.start[n];
    pattern.workspace.resize((fill + (depth + 1) * n) * sizeof(Complex) / sizeof(Pattern::Line) + 1);
    pattern.row.resize(fill);
    Complex *factor = reinterpret_cast<Complex*>(pattern.workspace.data()), *chain = factor + fill;
    std::vector<typename Lanes<W>::Real> inverse(n);
    for (int first = 0; first < samples; first += W) {
      const int lanes = std::min(W, samples - first);
      factorise<W>(first, factor, pattern.row.data(), inverse.data());
      for (size_t i = 0; i < n; ++i) {
        chain[i] = Complex{};
        for (int lane = 0; lane < lanes; ++lane) {
          chain[i].re[lane] = sources[(first + lane) * n + i];
          chain[i].im[lane] = sources[(samples + first + lane) * n + i];
        }
      }
      for (int d = 1; d <= depth; ++d) {
        Complex *x = chain + d * n, *last = x - n;
        for (size_t i = 0; i < n; ++i) x[i] = {mass[i] * last[i].re, mass[i] * last[i].im};
        solve<W>(factor, pattern.row.data(), inverse.data(), x);
        if (d == 1) {
          typename Lanes<W>::Vector sum = {};
          for (size_t i = 0; i < n; ++i) sum += mass[i] * (last[i].re * x[i].re + last[i].im * x[i].im);
          for (int lane = 0; lane < lanes; ++lane) responses[first + lane] = sum[lane];
          orthonormalise<W>(chain, 0);
        }
        orthonormalise<W>(chain, d);
        for (int lane = 0; lane < lanes; ++lane) {
          double *real = chains + ((first + lane) * depth + d - 1) * n, *imag = real + samples * depth * n;
          for (size_t i = 0; i < n; ++i) real[i] = x[i].re[lane], imag[i] = x[i].im[lane];
        }
      }
    }
  }

  // Row by row: each is a sparse triangular solve, whose pattern is a set of paths up the tree.
  template <int W>
  INLINE void factorise(int first, typename Lanes<W>::Complex* factor, int* row,
                        typename Lanes<W>::Real* inverse) {
    using Complex = typename Lanes<W>::Complex;
    const int n = pattern.size;
    const size_t entries = pattern.a_column.size();
    typename Lanes<W>::Real weight[7];
    for (int t = 0; t < 7; ++t)
      for (int lane = 0; lane < W; ++lane)
        weight[t].v[lane] = weights[std::min(first + lane, samples - 1) * 7 + t];
    std::vector<Complex> y(n);
    std::vector<int> seen(n, -1), path(n), order(n);
    std::vector<int64_t> end(pattern.start);
    for (int i = 0; i < n; ++i) {
      int top = n;
      seen[i] = i;
      for (int e = pattern.a_start[i]; e < pattern.a_start[i + 1]; ++e) {
        int j = pattern.a_column[e], length = 0;
        y[j].im = -weight[0].v * terms[e] - weight[1].v * terms[entries + e];
        y[j].re = weight[2].v * terms[2 * entries + e] + weight[3].v * terms[3 * entries + e];
        for (; seen[j] != i; j = pattern.parent[j]) seen[path[length++] = j] = i;
        while (length) order[--top] = path[--length];
      }
      auto pivot = y[i].re;
      for (int t = 0; t < 3; ++t) pivot += weight[4 + t].v * diagonals[size_t(t) * n + i];
      y[i] = Complex{};
      for (; top < n; ++top) {
        const int j = order[top];
        const Complex x = y[j];
        y[j] = Complex{};
        subtract(factor, row, pattern.start[j], end[j], x, y.data());
        const Complex l = {x.re * inverse[j].v, -x.im * inverse[j].v};
        pivot -= l.re * x.re - l.im * x.im;
        row[end[j]] = i;
        factor[end[j]++] = l;
      }
      inverse[i].v = 1 / pivot;
    }
  }

  template <class Complex>
  static INLINE void subtract(const Complex* factor, const int* row, int64_t from, int64_t to,
                              const Complex& by, Complex* y) {
    const auto re = by.re, im = by.im;
    for (int64_t e = from; e < to; ++e) {
      Complex& target = y[row[e]];
      const auto l_re = factor[e].re, l_im = factor[e].im;
      target = {target.re - l_re * re + l_im * im, target.im - l_re * im - l_im * re};
    }
  }

  template <int W>
  INLINE void solve(const typename Lanes<W>::Complex* factor, const int* row,
                    const typename Lanes<W>::Real* inverse, typename Lanes<W>::Complex* x) {
    const auto& start = pattern.start;
    for (int j = 0; j < pattern.size; ++j) subtract(factor, row, start[j], start[j + 1], x[j], x);
    for (int j = pattern.size - 1; j >= 0; --j) {
      auto re = x[j].re * inverse[j].v, im = x[j].im * inverse[j].v;
      for (int64_t e = start[j + 1] - 1; e >= start[j]; --e) {
        re -= factor[e].re * x[row[e]].re + factor[e].im * x[row[e]].im;
        im -= factor[e].re * x[row[e]].im - factor[e].im * x[row[e]].re;
      }
      x[j] = {re, im};
    }
  }

  template <int W>
  INLINE void orthonormalise(typename Lanes<W>::Complex* chain, int d) {
    const size_t n = pattern.size;
    auto* x = chain + d * n;
    for (auto* v = chain; v != x; v += n) {
      typename Lanes<W>::Vector re = {}, im = {};
      for (size_t i = 0; i < n; ++i) {
        re += mass[i] * (v[i].re * x[i].re + v[i].im * x[i].im);
        im += mass[i] * (v[i].re * x[i].im - v[i].im * x[i].re);
      }
      for (size_t i = 0; i < n; ++i) {
        x[i].re -= re * v[i].re - im * v[i].im;
        x[i].im -= re * v[i].im + im * v[i].re;
      }
    }
    typename Lanes<W>::Vector scale = {};
    for (size_t i = 0; i < n; ++i) scale += mass[i] * (x[i].re * x[i].re + x[i].im * x[i].im);
    for (int lane = 0; lane < W; ++lane) scale[lane] = scale[lane] > 0 ? 1 / std::sqrt(scale[lane]) : 0;
    for (size_t i = 0; i < n; ++i) x[i].re *= scale, x[i].im *= scale;
  }
};

}  // namespace pde
