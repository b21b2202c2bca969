// A voxel's components, their signal, and its derivatives as the columns of a linear model.
#pragma once

#include "cells.hpp"

namespace spinprint {
namespace {

using Axis = std::array<double, 3>;

inline double cosine(const Axis& a, const double* b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

inline Axis normalised(Axis a) {
  const double length = std::sqrt(cosine(a, a.data()));
  return length > 0 ? Axis{a[0] / length, a[1] / length, a[2] / length} : Axis{0, 0, 1};
}

// Two unit vectors across a third.
inline std::array<Axis, 2> tangents(const Axis& n) {
  const Axis t = normalised(std::abs(n[0]) < 0.6 ? Axis{0, n[2], -n[1]} : Axis{-n[2], 0, n[0]});
  return {t, Axis{n[1] * t[2] - n[2] * t[1], n[2] * t[0] - n[0] * t[2], n[0] * t[1] - n[1] * t[0]}};
}

// Linear interpolation, for x from 0 to the curves' end.
struct Reading {
  const double *low, *high;
  double share, steps;

  Reading(const Curves& curves, Index count, double x) : steps((count - 1) / curves.end) {
    const Index i = lesser(Index(greater(x * steps, 0.0)), count - 2);
    low = &curves.values[i * curves.width], high = low + curves.width, share = x * steps - i;
  }
  double value(Index k) const { return low[k] + share * (high[k] - low[k]); }
  double slope(Index k) const { return (high[k] - low[k]) * steps; }
};

enum class Kind { ISOTROPIC, WATSON, ODF };

struct Component {
  const Family* family;
  Kind kind;
  Index slot;  // its place among a voxel's results
  double weight;
  Axis direction{};
  Moments odi{0, 0};
  bool dispersed = false;  // whether the ODI is unknown
  bool tied = false;       // whether it shares its parameters with the others that are
  Doubles odf;       // harmonics
  Doubles anchor;    // harmonics of a non-negative ODF that it is held near, if any
  Doubles x;         // its coordinates, times its weight
  Doubles shape;     // the coordinates at `marginal.value`, then their derivatives
  Marginal marginal;
  // Its first column of each sort, and its first unknown.
  Index orientation_column = 0, odi_column = 0, column = 0, unknown = 0;

  Component(const Family& f, Kind k, Index place, double w)
      : family(&f), kind(k), slot(place), weight(w), x(f.mean) {
    for (double& each : x) each *= w;
  }
};

using Components = std::vector<Component>;

// Columns: orientations, which are integrated out; ODIs; each component's basis; the signal.
class Design {
 public:
  Matrix normal;
  Index orientations = 0, target = 0;  // how many columns the first take, and the signal's column
  Doubles fitted;                      // magnitudes, if the noise is Rician
  double rss = 0;                      // weighted

  const double* signal = nullptr;
  double sigma = 0;        // of Rician noise; 0 leaves the noise floor out
  bool rotate = true;      // whether directions are unknown
  Index most_rank = 0;     // basis functions that a component may use
  Index odf_orders = 1;

  explicit Design(const MixtureModel& m)
      : fitted(m.measurements), model(m), n(m.measurements), width(padded(n)) {}

  Index rank(const Component& c) const { return lesser(c.family->coordinates.rank, most_rank); }
  static Index harmonics(Index orders) { return orders * (2 * orders - 1) - 1; }

  // Fills the rows, `fitted` and `rss`.
  void evaluate(Components& components) {
    lay_out(components);
    std::fill(fitted.begin(), fitted.end(), 0.0);
    for (const Component& c : components) {
      if (c.kind == Kind::ISOTROPIC) add_isotropic(c);
      if (c.kind == Kind::WATSON) add_watson(c);
      if (c.kind == Kind::ODF) add_odf(c);
    }
    weigh();
  }
  void multiply() { gram(normal, rows); }

  // The derivative, by each coordinate, of the logarithm of the size of one order's signal.
  void log_slope(Doubles& out, const Component& c, Index l) const {
    const Family& f = *c.family;
    double size = 1e-30;
    out.assign(rank(c), 0.0);
    for (Index m = 0; m < n; ++m) {
      const double* row = &f.table[(f.shell[m] * f.orders + l) * f.coordinates.rank];
      const double own = dot(row, c.x.data(), rank(c));
      size += own * own;
      for (size_t r = 0; r < out.size(); ++r) out[r] += own * row[r];
    }
    for (double& each : out) each /= size;
  }

 private:
  const MixtureModel& model;
  Index n, width;
  Matrix rows, legendre, derivative, series;
  Doubles factor;

  void lay_out(Components& components) {
    Index next = 0;
    for (Component& c : components) {
      c.orientation_column = next;
      next += c.kind == Kind::ODF ? harmonics(odf_orders) : c.kind == Kind::WATSON && rotate ? 2 : 0;
    }
    orientations = next;
    for (Component& c : components) c.odi_column = c.kind == Kind::WATSON ? next++ : -1;
    for (Component& c : components) c.column = std::exchange(next, next + rank(c));
    target = next;
    rows.resize(n, target + 1);
  }

  Rows<double> table(const Component& c, Index shell, Index orders) const {
    const Family& f = *c.family;
    return {&f.table[shell * f.orders * f.coordinates.rank], orders, f.coordinates.rank};
  }

  // The component's own Legendre coefficients in each shell.
  void expand(const Component& c, Index orders) {
    const Family& f = *c.family;
    series.resize(Index(f.table.size()) / (f.orders * f.coordinates.rank), orders);
    for (Index s = 0; s < series.rows; ++s)
      for (Index l = 0; l < orders; ++l)
        series[s][l] = dot(table(c, s, orders).data + l * f.coordinates.rank, c.x.data(), rank(c));
  }

  void add_isotropic(const Component& c) {
    expand(c, 1);
    for (Index m = 0, used = rank(c); m < n; ++m) {
      const Index shell = c.family->shell[m];
      const double* from = table(c, shell, 1).data;
      for (Index r = 0; r < used; r += LANES<double>) store(rows[m] + c.column + r, load(from + r));
      fitted[m] += series[shell][0];
    }
  }

  // P_2l at each measurement's cosine with `axis`, and its derivative.
  void recur(const Axis& axis, Index orders) {
    legendre.resize(orders, n), derivative.resize(orders, n);
    const double* g = model.gradient.data();
    Doubles &c = factor, odd(n);
    c.resize(n);
    for (Index m = 0; m < n; ++m) {
      odd[m] = c[m] = axis[0] * g[m] + axis[1] * g[n + m] + axis[2] * g[2 * n + m];
      legendre[0][m] = 1, derivative[0][m] = 0;
    }
    for (Index k = 1; k < orders; ++k) {
      const double l = 2 * k, a = (2 * l - 1) / l, b = (l - 1) / l;
      const double a_odd = (2 * l + 1) / (l + 1), b_odd = l / (l + 1);
      double *p = legendre[k], *d = derivative[k];
      for (Index m = 0; m < n; ++m) d[m] = d[m - width] + (2 * l - 1) * odd[m];
      for (Index m = 0; m < n; ++m) p[m] = a * c[m] * odd[m] - b * p[m - width];
      for (Index m = 0; m < n; ++m) odd[m] = a_odd * c[m] * p[m] - b_odd * odd[m];
    }
  }

  void add_watson(const Component& c) {
    const Index orders = c.family->orders, used = rank(c);
    expand(c, orders);
    recur(c.direction, orders);
    const Reading watson(model.watson, Index(model.watson.values.size()) / orders, c.odi.mean);
    const auto across = tangents(c.direction);
    const double* g = model.gradient.data();
    Doubles mean(orders), slope(orders), terms(orders);
    for (Index l = 0; l < orders; ++l) mean[l] = watson.value(l), slope[l] = watson.slope(l);
    for (Index m = 0; m < n; ++m) {
      const Index shell = c.family->shell[m];
      const double* own = series[shell];
      double value = 0, by_cosine = 0, by_odi = 0;
      for (Index l = 0; l < orders; ++l) {
        terms[l] = mean[l] * legendre[l][m];
        value += own[l] * terms[l];
        by_cosine += own[l] * mean[l] * derivative[l][m];
        by_odi += own[l] * slope[l] * legendre[l][m];
      }
      double* row = rows[m];
      combine(row + c.column, used, terms.data(), 1, table(c, shell, orders));
      row[c.odi_column] = by_odi;
      const double gradient[] = {g[m], g[n + m], g[2 * n + m]};
      for (Index k = 0; k < 2 && rotate; ++k)
        row[c.orientation_column + k] = by_cosine * cosine(across[k], gradient);
      fitted[m] += value;
    }
  }

  void add_odf(const Component& c) {
    expand(c, odf_orders);
    factor.assign(odf_orders, 1.0);
    for (Index m = 0, used = rank(c); m < n; ++m) {
      const Index shell = c.family->shell[m];
      const double *own = series[shell], *y = model.at_gradients.data() + m * model.harmonics;
      double* row = rows[m] + c.orientation_column;
      fitted[m] += own[0];
      for (Index l = 1; l < odf_orders; ++l) {
        const Index first = harmonics(l), count = 4 * l + 1;
        const double coefficient = own[l];
        factor[l] = dot(y + first, &c.odf[first], count);
        for (Index j = first; j < first + count; ++j) row[j] = coefficient * y[j];
        fitted[m] += coefficient * factor[l];
      }
      combine(rows[m] + c.column, used, factor.data(), 1, table(c, shell, odf_orders));
    }
  }

  // Gauss and Newton's weights for the mean of the magnitude, whose slope fades at the floor.
  void weigh() {
    constexpr double LEAST_SLOPE = 0.2;
    const Index steps = Index(model.rician.values.size()) / 3;
    rss = 0;
    for (Index m = 0; m < n; ++m) {
      const double clean = fitted[m];
      double scale = std::sqrt(model.repeats[m]), slope = 1;
      if (sigma > 0 && clean < model.rician.end * sigma) {
        const Reading rice(model.rician, steps, greater(clean / sigma, 0.0));
        fitted[m] = sigma * rice.value(0), slope = greater(rice.value(1), LEAST_SLOPE);
        scale /= rice.value(2);
      } else if (sigma > 0) {
        fitted[m] += sigma * sigma / (2 * clean);
      }
      const double residual = scale * (signal[m] - fitted[m]);
      rss += residual * residual;
      double* row = rows[m];
      scale *= slope;
      for (Index j = 0; j < rows.stride && scale != 1; j += LANES<double>)
        store(row + j, scale * load(row + j));
      row[target] = scale * clean + residual;
      for (Index j = target + 1; j < rows.stride; ++j) row[j] = 0;
    }
  }
};

}  // namespace
}  // namespace spinprint
