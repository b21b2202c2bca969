// Non-negative least squares in a small space.
#pragma once

#include "../../../model/kernel/lanes.hpp"

namespace spinprint {
namespace {

// Lawson and Hanson's non-negative least squares, for atoms that are the columns of `atoms` in a
// space with these normal equations.
class NonNegative {
 public:
  std::vector<Index> active;
  Doubles weight;  // of the active atoms

  // It stops once two atoms in a row have each lowered the sum of squares by less than `enough`.
  void solve(const Matrix& normal, const double* target, const Matrix& atoms, double enough) {
    const Index size = atoms.rows, width = normal.stride, most = lesser<Index>(size, 96);
    const Rows<double> equations{normal[0], size, width};
    active.clear(), weight.clear();
    images.resize(most, width), products.resize(most, most), factor.resize(most, most);
    for (auto* each : {&rest, &atom}) each->resize(width);
    for (auto* each : {&projection, &trial}) each->resize(most);
    gradient.resize(atoms.stride);
    double explained = 0;
    int idle = 0;
    for (Index step = 0; step < 4 * most && Index(active.size()) < most; ++step) {
      const Index k = Index(active.size());
      combine(rest.data(), width, weight.data(), 1, Rows<double>{images[0], k, width});
      for (Index r = 0; r < size; ++r) rest[r] = target[r] - rest[r];
      combine(gradient.data(), atoms.stride, rest.data(), 1, atoms.all());
      for (Index j : active) gradient[j] = 0;
      Lanes top = load(gradient.data());
      for (Index j = WIDE; j < atoms.stride; j += WIDE) top = greater(top, load(&gradient[j]));
      const Index best =
          std::find(gradient.begin(), gradient.end() - 1, -least<double>(-top)) - gradient.begin();
      if (!(gradient[best] > 0)) break;

      for (Index r = 0; r < size; ++r) atom[r] = atoms[r][best];
      combine(images[k], width, atom.data(), 1, equations);
      for (Index a = 0; a <= k; ++a) products[k][a] = dot(images[a], atom.data(), size);
      products[k][k] *= 1 + 1e-10;
      projection[k] = dot(target, atom.data(), size);
      active.push_back(best), weight.push_back(0);
      for (Index valid = k; (valid = advance(valid)) >= 0;) {
      }
      if (active.empty() || active.back() != best) break;
      const double before =
          std::exchange(explained, dot(projection.data(), weight.data(), Index(weight.size())));
      if ((idle = explained - before < enough ? idle + 1 : 0) == 2) break;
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
    for (Index a = 0; a < k; ++a)
      weight[a] = greater(weight[a] + step * (trial[a] - weight[a]), 0.0);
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
