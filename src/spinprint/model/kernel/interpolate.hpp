// Cubic Hermite interpolation between entries, along one parameter after another.
#pragma once

#include "lanes.hpp"

namespace spinprint {
namespace {

// What the knots from `first` on contribute to a value, and to its derivative.
struct Stencil {
  Index first = 0, count = 1;
  std::array<double, 4> value{1}, slope{};
};

// A knot's slope is the secant through its neighbours, which does not overshoot on uneven grids.
// At an end it is the one that makes the last piece a parabola.
inline Stencil stencil(const Doubles& x, double at) {
  const Index n = Index(x.size());
  if (n == 1) return {};
  Index i = 0;
  for (Index k = 1; k < n - 1; ++k) i += x[k] <= at;
  Stencil s{std::max<Index>(i - 1, 0), 0, {}, {}};
  s.count = std::min(i + 3, n) - s.first;
  const double h = x[i + 1] - x[i], t = (at - x[i]) / h;
  auto add_secant = [&](Index a, Index b, double value, double slope) {
    const double inverse = 1 / (x[b] - x[a]);
    s.value[a - s.first] -= value * inverse, s.value[b - s.first] += value * inverse;
    s.slope[a - s.first] -= slope * inverse, s.slope[b - s.first] += slope * inverse;
  };
  auto add_slope = [&](Index knot, Index other, double value, double slope) {
    if (knot > 0 && knot < n - 1) return add_secant(knot - 1, knot + 1, value, slope);
    add_secant(i, i + 1, 2 * value, 2 * slope);
    add_secant(std::max<Index>(other - 1, 0), std::min(other + 1, n - 1), -value, -slope);
  };
  s.value[i - s.first] = 1;
  add_secant(i, i + 1, h * t * t * (3 - 2 * t), 6 * t * (1 - t));
  add_slope(i, i + 1, h * t * (1 - t) * (1 - t), (1 - t) * (1 - 3 * t));
  add_slope(i + 1, i, h * t * t * (t - 1), t * (3 * t - 2));
  return s;
}

// One vector of the function's values. Writes the value, and the derivatives along AXES axes.
template <int AXES>
inline void contract(Lanes* out, const Stencil* stencils, const Doubles* knots, Index offset,
                     const int64_t* entries, Rows<double> values) {
  if constexpr (AXES == 0) {
    out[0] = load(values.data + entries[offset] * values.stride);
  } else {
    const Stencil& s = *stencils;
    Lanes sums[1 + AXES] = {}, inner[AXES];
    offset = offset * Index(knots->size()) + s.first;
    for (Index k = 0; k < s.count; ++k) {
      contract<AXES - 1>(inner, stencils + 1, knots + 1, offset + k, entries, values);
      sums[0] += s.value[k] * inner[0], sums[1] += s.slope[k] * inner[0];
      for (int a = 1; a < AXES; ++a) sums[1 + a] += s.value[k] * inner[a];
    }
    for (int a = 0; a <= AXES; ++a) out[a] = sums[a];
  }
}

// Writes (1 + axes) × stride numbers: the value at `point`, then its derivative along each axis.
template <int AXES = 0>
void interpolate(double* out, const Interpolant& f, Index grid, const double* point) {
  if constexpr (AXES < MAX_AXES)
    if (f.axes > AXES) return interpolate<AXES + 1>(out, f, grid, point);
  const Grid& own = f.grids[grid];
  Stencil stencils[AXES + 1];
  for (Index a = 0; a < AXES; ++a) stencils[a] = stencil(own.knots[a], point[a]);
  for (Index r = 0; r < f.size; r += WIDE) {
    Lanes found[1 + AXES];
    contract<AXES>(found, stencils, own.knots.data(), 0, own.entries.data(),
                   {f.values.data() + r, 0, f.stride});
    for (Index a = 0; a <= AXES; ++a) store(out + a * f.stride + r, found[a]);
  }
}

// Linear interpolation in a table.
struct Reading {
  const double *low, *high;
  double share, scale;

  Reading(const Curves& curves, double x) : scale((curves.steps - 1) / curves.end) {
    const Index i = Index(lesser(greater(x * scale, 0.0), curves.steps - 2.0));
    low = &curves.values[i * curves.width], high = low + curves.width, share = x * scale - i;
  }
  double value(Index k) const { return low[k] + share * (high[k] - low[k]); }
  double slope(Index k) const { return (high[k] - low[k]) * scale; }
};

}  // namespace
}  // namespace spinprint
