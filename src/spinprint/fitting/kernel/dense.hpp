// Small dense least squares: normal equations, elimination, and bounds on the unknowns.
#pragma once

#include "lanes.hpp"

namespace spinprint {
namespace {

constexpr double INFINITE = std::numeric_limits<double>::infinity();

inline double square(double x) { return x * x; }
inline Index padded(Index size) { return (size + RANK_MULTIPLE - 1) / RANK_MULTIPLE * RANK_MULTIPLE; }

// Rows are padded to whole vectors.
struct Matrix {
  Index rows = 0, stride = 0;
  Doubles data;

  void resize(Index height, Index width) {
    rows = height, stride = padded(width);
    data.resize(rows * stride);
  }
  void zeros(Index height, Index width) {
    resize(height, width);
    std::fill(data.begin(), data.end(), 0.0);
  }
  double* operator[](Index row) { return data.data() + row * stride; }
  const double* operator[](Index row) const { return data.data() + row * stride; }
  Rows<double> all() const { return {data.data(), rows, stride}; }

  // row `to` −= factor · row `from`, from the vector that holds column `first` on
  void subtract(Index to, double factor, Index from, Index first = 0) {
    double *a = (*this)[to], *b = (*this)[from];
    for (Index j = first / LANES<double> * LANES<double>, end = stride; j < end; j += LANES<double>)
      store(a + j, load(a + j) - factor * load(b + j));
  }
  void mirror(Index first) {
    for (Index i = first; i < rows; ++i)
      for (Index j = first; j < i; ++j) (*this)[i][j] = (*this)[j][i];
  }
};

template <int VECTORS>
inline void gram_tile(Matrix& out, const Matrix& a, Index i, Index j, Index begin, Index end) {
  Vector<double> sums[4][VECTORS] = {};
  for (const double *row = a[begin], *last = a[end]; row < last; row += a.stride) {
#pragma GCC unroll 4
    for (int r = 0; r < 4; ++r) {
      const auto factor = splat(row[i + r]);
#pragma GCC unroll 4
      for (int v = 0; v < VECTORS; ++v) sums[r][v] += factor * load(row + j + v * LANES<double>);
    }
  }
#pragma GCC unroll 4
  for (int r = 0; r < 4; ++r)
#pragma GCC unroll 4
    for (int v = 0; v < VECTORS; ++v) {
      double* to = out[i + r] + j + v * LANES<double>;
      store(to, load(to) + sums[r][v]);
    }
}

// The upper triangle of aᵀ a, from as many rows at a time as the first-level cache holds.
inline void gram(Matrix& out, const Matrix& a) {
  constexpr Index lanes = LANES<double>;
  const Index height = greater<Index>(32, 3072 / a.stride);
  out.zeros(a.stride, a.stride);
  for (Index begin = 0; begin < a.rows; begin += height) {
    const Index end = lesser(begin + height, a.rows);
    for (Index i = 0; i < a.stride; i += 4) {
      Index j = i;
      for (; j + 3 * lanes <= a.stride; j += 3 * lanes) gram_tile<3>(out, a, i, j, begin, end);
      if (a.stride - j == 2 * lanes) gram_tile<2>(out, a, i, j, begin, end);
      if (a.stride - j == lanes) gram_tile<1>(out, a, i, j, begin, end);
    }
  }
}

// Integrates the first `count` unknowns out of normal equations, in the upper triangle.
inline void eliminate(Matrix& m, Index count) {
  for (Index k = 0; k < count; ++k) {
    const double inverse = 1 / m[k][k];
    for (Index i = k + 1; i < m.rows; ++i) m.subtract(i, m[k][i] * inverse, k, i);
  }
}

// Fills in the eliminated unknowns. `x` holds the others, and −1 for the right-hand side.
inline void substitute(const Matrix& m, Index count, double* x, Index size) {
  for (Index k = count - 1; k >= 0; --k)
    x[k] = -dot(m[k] + k + 1, x + k + 1, size - k - 1) / m[k][k];
}

// Of a positive definite matrix, by Gauss and Jordan.
inline void invert(Matrix& m) {
  for (Index k = 0; k < m.rows; ++k) {
    const double inverse = 1 / m[k][k];
    m[k][k] = 1;
    for (Index j = 0; j < m.stride; ++j) m[k][j] *= inverse;
    for (Index i = 0; i < m.rows; ++i)
      if (i != k) m.subtract(i, std::exchange(m[i][k], 0.0), k);
  }
}

struct Moments {
  double mean, variance;
};

// Of a Gaussian cut to [low, high]. Quadrature holds in the far tails, where erfc cancels.
inline Moments truncated(Moments whole, double low, double high) {
  static constexpr double NODE[] = {0.1488743390, 0.4333953941, 0.6794095683, 0.8650633667,
                                    0.9739065285},
                          WEIGHT[] = {0.2955242247, 0.2692667193, 0.2190863625, 0.1494513492,
                                      0.0666713443};
  const double sd = std::sqrt(whole.variance);
  double a = (low - whole.mean) / sd, b = (high - whole.mean) / sd;
  if (a < -3.5 && b > 3.5) return whole;
  const double mode = std::clamp(0.0, a, b), reach = std::sqrt(mode * mode + 18);
  a = greater(a, -reach), b = lesser(b, reach);
  const double middle = (a + b) / 2, half = (b - a) / 2;
  double sum = 0, first = 0, second = 0;
  for (int k = 0; k < 10; ++k) {
    const double t = k < 5 ? NODE[k] : -NODE[k - 5], x = middle + half * t;
    const double p = WEIGHT[k % 5] * std::exp((mode - x) * (mode + x) / 2);
    sum += p, first += p * t, second += p * t * t;
  }
  first /= sum;
  return {whole.mean + sd * (middle + half * first),
          whole.variance * half * half * (second / sum - first * first)};
}

// An unknown with a Gaussian prior and bounds. A second Gaussian, the site, stands for the bounds.
struct Unknown {
  double prior_mean, prior_precision, low = -INFINITE, high = INFINITE;
  bool at_mode = false;  // its mean is put at its likeliest value, and its variance is about that
  double site_precision = 0, site_shift = 0;
  Moments posterior{};

  double precision() const { return prior_precision + site_precision; }
  double shift() const { return prior_precision * prior_mean + site_shift; }
};

// Expectation propagation (Minka 2001). `normal` has the right-hand side as its last column.
inline void solve_bounded(std::vector<Unknown>& unknowns, const Matrix& normal, Matrix& covariance) {
  const Index n = Index(unknowns.size());
  Doubles shift(n), column(n);
  covariance.zeros(n, n);
  for (Index i = 0; i < n; ++i) {
    std::copy_n(normal[i], n, covariance[i]);
    covariance[i][i] += unknowns[i].precision();
    shift[i] = normal[i][n] + unknowns[i].shift();
  }
  invert(covariance);
  for (int sweep = 0, moved = 1; sweep < 8 && std::exchange(moved, 0); ++sweep)
    for (Index i = 0; i < n; ++i) {
      Unknown& u = unknowns[i];
      if (u.low == -INFINITE) continue;
      const double variance = covariance[i][i], mean = dot(covariance[i], shift.data(), n);
      const double precision = greater(1 / variance - u.site_precision, u.prior_precision);
      const double centre = (mean / variance - u.site_shift) / precision;
      Moments cut = truncated({centre, 1 / precision}, u.low, u.high);
      if (u.at_mode) {
        const double mode = std::clamp(centre, u.low, u.high);
        cut = {mode, cut.variance + square(cut.mean - mode)};
      }
      // A sharper site would leave the next cavity to rounding.
      cut.variance = std::clamp(cut.variance, 1e-5 / precision, 1 / precision);
      if (square(cut.mean - mean) < 1e-3 * variance && std::abs(cut.variance / variance - 1) < 0.05)
        continue;
      moved = 1;
      const double added = 1 / cut.variance - precision - u.site_precision;
      const double site_shift = cut.mean / cut.variance - centre * precision;
      shift[i] += site_shift - std::exchange(u.site_shift, site_shift);
      u.site_precision += added;
      const double factor = added / (1 + added * variance);
      for (Index j = 0; j < n; ++j)
        if (j != i) covariance.subtract(j, factor * covariance[i][j], i);
      covariance.subtract(i, factor * variance, i);
    }
  for (Index i = 0; i < n; ++i) {
    Unknown& u = unknowns[i];
    u.posterior = {std::clamp(dot(covariance[i], shift.data(), n), u.low, u.high),
                   greater(covariance[i][i], 0.0)};
  }
}

// Lawson and Hanson's non-negative least squares, for atoms that are the columns of `atoms` in a
// space with these normal equations.
class NonNegative {
 public:
  std::vector<Index> active;
  Doubles weight;  // of the active atoms

  void solve(const Matrix& normal, const double* target, const Matrix& atoms) {
    const Index size = atoms.rows, width = normal.stride, most = lesser<Index>(size, 96);
    const Rows<double> equations{normal[0], size, width};
    active.clear(), weight.clear();
    images.resize(most, width), products.resize(most, most), factor.resize(most, most);
    for (auto* each : {&rest, &atom}) each->resize(width);
    for (auto* each : {&projection, &trial}) each->resize(most);
    gradient.resize(atoms.stride);
    double first = 0;
    for (Index step = 0; step < 4 * most && Index(active.size()) < most; ++step) {
      const Index k = Index(active.size());
      combine(rest.data(), width, weight.data(), 1, Rows<double>{images[0], k, width});
      for (Index r = 0; r < size; ++r) rest[r] = target[r] - rest[r];
      combine(gradient.data(), atoms.stride, rest.data(), 1, atoms.all());
      for (Index j : active) gradient[j] = 0;
      const Index best = std::max_element(gradient.begin(), gradient.end()) - gradient.begin();
      first = greater(first, gradient[best]);
      if (!(gradient[best] > 1e-7 * first)) break;

      for (Index r = 0; r < size; ++r) atom[r] = atoms[r][best];
      combine(images[k], width, atom.data(), 1, equations);
      for (Index a = 0; a <= k; ++a) products[k][a] = dot(images[a], atom.data(), size);
      products[k][k] *= 1 + 1e-10;
      projection[k] = dot(target, atom.data(), size);
      active.push_back(best), weight.push_back(0);
      for (Index valid = k; (valid = advance(valid)) >= 0;) {
      }
      if (active.empty() || active.back() != best) break;
    }
  }

 private:
  Matrix images, products, factor;  // normal · atom; the active atoms' products; their Cholesky
  Doubles rest, atom, gradient, projection, trial;

  // Moves towards the unconstrained fit of the active atoms. Returns −1 if it gets there, or else
  // the place of the atom that it dropped. The factor's rows before `valid` still hold.
  Index advance(Index valid) {
    const Index k = Index(active.size());
    for (Index a = valid; a < k; ++a)
      for (Index b = 0; b <= a; ++b) {  // the diagonal holds inverses
        const double left = products[a][b] - dot(factor[a], factor[b], b);
        factor[a][b] =
            b < a ? left * factor[b][b] : 1 / std::sqrt(greater(left, 1e-12 * products[a][a]));
      }
    for (Index a = 0; a < k; ++a)
      trial[a] = (projection[a] - dot(factor[a], trial.data(), a)) * factor[a][a];
    for (Index a = k - 1; a >= 0; --a) {
      const double x = trial[a] *= factor[a][a];
      for (Index b = 0; b < a; ++b) trial[b] -= factor[a][b] * x;
    }
    double step = 1;
    Index dropped = -1;
    for (Index a = 0; a < k; ++a)
      if (trial[a] < 0 && weight[a] < step * (weight[a] - trial[a]))
        step = weight[a] / (weight[a] - trial[a]), dropped = a;
    for (Index a = 0; a < k; ++a) weight[a] = greater(weight[a] + step * (trial[a] - weight[a]), 0.0);
    if (dropped < 0) return -1;
    for (Index a = dropped; a + 1 < k; ++a) {
      std::copy_n(images[a + 1], images.stride, images[a]);
      for (Index b = 0; b <= a; ++b) products[a][b] = products[a + 1][b + (b >= dropped)];
      projection[a] = projection[a + 1];
    }
    active.erase(active.begin() + dropped), weight.erase(weight.begin() + dropped);
    return dropped;
  }
};

}  // namespace
}  // namespace spinprint
