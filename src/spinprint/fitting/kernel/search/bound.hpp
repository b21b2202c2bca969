// A floor under the residual of every pair that holds a given entry.
//
// The partner, at weight w and with coordinates u, is relaxed to any x = w·u. Since |x| ≤ X,
//     rss ≥ min over x of (|residual|² + λ|x|²) − λX²,
// and that minimum is a Schur complement, the same for all entries. The ridge λ keeps directions
// in which entries hardly differ from soaking up noise, and keeps parallel fascicles regular.
#pragma once

#include "fascicle.hpp"

namespace spinprint {
namespace {

// Signals are not opposed to each other, so none weighs more than 1 in a fit of length ≤ 1.
// The rest is room for signals that dip below zero.
constexpr double HEAVIEST = 1.25;

class Bound {
 public:
  explicit Bound(const Model& m)
      : rank(m.rank),
        width(2 * m.rank + RANK_MULTIPLE),
        factor(rank * width),
        row(width),
        schur(rank * rank),
        signal(rank),
        linear(m.stride) {}

  // `cross` is dry partnerᵀ · dry own, `dry_square` is |dry y|², and `slack` is λX².
  void operator()(Doubles& floors, const Fascicle& own, const Fascicle& partner,
                  const double* cross, double dry_square, double slack) {
    const double longest = HEAVIEST * partner.reach;
    eliminate(partner, cross, slack / greater(longest * longest, 1e-60));
    const double* coupling = &factor[rank];
    const double* fitted = &factor[2 * rank];
    const Rows<double> couplings{coupling, rank, width};
    for (Index r = 0; r < rank; ++r)
      combine(&schur[r * rank], rank, coupling + r, width, couplings);
    for (Index k = 0; k < rank * rank; ++k) schur[k] = own.gram[k] - schur[k];
    combine(signal.data(), rank, fitted, width, couplings);
    double left = dry_square - slack;
    for (Index r = 0; r < rank; ++r) {
      signal[r] = own.dry_signal[r] - signal[r];
      left -= fitted[r * width] * fitted[r * width];
    }

    const Index stride = own.model.stride;
    quadratic_forms(floors.data(), schur.data(), own.coordinates());
    combine(linear.data(), stride, signal.data(), 1, own.coordinates());
    for (Index i = 0; i < stride; i += LANES<double>) {
      const auto scale = load(&own.entries.scale[i]), gain = load(&linear[i]) * scale;
      const auto square = greater(load(&floors[i]) * scale * scale, splat(ROUNDING));
      const auto weight = lesser(greater(gain / square, splat(0.0)), splat(HEAVIEST));
      store(&floors[i], left - 100 * ROUNDING - weight * (2.0 * gain - weight * square));
    }
  }

 private:
  Index rank, width;
  Doubles factor, row, schur, signal, linear;

  // factor = L⁻¹ [G + λ | cross | dry partnerᵀ y], where L Lᵀ = G + λ is Cholesky's.
  void eliminate(const Fascicle& partner, const double* cross, double ridge) {
    for (Index r = 0; r < rank; ++r) {
      double* next = &factor[r * width];
      std::copy_n(&partner.gram[r * rank], rank, next);
      std::copy_n(cross + r * rank, rank, next + rank);
      next[2 * rank] = partner.dry_signal[r];
      combine(row.data(), width, &factor[r], width, Rows<double>{factor.data(), r, width});
      const double pivot = std::sqrt(greater(next[r] - row[r], 0.0) + ridge), inverse = 1 / pivot;
      for (Index k = 0; k < width; ++k) next[k] = (next[k] - row[k]) * inverse;
      next[r] = pivot;
    }
  }
};

}  // namespace
}  // namespace spinprint
