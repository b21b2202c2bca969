// Cubic Hermite interpolation between entries, along one parameter after another.
#include "mixture_problem.hpp"

namespace spinprint {
namespace {

// What the knots from `first` on contribute to a value, and to its derivative.
struct Stencil {
  Index first = 0, count = 1;
  std::array<double, 4> value{1}, slope{};
};

// A knot's slope is the secant through its neighbours, which does not overshoot on uneven grids.
// At an end it is the one that makes the last piece a parabola.
Stencil stencil(const std::vector<double>& x, double at) {
  const Index n = Index(x.size());
  if (n == 1) return {};
  const Index i =
      std::clamp<Index>(std::upper_bound(x.begin(), x.end(), at) - x.begin() - 1, 0, n - 2);
  Stencil s{std::max<Index>(i - 1, 0), 0, {}, {}};
  s.count = std::min(i + 3, n) - s.first;
  const double h = x[i + 1] - x[i], t = (at - x[i]) / h;
  auto add_secant = [&](Index a, Index b, double value, double slope) {
    for (auto [knot, sign] : {std::pair{a, -1.0}, std::pair{b, 1.0}}) {
      s.value[knot - s.first] += sign * value / (x[b] - x[a]);
      s.slope[knot - s.first] += sign * slope / (x[b] - x[a]);
    }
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

struct Contraction {
  const Interpolant& f;
  const Grid& grid;
  std::array<Stencil, MAX_AXES> stencils;

  // Writes the value, then the derivatives along the axes from `axis` on.
  void run(double* out, double* scratch, Index axis, Index offset) const {
    const Index rank = f.rank, inner = (f.axes - axis) * rank;
    if (axis == f.axes) {
      std::copy_n(&f.values[grid.entries[offset] * rank], rank, out);
      return;
    }
    const Stencil& s = stencils[axis];
    std::fill_n(out, inner + rank, 0.0);
    for (Index k = 0; k < s.count; ++k) {
      run(scratch, scratch + inner, axis + 1, offset * grid.knots[axis].size() + s.first + k);
      for (Index r = 0; r < rank; ++r) out[r] += s.value[k] * scratch[r];
      for (Index r = 0; r < rank; ++r) out[rank + r] += s.slope[k] * scratch[r];
      for (Index r = rank; r < inner; ++r) out[rank + r] += s.value[k] * scratch[r];
    }
  }
};

}  // namespace

void Interpolant::at(double* out, Index grid, const double* point) const {
  Contraction contraction{*this, grids[grid], {}};
  for (Index a = 0; a < axes; ++a) contraction.stencils[a] = stencil(grids[grid].knots[a], point[a]);
  std::vector<double> scratch(axes * (axes + 1) / 2 * rank);
  contraction.run(out, scratch.data(), 0, 0);
}

void Family::fill_cell_vectors() {
  const Index axes = coordinates.axes, rank = coordinates.rank, size = (1 + axes) * rank;
  constexpr double REACH = 3;  // in sd: further off, a cell's tangent is no guide
  const Index cells = Index(cell_grid.size());
  const Index padded = (cells + CELL_BLOCK - 1) / CELL_BLOCK * CELL_BLOCK;
  cell_vectors.assign(padded * size, 0.0), cell_bounds.assign(2 * axes * padded, 0.0);
  std::vector<double> vectors(size);
  for (Index c = 0; c < cells; ++c) {
    coordinates.at(vectors.data(), cell_grid[c], cell_centre.data() + c * parameters);
    for (Index k = 0; k < size; ++k)
      cell_vectors[(c / CELL_BLOCK * size + k) * CELL_BLOCK + c % CELL_BLOCK] =
          vectors[k] * (k < rank ? 1 : cell_sd[c * axes + k / rank - 1]);
    for (Index p = 0; p < axes; ++p) {
      const std::vector<double>& knots = coordinates.grids[cell_grid[c]].knots[p];
      const double centre = cell_centre[c * parameters + p], sd = cell_sd[c * axes + p];
      if (!(sd > 0)) continue;
      cell_bounds[2 * p * padded + c] = std::max((knots.front() - centre) / sd, -REACH);
      cell_bounds[(2 * p + 1) * padded + c] = std::min((knots.back() - centre) / sd, REACH);
    }
  }
}

}  // namespace spinprint
