// The posterior of one component's parameters, summed over the cells of its prior.
#pragma once

#include "dense.hpp"
#include "mixture_problem.hpp"

namespace spinprint {
namespace {

struct Marginal {
  Index grid = 0;
  Doubles value;         // the point that is reported, on that grid
  Doubles mean, spread;  // over all grids that have the parameter
};

// Another component's weight, which must stay positive: `alone` plus slopeᵀx.
struct Rival {
  Moments alone;
  Doubles slope;
};

class Cells {
 public:
  std::vector<Rival> rivals;

  // The log-likelihood of the component's coordinates x is shiftᵀx − xᵀ precision x / 2.
  // `precision` is overwritten.
  void weigh(Marginal& out, const Family& family, Matrix& precision, const double* shift) {
    axes = family.coordinates.axes, rank = family.coordinates.rank;
    const Index count = Index(family.cell_grid.size()), size = (1 + axes) * rank;
    factorise(precision);
    found.resize(FIELDS + 2 * axes, count);
    whitened.resize(size * LANES<double>);
    for (Index c = 0; c < count; c += LANES<double>)
      integrate(family, c, precision, shift);
    const Index best = count_masses(family);
    summarise(out, family);

    // Between two modes, or off a curved ridge, the mean fits badly. The best cell stands in.
    Doubles shape(size);
    family.coordinates.at(shape.data(), out.grid, out.value.data());
    double length = 1e-300;
    for (Index r = 0; r < rank; ++r) length += square(dot(precision[r] + r, &shape[r], rank - r));
    const double weight = greater(dot(shift, shape.data(), rank), 0.0) / length;
    double gain = weight * weight * length;
    for (const Rival& rival : rivals) {
      const double slope = dot(rival.slope.data(), shape.data(), rank);
      gain -= square(lesser(rival.alone.mean + slope * weight, 0.0)) /
              (rival.alone.variance + slope * slope / length);
    }
    if (gain > found[GAIN][best] - POOR_MEAN) return;
    out.grid = family.cell_grid[best];
    for (Index p = 0; p < family.parameters; ++p) out.value[p] = place(family, best, p);
  }

 private:
  static constexpr double POOR_MEAN = 12;   // in χ²
  static constexpr double NEGLIGIBLE = 24;  // in χ²
  // Rows of `found`: the fall in χ², the weight over its sd, and the volume. Then each axis's
  // mean and variance, in units of the cell's sd.
  enum { GAIN, SCORE, VOLUME, FIELDS };

  Index axes = 0, rank = 0;
  Matrix found;
  Doubles whitened, slopes, mass, grid_mass;
  std::vector<Index> kept;

  // R with RᵀR = precision, in the upper triangle. What the signal does not tell is left out.
  void factorise(Matrix& m) const {
    double largest = 0;
    for (Index k = 0; k < rank; ++k) largest = greater(largest, m[k][k]);
    for (Index k = 0; k < rank; ++k) {
      const double inverse = 1 / std::sqrt(greater(m[k][k], 0.0) + 1e-11 * largest + 1e-30);
      for (Index j = k; j < rank; ++j) m[k][j] *= inverse;
      for (Index i = k + 1; i < rank; ++i) m.subtract(i, m[k][i], k, i);
    }
  }

  // One cell in each lane: the weight is flat, and each axis is a standard Gaussian within bounds.
  void integrate(const Family& family, Index cell, const Matrix& factor, const double* shift) {
    using V = Vector<double>;
    constexpr Index lanes = LANES<double>;
    const Index n = 1 + axes, lane = cell % CELL_BLOCK;
    const double* vectors = &family.cell_vectors[(cell - lane) * n * rank + lane];
    V a[MAX_AXES + 1][MAX_AXES + 1], h[MAX_AXES + 1];
    for (Index i = 0; i < n; ++i) {
      const double* v = vectors + i * rank * CELL_BLOCK;
      double* w = &whitened[i * rank * lanes];
      V sum{};
      for (Index r = 0; r < rank; r += 4) {
        V s[4] = {};
        const double* rows = factor[r];
        for (int k = 0; k < 4; ++k) {
          const V x = load(v + (r + k) * CELL_BLOCK);
          sum += shift[r + k] * x;
          for (int q = 0; q <= k; ++q) s[q] += rows[q * rank + r + k] * x;
        }
        for (Index j = r + 4; j < rank; ++j) {
          const V x = load(v + j * CELL_BLOCK);
          for (int q = 0; q < 4; ++q) s[q] += rows[q * rank + j] * x;
        }
        for (int q = 0; q < 4; ++q) store(w + (r + q) * lanes, s[q]);
      }
      h[i] = sum;
      for (Index j = 0; j <= i; ++j) {
        const double* other = &whitened[j * rank * lanes];
        V s[4] = {};
        for (Index r = 0; r < rank * lanes; r += 4 * lanes)
          for (int q = 0; q < 4; ++q) s[q] += load(w + r + q * lanes) * load(other + r + q * lanes);
        a[i][j] = (s[0] + s[1]) + (s[2] + s[3]);
      }
    }

    // A move within the cell changes the signal in proportion to the weight. That can be no more
    // than makes the whole signal, although a rival that looks alike could cancel any excess.
    V size = splat(1e-30);
    for (Index r = 0; r < rank; ++r)
      size += load(vectors + r * CELL_BLOCK) * load(vectors + r * CELL_BLOCK);
    const V zero{}, inverse = 1.0 / (a[0][0] + 1e-30), alone = greater(h[0], zero) * inverse;
    const V typical = root(lesser(alone * alone + inverse, 1.1 / size));
    for (Index i = 1; i < n; ++i) {
      h[i] *= typical, a[i][0] *= typical;
      for (Index j = 1; j <= i; ++j) a[i][j] *= typical * typical;
      a[i][i] += 1.0;
      for (Index j = 0; j < i; ++j) a[j][i] = a[i][j];
    }
    V gain{}, volume = splat(1.0);
    for (Index k = axes; k >= 1; --k) {  // Gauss and Jordan, with the weight held
      const V pivot = 1.0 / a[k][k];
      gain += h[k] * h[k] * pivot, volume *= pivot;
      a[k][k] = splat(1.0), h[k] *= pivot;
      for (Index j = 0; j < n; ++j) a[k][j] *= pivot;
      for (Index i = 0; i < n; ++i) {
        if (i == k) continue;
        const V multiple = std::exchange(a[i][k], zero);
        for (Index j = 0; j < n; ++j) a[i][j] -= multiple * a[k][j];
        h[i] -= multiple * h[k];
      }
    }
    // The joint Gaussian of the weight and the moves: its mean in h, and its covariance in a.
    const V variance = 1.0 / greater(a[0][0], splat(1e-30));
    store(found[SCORE] + cell, h[0] * root(variance));
    // However little the signal tells of the weight, it spans no more than about 1.
    store(found[VOLUME] + cell, root(volume * variance / (1.0 + 2 * M_PI * variance)));
    gain += h[0] * h[0] * variance, h[0] *= variance, a[0][0] = variance;
    for (Index i = 1; i < n; ++i) {
      h[i] -= a[i][0] * h[0], a[0][i] = -a[i][0] * variance;
      for (Index j = 1; j < n; ++j) a[i][j] += a[i][0] * a[j][0] * variance;
    }
    for (Index i = 1; i < n; ++i) a[i][0] = a[0][i];

    // Moves a linear form by `lack` onto its bound, at that price in χ², and narrows it there.
    V with[MAX_AXES + 1];
    auto bind = [&](V lack, V spread) {
      const V inverse = 1.0 / greater(spread, splat(1e-30)), price = lack * lack * inverse;
      const V narrowing = price / (1.0 + price) * inverse;
      gain -= price;
      for (Index i = 0; i < n; ++i) {
        h[i] += with[i] * lack * inverse;
        for (Index j = 0; j < n; ++j) a[i][j] -= narrowing * with[i] * with[j];
      }
    };
    slopes.resize(rivals.size() * n * lanes);
    for (size_t k = 0; k < rivals.size(); ++k)
      for (Index i = 0; i < n; ++i) {
        V sum{};
        for (Index r = 0; r < rank; ++r)
          sum += rivals[k].slope[r] * load(vectors + (i * rank + r) * CELL_BLOCK);
        store(&slopes[(k * n + i) * lanes], i ? sum * typical : sum);
      }
    // One bound can break another, so they are swept until no cell loses more.
    for (Index sweep = 0; sweep < 6; ++sweep) {
      const V before = gain;
      if (least<double>(h[0]) < 0) std::copy_n(a[0], n, with), bind(greater(-h[0], zero), a[0][0]);
      for (Index i = 1; i < n; ++i) {
        const double* low = &family.cell_bounds[2 * (i - 1) * found.stride + cell];
        // The move that a bound allows is in proportion to the weight that the cell gets.
        const V from = load(low) / typical, to = load(low + found.stride) / typical;
        const V ratio = h[i] < from * h[0] ? from : to;
        const V lack = h[i] < from * h[0] ? from * h[0] - h[i] : lesser(to * h[0] - h[i], zero);
        if (total<double>(lack * lack) == 0) continue;
        for (Index j = 0; j < n; ++j) with[j] = a[i][j] - ratio * a[0][j];
        bind(lack, with[i] - ratio * with[0]);
      }
      for (size_t k = 0; k < rivals.size(); ++k) {
        V u[MAX_AXES + 1], mean = splat(rivals[k].alone.mean);
        V spread = splat(rivals[k].alone.variance);
        for (Index i = 0; i < n; ++i) mean += (u[i] = load(&slopes[(k * n + i) * lanes])) * h[i];
        if (least<double>(mean) >= 0) continue;
        for (Index i = 0; i < n; ++i) {
          with[i] = zero;
          for (Index j = 0; j < n; ++j) with[i] += a[i][j] * u[j];
          spread += u[i] * with[i];
        }
        bind(greater(-mean, zero), spread);
      }
      if (least<double>(gain - before) > -0.5) break;
    }
    store(found[GAIN] + cell, gain);
    const V scale = typical / root(h[0] * h[0] + greater(a[0][0], zero) + 1e-30);
    for (Index i = 1; i < n; ++i) {
      store(found[FIELDS + 2 * i - 2] + cell, h[i] * scale);
      store(found[FIELDS + 2 * i - 1] + cell,
            lesser(greater(a[i][i], zero) * scale * scale, splat(1.0)));
    }
  }

  static Vector<double> root(Vector<double> x) {
    for (Index lane = 0; lane < LANES<double>; ++lane) x[lane] = std::sqrt(x[lane]);
    return x;
  }

  // The share of the weight's Gaussian above zero, beside its largest value there.
  static double above_zero(double score) {
    if (score > 4) return 1;
    if (score < -8) return -0.3989 / score;
    return std::erfc(-score * M_SQRT1_2) / 2 * (score < 0 ? std::exp(score * score / 2) : 1);
  }

  Index count_masses(const Family& family) {
    const Index count = Index(family.cell_grid.size());
    const double* gain = found[GAIN];
    const Index best = std::max_element(gain, gain + count) - gain;
    kept.clear(), mass.clear();
    grid_mass.assign(family.coordinates.grids.size(), 0.0);
    for (Index c = 0; c < count; ++c) {
      if (gain[c] < gain[best] - NEGLIGIBLE) continue;
      kept.push_back(c);
      mass.push_back(family.cell_prior[c] * found[VOLUME][c] * above_zero(found[SCORE][c]) *
                     std::exp((gain[c] - gain[best]) / 2));
      grid_mass[family.cell_grid[c]] += mass.back();
    }
    return best;
  }

  double place(const Family& family, Index cell, Index p) const {
    const double centre = family.cell_centre[cell * family.parameters + p];
    const Doubles& knots = family.coordinates.grids[family.cell_grid[cell]].knots[p];
    if (knots.size() == 1) return centre;
    const double move = family.cell_sd[cell * axes + p] * found[FIELDS + 2 * p][cell];
    return std::clamp(centre + move, knots.front(), knots.back());
  }

  void summarise(Marginal& out, const Family& family) const {
    out.grid = std::max_element(grid_mass.begin(), grid_mass.end()) - grid_mass.begin();
    for (auto* each : {&out.value, &out.mean, &out.spread}) each->resize(family.parameters);
    for (Index p = 0; p < family.parameters; ++p) {
      double sum = 0, first = 0, second = 0, own = 0;
      for (size_t k = 0; k < kept.size(); ++k) {
        const Index c = kept[k];
        const double x = place(family, c, p);
        if (std::isnan(x)) continue;
        const double within =
            p < axes ? square(family.cell_sd[c * axes + p]) * found[FIELDS + 2 * p + 1][c] : 0;
        sum += mass[k], first += mass[k] * x, second += mass[k] * (x * x + within);
        if (family.cell_grid[c] == out.grid) own += mass[k] * x;
      }
      const Doubles& knots = family.coordinates.grids[out.grid].knots[p];
      out.value[p] = knots.size() == 1
                         ? knots[0]
                         : std::clamp(own / grid_mass[out.grid], knots.front(), knots.back());
      out.mean[p] = first / sum;
      out.spread[p] = std::sqrt(greater(0.0, second / sum - square(out.mean[p])));
    }
  }
};

}  // namespace
}  // namespace spinprint
