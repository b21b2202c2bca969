// Every entry turned onto one direction, and how each fits the signal without a partner.
//
// The signal y, free water c and each entry a are taken at length 1. A "dry" vector has had its
// part along c removed. Without free water c is zero, and the same formulas hold.
#pragma once

#include "../../../model/kernel/lanes.hpp"

namespace spinprint {
namespace {

// What a difference of products of unit vectors resolves in double precision.
constexpr double ROUNDING = 1e-14;

// One number per entry.
template <class T>
struct Products {
  std::vector<T> scale;       // 1 / the length of the entry as it is stored
  std::vector<T> water;       // a·c
  std::vector<T> dry_square;  // |dry a|²
  std::vector<T> signal;      // a·y
  std::vector<T> dry_signal;  // dry a·y
  std::vector<T> alone;       // the residual of the best non-negative mixture of a and c

  std::array<std::vector<T>*, 6> all() {
    return {&scale, &water, &dry_square, &signal, &dry_signal, &alone};
  }
  explicit Products(Index size) {
    for (auto* each : all()) each->resize(size);
  }
};

struct Fascicle {
  const Model& model;
  Doubles basis;       // measurement × rank: an entry is basis · its coordinates
  Doubles water;       // rank: basisᵀ c
  Doubles gram;        // rank × rank, of the dry basis
  Doubles dry_signal;  // rank: dry basisᵀ y
  Products<double> entries;
  double reach = 0;  // the longest coordinates of an entry scaled to length 1

  explicit Fascicle(const Model& m)
      : model(m),
        basis(m.measurements * m.rank),
        water(m.rank),
        gram(m.rank * m.rank),
        dry_signal(m.rank),
        entries(m.stride),
        chebyshev(m.max_terms * m.measurements),
        coordinate_square(m.stride),
        factor(m.measurements),
        row(m.rank) {
    for (Index r = 0; r < m.rank; ++r)
      for (Index i = 0; i < m.stride; ++i) {
        const double u = m.coordinates[r * m.stride + i];
        coordinate_square[i] += u * u;
      }
  }

  Rows<double> basis_rows() const { return {basis.data(), model.measurements, model.rank}; }
  Rows<double> coordinates() const { return {model.coordinates, model.rank, model.stride}; }

  // dry basisᵀ · other's dry basis
  void dry_product(double* out, const Fascicle& other) const {
    const Index rank = model.rank;
    cross_product(out, basis_rows(), other.basis_rows());
    for (Index r = 0; r < rank; ++r)
      for (Index s = 0; s < rank; ++s) out[r * rank + s] -= water[r] * other.water[s];
  }

  void turn(const double* direction, const double* deviation) {
    // Entries that are matched as they stand keep one direction for all voxels.
    if (!deviation && std::equal(facing.begin(), facing.end(), direction)) return;
    std::copy_n(direction, 3, facing.begin());
    for (Index layer = 0; layer < model.layers; ++layer) add_layer(layer, deviation);
    combine(water.data(), model.rank, model.water, 1, basis_rows());
    dry_product(gram.data(), *this);
    combine(entries.water.data(), model.stride, water.data(), 1, coordinates());
    quadratic_forms(entries.dry_square.data(), gram.data(), coordinates());
    double reach_square = 0;
    for (Index i = 0; i < model.stride; ++i) {
      const double square = entries.dry_square[i] + entries.water[i] * entries.water[i];
      const double inverse = square > 1e-60 ? 1 / square : 0;
      entries.scale[i] = std::sqrt(inverse);
      entries.water[i] *= entries.scale[i];
      entries.dry_square[i] = greater(entries.dry_square[i] * inverse, ROUNDING);
      reach_square = greater(reach_square, coordinate_square[i] * inverse);
    }
    reach = std::sqrt(reach_square);
  }

  // `wet` is y·c.
  void match(const double* y, double wet) {
    combine(dry_signal.data(), model.rank, y, 1, basis_rows());
    for (Index r = 0; r < model.rank; ++r) dry_signal[r] -= wet * water[r];
    combine(entries.dry_signal.data(), model.stride, dry_signal.data(), 1, coordinates());
    const Vector<double> zero{};
    for (Index i = 0; i < model.stride; i += LANES<double>) {
      const auto dry = load(&entries.dry_signal[i]) * load(&entries.scale[i]);
      const auto overlap = load(&entries.water[i]);
      const auto whole = dry + wet * overlap, weight = dry / load(&entries.dry_square[i]);
      const auto single = greater(whole, splat(greater(wet, 0.0)));
      const auto both =
          lesser(weight, wet - weight * overlap) > zero ? wet * wet + weight * dry : zero;
      store(&entries.dry_signal[i], dry);
      store(&entries.signal[i], whole);
      store(&entries.alone[i], 1.0 - greater(single * single, both));
    }
  }

  Index best_alone() const {
    const auto first = entries.alone.begin();
    return std::min_element(first, first + model.entries) - first;
  }

  // The coordinates of an entry at length 1.
  void unit_coordinates(double* out, Index entry) const {
    for (Index r = 0; r < model.rank; ++r)
      out[r] = model.coordinates[r * model.stride + entry] * entries.scale[entry];
  }

 private:
  Doubles chebyshev;  // term × measurement
  Doubles coordinate_square, factor, row;
  std::array<double, 3> facing{};

  void add_layer(Index layer, const double* deviation) {
    const Index n = model.measurements;
    double* t = chebyshev.data();
    std::fill_n(t, n, 1.0);
    for (Index m = 0; m < n; ++m) {
      const double* g = model.gradient + 3 * (layer * n + m);
      double cosine = g[0] * facing[0] + g[1] * facing[1] + g[2] * facing[2];
      factor[m] = 1;
      if (deviation) {
        const double own[] = {dot(deviation, g, 3), dot(deviation + 3, g, 3),
                              dot(deviation + 6, g, 3)};
        const double gain = dot(g, g, 3) > 0 ? dot(own, own, 3) : 1;
        cosine = dot(own, facing.data(), 3) / std::sqrt(gain);
        for (Index k = 0; k < layer; ++k) factor[m] *= gain - 1;
      }
      if (model.max_terms > 1) t[n + m] = 2 * cosine * cosine - 1;
    }
    for (Index k = 2; k < model.max_terms; ++k)
      for (Index m = 0; m < n; ++m)
        t[k * n + m] = 2 * t[n + m] * t[(k - 1) * n + m] - t[(k - 2) * n + m];
    for (Index m = 0; m < n; ++m) {
      const Index shell = model.shell[layer * n + m];
      const double* table = model.table + shell * model.max_terms * model.rank;
      double* to = &basis[m * model.rank];
      combine(layer ? row.data() : to, model.rank, t + m, n,
              Rows<double>{table, Index(model.terms[shell]), model.rank});
      if (layer) add_scaled(to, factor[m], row.data(), model.rank);
    }
  }
};

}  // namespace
}  // namespace spinprint
