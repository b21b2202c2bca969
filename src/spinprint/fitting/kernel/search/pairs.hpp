// The best pair of entries for two fascicles, and the posterior over each.
//
// A row is one entry of the first fascicle with every entry of the second. Bounds rule out rows
// and columns. The rest are screened in single precision, at the lowest rank that the noise
// allows. A row that may hold the best pair, or that needs more precision, is redone in double.
#pragma once

#include "bound.hpp"
#include "posterior.hpp"

namespace spinprint {
namespace {

// Replaces the dry products of entry i with its partners by the residuals of their best
// non-negative mixtures, and returns the least. Such a mixture is the best among the
// unconstrained fits, to subsets of {a, b, c}, whose weights all come out positive. Those weights
// are bounded, so an error in a product moves the residual by no more, even where a ≈ b.
template <bool WATER, class T>
T solve_row(T* row, Index width, const Products<double>& own, Index i, const Products<T>& partners,
            double wet) {
  using V = Vector<T>;
  const double dry_weight = own.dry_signal[i] / own.dry_square[i];
  const T p = T(own.signal[i]), t = T(own.water[i]), yc = T(wet), alpha = T(dry_weight);
  const T inverse = T(1 / own.dry_square[i]), left = T(1 - own.signal[i] * own.signal[i]);
  const T dry_left = T(1 - wet * wet - dry_weight * own.dry_signal[i]);
  const V zero{}, alone = splat(T(own.alone[i])), tiny = splat(std::numeric_limits<T>::epsilon());
  const T *scale = partners.scale.data(), *water = partners.water.data();
  const T *signal = partners.signal.data(), *dry_signal = partners.dry_signal.data();
  const T *dry_square = partners.dry_square.data(), *partner_alone = partners.alone.data();
  V best = alone;
  for (Index j = 0; j < width; j += LANES<T>) {
    const V dry = load(row + j) * load(scale + j), tb = load(water + j);
    const V g = WATER ? dry + t * tb : dry;
    const V gain = load(signal + j) - p * g, wb = gain / greater(T(1) - g * g, tiny);
    V rss = lesser(alone, load(partner_alone + j));
    rss = lesser(rss, lesser(wb, p - g * wb) > zero ? left - wb * gain : rss);
    if constexpr (WATER) {
      const V h = dry * inverse, dry_gain = load(dry_signal + j) - alpha * dry;
      const V vb = dry_gain / greater(load(dry_square + j) - h * dry, tiny), va = alpha - h * vb;
      const V vc = yc - t * va - tb * vb;
      rss = lesser(rss, lesser(lesser(va, vb), vc) > zero ? dry_left - vb * dry_gain : rss);
    }
    store(row + j, rss);
    best = lesser(best, rss);
  }
  return least<T>(best);
}

class Pairs {
 public:
  std::array<Index, 2> chosen{};

  Pairs(const Model& m, std::array<Fascicle, 2>& f, std::array<Doubles, 2>& masses, bool with_water)
      : model(m),
        fascicles(f),
        mass(masses),
        water(with_water),
        bound(m),
        unit(m.rank),
        factor(m.rank),
        exact(m.stride),
        screened(m.stride),
        kept_mass(m.stride),
        kept_products(m.stride) {
    for (auto* square : {&cross[0], &cross[1], &remainder, &left, &right})
      square->resize(m.rank * m.rank);
    for (auto& each : floors) each.resize(m.stride);
    coarse_factor.resize(m.rank);
  }

  // Fills `chosen` and both masses, which come in as zeros.
  void search(double signal_water, const Likelihood& plain) {
    wet = signal_water;
    const Index rank = model.rank;
    fascicles[0].dry_product(cross[0].data(), fascicles[1]);
    for (Index r = 0; r < rank; ++r)
      for (Index s = 0; s < rank; ++s) cross[1][s * rank + r] = cross[0][r * rank + s];
    descend();
    const Likelihood first = widened(plain);
    sweep(first);
    // The descent can end so far from the best pair that it widened the posterior too much.
    const Likelihood second = widened(plain);
    if (first.variance(best) < TOO_WIDE * second.variance(best)) return;
    for (Doubles& each : mass) std::fill(each.begin(), each.end(), 0.0);
    sweep(second);
  }

 private:
  static constexpr double FLOAT_ROUNDING = 6e-8;
  // In noise variances: what the bound gives away, what the screen's rank is chosen to lose at
  // worst, and the largest error with which a screened residual still enters the posterior.
  static constexpr double SLACK = 4, TRUNCATION = 0.03, COARSEST = 0.1;
  static constexpr double TOO_WIDE = 2;  // a ratio of variances

  const Model& model;
  std::array<Fascicle, 2>& fascicles;
  std::array<Doubles, 2>& mass;
  bool water;
  Bound bound;
  double wet = 0, best = 0;
  std::array<Doubles, 2> cross, floors;  // cross[k]: dry basis kᵀ · the other's
  Doubles remainder, left, right, unit, factor, exact;
  std::vector<Index> rows, columns;
  std::vector<std::pair<double, Index>> order;
  Index coarse_rank = 0, width = 0;
  std::vector<float> screened, kept_mass, kept_factors, coarse_factor;
  Products<float> kept_products;

  Likelihood widened(Likelihood likelihood) const {
    // Each of two fascicles has about half the weight.
    likelihood.widen(best, (model.coarseness[chosen[0]] + model.coarseness[chosen[1]]) / 4);
    return likelihood;
  }

  void sweep(const Likelihood& likelihood) {
    const double variance = likelihood.variance(best);
    for (int k : {0, 1})
      bound(floors[k], fascicles[k], fascicles[1 - k], cross[1 - k].data(), 1 - wet * wet,
            greater(SLACK * variance, 1e-10));
    survivors(rows, floors[0], likelihood.cutoff(best));
    survivors(columns, floors[1], likelihood.cutoff(best));
    // The most promising rows come first: they lower the cutoff for the others.
    order.clear();
    for (Index i : rows) order.emplace_back(floors[0][i], i);
    std::sort(order.begin(), order.end());
    const double truncation = factorise(greater(TRUNCATION * variance, 1e-7));
    gather_columns();

    const double error = truncation + 32 * FLOAT_ROUNDING;
    for (const auto& next : order) {
      const Index i = next.second;
      if (next.first > likelihood.cutoff(best)) break;
      const double lowest = screen_row(i) - error;
      if (lowest > likelihood.cutoff(best)) continue;
      if (lowest > best && truncation + 4 * FLOAT_ROUNDING < COARSEST * likelihood.variance(best)) {
        mass[0][i] = likelihood.add(kept_mass.data(), screened.data(), width, best);
        continue;
      }
      const double before = best;
      if (exact_row(0, i)) rescale(likelihood.ratio(before, best));
      mass[0][i] = likelihood.add(mass[1].data(), exact.data(), model.stride, best);
    }
    for (size_t j = 0; j < columns.size(); ++j) mass[1][columns[j]] += kept_mass[j];
  }

  // Leaves the residuals of the row in `exact`, and tells whether it holds a new best pair.
  bool exact_row(int k, Index i) {
    const Fascicle &own = fascicles[k], &partner = fascicles[1 - k];
    own.unit_coordinates(unit.data(), i);
    combine(factor.data(), model.rank, unit.data(), 1,
            Rows<double>{cross[k].data(), model.rank, model.rank});
    combine(exact.data(), model.stride, factor.data(), 1, partner.coordinates());
    const double lowest = solve(exact, model.entries, model.stride, own, i, partner.entries);
    if (!(lowest < best)) return false;
    best = lowest;
    chosen[k] = i;
    chosen[1 - k] = std::min_element(exact.begin(), exact.begin() + model.entries) - exact.begin();
    return true;
  }

  double screen_row(Index i) {
    fascicles[0].unit_coordinates(unit.data(), i);
    for (Index k = 0; k < coarse_rank; ++k)
      coarse_factor[k] = float(dot(&left[k * model.rank], unit.data(), model.rank));
    combine(screened.data(), width, coarse_factor.data(), 1,
            Rows<float>{kept_factors.data(), coarse_rank, width});
    return solve(screened, Index(columns.size()), width, fascicles[0], i, kept_products);
  }

  template <class T>
  double solve(std::vector<T>& row, Index count, Index padded, const Fascicle& own, Index i,
               const Products<T>& partners) const {
    const T lowest = water ? solve_row<true>(row.data(), padded, own.entries, i, partners, wet)
                           : solve_row<false>(row.data(), padded, own.entries, i, partners, wet);
    std::fill(row.begin() + count, row.begin() + padded, std::numeric_limits<T>::infinity());
    return lowest;
  }

  // A good pair to start from: each fascicle in turn takes the best partner for the other.
  void descend() {
    best = std::numeric_limits<double>::infinity();
    chosen = {fascicles[0].best_alone(), 0};
    for (int step = 0; step < 8 && exact_row(step % 2, chosen[step % 2]); ++step) {
    }
  }

  void survivors(std::vector<Index>& kept, const Doubles& floor, double cutoff) const {
    kept.clear();
    for (Index i = 0; i < model.entries; ++i)
      if (floor[i] <= cutoff) kept.push_back(i);
  }

  // cross[0] ≈ Σ_k left[k] right[k]ᵀ, by elimination with full pivoting. Returns the most by which
  // the product of two entries can then be off.
  double factorise(double tolerance) {
    const Index rank = model.rank;
    remainder = cross[0];
    for (coarse_rank = 0;; ++coarse_rank) {
      const double square = dot(remainder.data(), remainder.data(), rank * rank);
      const double error = std::sqrt(square) * fascicles[0].reach * fascicles[1].reach;
      if (error <= tolerance || coarse_rank == rank) return error;
      Index pivot = 0;
      double largest = 0;
      for (Index k = 0; k < rank * rank; ++k)
        if (std::abs(remainder[k]) > largest) largest = std::abs(remainder[pivot = k]);
      double *l = &left[coarse_rank * rank], *r = &right[coarse_rank * rank];
      for (Index k = 0; k < rank; ++k) {
        l[k] = remainder[k * rank + pivot % rank];
        r[k] = remainder[pivot - pivot % rank + k] / remainder[pivot];
      }
      for (Index a = 0; a < rank; ++a)
        for (Index b = 0; b < rank; ++b) remainder[a * rank + b] -= l[a] * r[b];
    }
  }

  void gather(float* to, const Doubles& from, float padding) const {
    for (Index j : columns) *to++ = float(from[j]);
    std::fill_n(to, width - columns.size(), padding);
  }

  void gather_columns() {
    width = (Index(columns.size()) + ENTRY_MULTIPLE - 1) / ENTRY_MULTIPLE * ENTRY_MULTIPLE;
    const auto from = fascicles[1].entries.all();
    const auto to = kept_products.all();
    // Padding is an entry without signal, which fits nothing.
    for (size_t k = 0; k < from.size(); ++k)
      gather(to[k]->data(), *from[k],
             to[k] == &kept_products.alone || to[k] == &kept_products.dry_square);
    kept_factors.resize(coarse_rank * width);
    for (Index k = 0; k < coarse_rank; ++k) {
      combine(exact.data(), model.stride, &right[k * model.rank], 1, fascicles[1].coordinates());
      gather(kept_factors.data() + k * width, exact, 0);
    }
    std::fill_n(kept_mass.begin(), width, 0.0f);
  }

  // Masses are counted beside the best pair so far.
  void rescale(double ratio) {
    for (auto& each : mass)
      for (double& x : each) x *= ratio;
    for (Index j = 0; j < width; ++j) kept_mass[j] = float(kept_mass[j] * ratio);
  }
};

}  // namespace
}  // namespace spinprint
