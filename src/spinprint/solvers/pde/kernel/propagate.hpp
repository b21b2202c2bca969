// A reduced model through time, a gradient history a lane, by Krogstad's exponential Runge-Kutta
// method. The state is the real part's modes a, then the imaginary part's b:
//
//   a' = -(rates + loss) a - Σ k_axis C_axis b,    b' = -(rates + loss) b - Σ k_axis C_axisᵀ a.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "lanes.hpp"

namespace pde {

// φ1, φ2 and φ3 of exponential integrators, for z ≤ 0.
struct Phi {
  double one, two, three;

  explicit Phi(double z) {
    if (z > -0.05) {
      three = 1. / 6 + z * (1. / 24 + z * (1. / 120 + z * (1. / 720 + z * (1. / 5040 + z / 40320))));
      two = 0.5 + z * three;
      one = 1 + z * two;
    } else {
      one = std::expm1(z) / z;
      two = (one - 1) / z;
      three = (two - 0.5) / z;
    }
  }
};

// One mode's weights in a step of length h.
struct Weights {
  double half, whole, a21, a32, a41, a43, b1, b23, b4;

  static Weights of(double rate, double h) {
    const double z = -rate * h;
    const Phi p(z), q(z / 2);
    return {1 + z / 2 * q.one, 1 + z * p.one, h / 2 * q.one, h * q.two, h * (p.one - 2 * p.two),
            2 * h * p.two, h * (p.one - 3 * p.two + 4 * p.three), h * (2 * p.two - 4 * p.three),
            h * (4 * p.three - p.two)};
  }
};

// What one compartment loses in unit time: radial (kx² + ky²) + axial kz² + rate, the last only
// while the magnetisation is transverse.
struct Loss {
  double radial, axial, rate;
};

struct Propagate {
  int real_modes, modes, axes, steps, terms, histories;
  const double *rates, *start;
  const double* coupling;  // axis × real mode × imaginary mode
  const double* inside;    // mode × mode: the projection on the inside. Null if both lose alike.
  Loss outer, inner;
  const double *lengths, *transverse;  // step
  const double* profiles;              // step × (start, end) × term
  const double* vectors;               // history × term × 3
  double* states;                      // history × mode

  template <int W>
  INLINE void run() {
    using Real = typename Lanes<W>::Real;
    const int n = modes, blocks = (histories + W - 1) / W;
    std::vector<Real> work(5 * n), q(blocks * 3 * terms), all(blocks * n);
    Real *v = &work[0], *n1 = v + n, *n2 = n1 + n, *n3 = n2 + n, *n4 = n3 + n;
    for (size_t i = 0; i < all.size(); ++i) all[i].v += start[i % n];
    for (int h = 0; h < histories; ++h)
      for (int t = 0; t < 3 * terms; ++t) q[h / W * 3 * terms + t].v[h % W] = vectors[h * 3 * terms + t];
    std::vector<Weights> w(n);
    double length = -1;
    for (int step = 0; step < steps; ++step) {
      if (std::abs(lengths[step] - length) > 1e-12 * length) {
        length = lengths[step];
        for (int i = 0; i < n; ++i) w[i] = Weights::of(rates[i], length);
      }
      for (int block = 0; block < blocks; ++block) {
        Real *u = &all[block * n], k[3][3] = {};  // (start, middle, end) × axis
        for (int axis = 0; axis < 3; ++axis) {
          for (int t = 0; t < terms; ++t) {
            const auto vector = q[(block * terms + t) * 3 + axis].v;
            k[0][axis].v += profiles[2 * step * terms + t] * vector;
            k[2][axis].v += profiles[(2 * step + 1) * terms + t] * vector;
          }
          k[1][axis].v = (k[0][axis].v + k[2][axis].v) / 2;
        }
        slope(u, k[0], transverse[step], n1);
        for (int i = 0; i < n; ++i) v[i].v = w[i].half * u[i].v + w[i].a21 * n1[i].v;
        slope(v, k[1], transverse[step], n2);
        for (int i = 0; i < n; ++i) v[i].v += w[i].a32 * (n2[i].v - n1[i].v);
        slope(v, k[1], transverse[step], n3);
        for (int i = 0; i < n; ++i)
          v[i].v = w[i].whole * u[i].v + w[i].a41 * n1[i].v + w[i].a43 * n3[i].v;
        slope(v, k[2], transverse[step], n4);
        for (int i = 0; i < n; ++i)
          u[i].v = w[i].whole * u[i].v + w[i].b1 * n1[i].v + w[i].b23 * (n2[i].v + n3[i].v) +
                   w[i].b4 * n4[i].v;
      }
    }
    for (int h = 0; h < histories; ++h)
      for (int i = 0; i < n; ++i) states[size_t(h) * n + i] = all[h / W * n + i].v[h % W];
  }

  template <class Real>
  INLINE void slope(const Real* u, const Real* k, double relaxing, Real* out) const {
    const int a = real_modes, b = modes - a;
    const auto radial = k[0].v * k[0].v + k[1].v * k[1].v, axial = k[2].v * k[2].v;
    const auto loss = outer.radial * radial + outer.axial * axial + outer.rate * relaxing;
    for (int i = 0; i < modes; ++i) out[i].v = -loss * u[i].v;
    for (int axis = 0; axis < axes; ++axis) {
      subtract(coupling + axis * a * b, a, b, b, 1, u + a, k[axis], out);
      subtract(coupling + axis * a * b, b, a, 1, b, u, k[axis], out + a);
    }
    if (!inside) return;
    const Real more = {inner.radial * radial + inner.axial * axial + inner.rate * relaxing - loss};
    subtract(inside, a, a, modes, 1, u, more, out);
    subtract(inside + a * modes + a, b, b, modes, 1, u + a, more, out + a);
  }

  // out -= scale · matrix · x. Eight rows at once hide the latency of a multiply-add.
  template <class Real>
  static INLINE void subtract(const double* matrix, int rows, int columns, int down, int along,
                              const Real* x, const Real& scale, Real* out) {
    int i = 0;
    for (; i + 8 <= rows; i += 8) some<8>(matrix + i * down, columns, down, along, x, scale, out + i);
    for (; i + 3 <= rows; i += 3) some<3>(matrix + i * down, columns, down, along, x, scale, out + i);
    for (; i < rows; ++i) some<1>(matrix + i * down, columns, down, along, x, scale, out + i);
  }

  template <int Rows, class Real>
  static INLINE void some(const double* matrix, int columns, int down, int along, const Real* x,
                          const Real& scale, Real* out) {
    decltype(Real::v) sum[Rows] = {};
    for (int j = 0; j < columns; ++j) {
#pragma GCC unroll 8
      for (int r = 0; r < Rows; ++r) sum[r] += matrix[r * down + j * along] * x[j].v;
    }
#pragma GCC unroll 8
    for (int r = 0; r < Rows; ++r) out[r].v -= scale.v * sum[r];
  }
};

}  // namespace pde
