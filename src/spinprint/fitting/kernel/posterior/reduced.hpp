// The likelihood of the parameters and weights, once the orientations are integrated out.
//
// It is Gaussian in the coordinates x, each of which is a weight times a function of the
// parameters: χ² = |target − factor · x|² + rest. T is a number, or Lanes with a point in each.
#pragma once

#include "tissue.hpp"

namespace spinprint {
namespace {

struct Reduced {
  // Only the coordinates that the signal can tell are kept. These are each one's place among its
  // compartment's, and the first of each compartment.
  std::vector<Index> source, first;
  Index rows = 0, rank = 0;
  Matrix factor;  // rank × rows, padded with rows of zeros, and zero left of each row's pivot
  std::vector<Index> pivot;  // rank
  Doubles target;
  double rest = 0;
  // The tissue's coordinates grow by `growth` times the alignment's change from `alignment`.
  Doubles growth;
  double alignment = 0;
  // Unknowns that are also coordinates, after the compartments'. Their columns hold what the
  // fascicles' differences add to the derivative.
  std::vector<Index> extra;
};

inline double logarithm(double x) { return std::log(x); }

// Inverts a symmetric matrix, given its lower triangle, by sweeping. Returns the determinant's
// logarithm, which it takes of a few pivots at a time so that their product stays in range.
template <class T>
inline T invert(T* a, Index n) {
  T log_determinant{}, product = 1.0 - T{}, column[128];
  for (Index k = 0; k < n; ++k) {
    const T pivot = greater(a[k * n + k], 1e-30 - T{}), inverse = 1.0 / pivot;
    product *= pivot;
    if (k % 8 == 7 || k == n - 1) log_determinant += logarithm(product), product = 1.0 - T{};
    for (Index i = 0; i < n; ++i) column[i] = i < k ? a[k * n + i] : a[i * n + k];
    for (Index i = 0; i < n; ++i) {
      const T multiple = column[i] * inverse;
      for (Index j = 0; j <= i; ++j) a[i * n + j] -= multiple * column[j];
    }
    for (Index i = 0; i < n; ++i) (i < k ? a[k * n + i] : a[i * n + k]) = column[i] * inverse;
    a[k * n + k] = -inverse;
  }
  for (Index i = 0; i < n; ++i)
    for (Index j = 0; j <= i; ++j) a[j * n + i] = a[i * n + j] = -a[i * n + j];
  return log_determinant;
}

// The reduced likelihood, linear about one point.
template <class T>
struct Tangent {
  static constexpr Index SLOTS = 1 + MAX_AXES;

  const Problem& problem;
  const Layout& layout;
  Buffer<T> point;        // unknown
  Buffer<T> coordinates;  // row × SLOTS: the value at weight 1, then its slopes
  Buffer<T> x;            // row
  Buffer<T> slopes;       // unknown × row, set within the rows of the unknown's compartment
  Buffer<T> columns;      // unknown × 4: some rows of factor · slopes
  Buffer<T> hessian, gradient;
  T chi_square{};
  std::vector<Index> owner;  // unknown: its compartment

  Tangent(const Problem& p, const Layout& l) : problem(p), layout(l) {
    const Index n = l.unknowns, rows = l.rows + n;
    point.zeros(n), coordinates.zeros(SLOTS * l.rows), x.zeros(rows);
    slopes.zeros(n * l.rows), columns.zeros(4 * n);
    hessian.zeros(n * n), gradient.zeros(n);
    owner.assign(n, 0);
    for (Index c = 0; c < l.compartments; ++c) {
      std::fill(&owner[l.axis[c]], &owner[l.axis[c + 1]], c);
      owner[l.first_weight + c] = c;
    }
  }

  // Takes a compartment's coordinates and slopes, as `interpolate` writes them, into one lane.
  void set(const Reduced& reduced, Index c, Index lane, const double* from) {
    const Interpolant& f = problem.compartments[c].coordinates;
    constexpr Index lanes = sizeof(T) / sizeof(double);
    for (Index j = reduced.first[c], end = reduced.first[c + 1], axes = f.axes; j < end; ++j) {
      double* to = reinterpret_cast<double*>(&coordinates[j * SLOTS]) + lane;
      const double* own = from + reduced.source[j];
      for (Index a = 0; a <= axes; ++a) to[a * lanes] = own[a * f.stride];
    }
  }

  void find_coordinates(const Reduced& reduced) {
    const Index rows = layout.rows;
    const T change = layout.alignment < 0 ? T{} : point[layout.alignment] - reduced.alignment;
    for (Index c = 0; c < layout.compartments; ++c) {
      const T weight = point[layout.first_weight + c];
      const Index first = layout.axis[c], axes = layout.axis[c + 1] - first;
      for (Index j = reduced.first[c]; j < reduced.first[c + 1]; ++j) {
        const T grown = 1.0 + reduced.growth[j] * change, scale = weight * grown,
                *own = &coordinates[j * SLOTS];
        slopes[(layout.first_weight + c) * rows + j] = grown * own[0];
        x[j] = scale * own[0];
        for (Index a = 0; a < axes; ++a) slopes[(first + a) * rows + j] = scale * own[1 + a];
        if (c == 0 && layout.alignment >= 0)
          slopes[layout.alignment * rows + j] = weight * reduced.growth[j] * own[0];
      }
    }
    for (size_t e = 0; e < reduced.extra.size(); ++e)
      x[reduced.first.back() + e] = point[reduced.extra[e]];
  }

  // Sets χ² at the point, and the lower triangle and right-hand side of the normal equations.
  void linearise(const Reduced& reduced) {
    find_coordinates(reduced);
    const Index rank = reduced.rank, n = layout.unknowns, stride = reduced.factor.stride;
    chi_square = T{};
    for (Index i = 0; i < n; ++i) gradient[i] = T{}, std::fill_n(&hessian[i * n], i + 1, T{});
    // Four rows of the factor at a time keep the multipliers busy.
    for (Index r = 0; r < rank; r += 4) {
      const double* f = reduced.factor[r];
      auto multiply = [&](T* out, const T* by, Index begin, Index end) {
        T sums[4] = {};
        for (Index j = greater(begin, reduced.pivot[r]); j < end; ++j)
          for (int k = 0; k < 4; ++k) sums[k] += f[k * stride + j] * by[j];
        for (int k = 0; k < 4; ++k) out[k] = sums[k];
      };
      T left[4];
      multiply(left, &x[0], 0, reduced.rows);
      for (int k = 0; k < 4; ++k)
        left[k] = reduced.target[r + k] - left[k], chi_square += left[k] * left[k];
      for (Index i = 0; i < n; ++i)
        multiply(&columns[4 * i], &slopes[i * layout.rows], reduced.first[owner[i]],
                 reduced.first[owner[i] + 1]);
      for (size_t e = 0; e < reduced.extra.size(); ++e)
        for (int k = 0; k < 4; ++k)
          columns[4 * reduced.extra[e] + k] += f[k * stride + reduced.first.back() + e];
      for (Index i = 0; i < n; ++i) {
        const T a = columns[4 * i], b = columns[4 * i + 1], c = columns[4 * i + 2],
                d = columns[4 * i + 3];
        gradient[i] += a * left[0] + b * left[1] + c * left[2] + d * left[3];
        for (Index j = 0; j <= i; ++j)
          hessian[i * n + j] += a * columns[4 * j] + b * columns[4 * j + 1] +
                                c * columns[4 * j + 2] + d * columns[4 * j + 3];
      }
    }
  }

  static T product(const T* a, const T* b, Index n) {
    T sum{};
    for (Index r = 0; r < n; ++r) sum += a[r] * b[r];
    return sum;
  }
};

// A Gaussian pull on each unknown, and its bounds.
struct Anchors {
  Doubles mean, precision, low, high;
};

// Minimises the reduced χ² plus the anchors' within the bounds, by Gauss–Newton steps.
class Optimiser {
 public:
  Tangent<double> tangent;
  double objective = 0, log_determinant = 0;
  double determined = 0;  // how many of the unknowns the signal tells

  Optimiser(const Problem& p, const Layout& l) : tangent(p, l), n(l.unknowns), step(n), trial(n) {
    covariance.resize(n * n);
  }

  void evaluate(const Reduced& reduced, const Integers& grid, const Doubles& point) {
    std::copy(point.begin(), point.end(), &tangent.point[0]);
    for (Index c = 0; c < tangent.layout.compartments; ++c) {
      const Interpolant& f = tangent.problem.compartments[c].coordinates;
      found.resize(1 + f.axes, f.stride);
      interpolate(found[0], f, grid[c], point.data() + tangent.layout.axis[c]);
      tangent.set(reduced, c, 0, found[0]);
    }
    tangent.linearise(reduced);
  }

  // Leaves `tangent` at the result. It stops when a step would gain less than `enough` in χ².
  void minimise(Doubles& point, const Reduced& reduced, const Integers& grid,
                const Anchors& anchors, double enough, int most_steps) {
    auto score = [&](const Doubles& at) {
      evaluate(reduced, grid, at);
      double sum = tangent.chi_square;
      for (Index i = 0; i < n; ++i) sum += anchors.precision[i] * square(at[i] - anchors.mean[i]);
      return sum;
    };
    for (Index i = 0; i < n; ++i) point[i] = std::clamp(point[i], anchors.low[i], anchors.high[i]);
    objective = score(point);
    double damping = 0;
    for (int k = 0; k < most_steps && propose(point, anchors, damping) > enough; ++k) {
      for (Index i = 0; i < n; ++i)
        trial[i] = std::clamp(point[i] + step[i], anchors.low[i], anchors.high[i]);
      if (const double tried = score(trial); tried < objective) {
        objective = tried, point = trial, damping /= 4;
      } else {
        damping = 3 + 8 * damping, score(point);
      }
    }
    if (damping > 0) propose(point, anchors, 0);
  }

 private:
  Index n;
  Doubles step, trial, covariance;
  Matrix found;

  // The step that minimises the linear model within the bounds, and what it should gain. Damping
  // strengthens the anchors' precision, as in Levenberg and Marquardt's method.
  double propose(const Doubles& point, const Anchors& anchors, double damping) {
    double pull[128];
    for (Index i = 0; i < n; ++i) {
      std::copy_n(&tangent.hessian[i * n], i + 1, &covariance[i * n]);
      covariance[i * n + i] += anchors.precision[i] * (1 + damping);
      pull[i] = tangent.gradient[i] + anchors.precision[i] * (anchors.mean[i] - point[i]);
    }
    log_determinant = invert(covariance.data(), n);
    double gain = 0;
    determined = n;
    for (Index i = 0; i < n; ++i) {
      step[i] = Tangent<double>::product(&covariance[i * n], pull, n);
      gain += step[i] * pull[i], determined -= anchors.precision[i] * covariance[i * n + i];
    }
    // Holds the unknown that is furthest past its bound there, until none is past.
    for (Index round = 0; round < n; ++round) {
      Index worst = -1;
      double price = 1e-9, lack = 0;
      for (Index i = 0; i < n; ++i) {
        const double to = point[i] + step[i],
                     back = std::clamp(to, anchors.low[i], anchors.high[i]) - to;
        const double variance = covariance[i * n + i];
        if (variance > 0 && back * back > price * variance)
          worst = i, lack = back, price = back * back / variance;
      }
      if (worst < 0) break;
      gain -= price;
      std::copy_n(&covariance[worst * n], n, pull);
      for (Index i = 0; i < n; ++i) {
        step[i] += pull[i] / pull[worst] * lack;
        for (Index j = 0; j < n; ++j) covariance[i * n + j] -= pull[i] / pull[worst] * pull[j];
      }
      covariance[worst * n + worst] = 0;
    }
    return gain;
  }
};

}  // namespace
}  // namespace spinprint
