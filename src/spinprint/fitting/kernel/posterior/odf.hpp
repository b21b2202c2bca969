// An ODF as non-negative weights on the sphere's vertices, and the bundles that it suggests.
#pragma once

#include "design.hpp"
#include "nonnegative.hpp"

namespace spinprint {
namespace {

struct Seed {
  Axis direction;
  double share;
};

class Odf {
 public:
  double determined = 0;  // the degrees of freedom that the weights take from the residual

  explicit Odf(const Problem& p) : sphere(p.sphere), watson(p.watson) {
    if (!p.order_size.empty()) harmonics_at(atoms, sphere, Index(p.order_size.size()));
  }

  // The likeliest weights, given the tissue at which `design` was evaluated. The harmonics keep
  // the Gaussian prior that they had while they were free.
  void constrain(const Design& design, const Tissue& t, double variance) {
    const Doubles& odf = t.odf;
    const Index size = Index(odf.size());
    normal.zeros(size, size), target.assign(normal.stride, 0.0);
    for (Index i = 1; i < size; ++i)
      for (Index j = i; j < size; ++j)
        normal[j][i] = normal[i][j] = design.products[i - 1][j - 1] / variance;
    for (Index i = 1; i < size; ++i)
      target[i] =
          design.products[i - 1][design.target] / variance + dot(normal[i], odf.data(), size);
    double largest = 1;
    determined = 0;
    for (Index l = 1; harmonics_below(l) < size; ++l) {
      const Index first = harmonics_below(l), count = 4 * l + 1;
      double information = 1e-30;
      for (Index h = first; h < first + count; ++h) information += normal[h][h] / count;
      // A sharp ODF has high orders even where the signal cannot show them.
      const double alignment = lesser(std::sqrt(dot(&odf[1], &odf[1], 5)), 1.0);
      const double least_power = square(Reading(watson, alignment).value(l)) + 1e-9;
      const double precision = l > 1 ? lesser(t.odf_precision[l], count / least_power) : 1;
      for (Index h = first; h < first + count; ++h) normal[h][h] += precision;
      determined += count * information / (information + precision);
      largest = greater(largest, information + precision);
    }
    target[0] = normal[0][0] = 300 * largest;  // the weights sum to 1
    atoms.rows = size;
    solver.solve(normal, target.data(), atoms, 0.4);
    const double total = std::accumulate(solver.weight.begin(), solver.weight.end(), 0.0);
    for (double& each : solver.weight) each /= total;
    determined = lesser(determined, double(solver.active.size()) - 1);
  }

  // The means of the first `count` harmonics under the weights.
  void harmonics(Doubles& out, Index count) const {
    out.assign(count, 0.0);
    for (Index h = 0; h < count; ++h)
      for (size_t a = 0; a < solver.active.size(); ++a)
        out[h] += solver.weight[a] * atoms[h][solver.active[a]];
  }

  // The centre of the highest lobe, by mean shift.
  Axis peak() const {
    Axis at = densest({});
    for (int round = 0; round < 12; ++round) {
      Axis sum{};
      for (size_t a = 0; a < solver.active.size(); ++a) {
        const double c = cosine(at, vertex(a));
        sum = moved(sum, solver.weight[a] * c * square(square(c)), vertex(a));
      }
      at = normalised(sum);
    }
    return at;
  }

  // Lloyd's algorithm, with a step of the power method for each cluster's axis.
  std::vector<Seed> clusters(Index count) const {
    std::vector<Seed> seeds;
    while (Index(seeds.size()) < count) seeds.push_back({densest(seeds), 1.0 / count});
    for (int round = 0; round < 8; ++round) {
      Seed next[MAX_FASCICLES] = {};
      for (size_t a = 0; a < solver.active.size(); ++a) {
        const Axis v = vertex(a);
        Index k = 0;
        for (Index j = 1; j < count; ++j)
          if (square(cosine(seeds[j].direction, v)) > square(cosine(seeds[k].direction, v))) k = j;
        next[k].direction =
            moved(next[k].direction, solver.weight[a] * cosine(seeds[k].direction, v), v);
        next[k].share += solver.weight[a];
      }
      for (Index k = 0; k < count; ++k)
        if (next[k].share > 0)
          seeds[k] = {normalised(next[k].direction), greater(next[k].share, 0.1)};
    }
    return seeds;
  }

 private:
  const Encoding& sphere;
  const Curves& watson;
  Matrix atoms, normal;
  Doubles target;
  NonNegative solver;

  Axis vertex(size_t a) const {
    const Index v = solver.active[a];
    return {sphere.axis(0, 0)[v], sphere.axis(0, 1)[v], sphere.axis(0, 2)[v]};
  }

  // The vertex with most weight within about 20°, counting only what the seeds do not cover.
  Axis densest(const std::vector<Seed>& seeds) const {
    auto near = [](double c) { return square(square(square(square(c)))); };
    Doubles left(solver.weight);
    for (size_t a = 0; a < left.size(); ++a)
      for (const Seed& seed : seeds) left[a] *= square(1 - near(cosine(seed.direction, vertex(a))));
    Axis best{};
    best[seeds.size()] = 1;
    double most = 1e-9;
    for (size_t a = 0; a < left.size(); ++a) {
      double mass = 0;
      for (size_t b = 0; b < left.size(); ++b) mass += left[b] * near(cosine(vertex(a), vertex(b)));
      if (mass > most) most = mass, best = vertex(a);
    }
    return best;
  }
};

}  // namespace
}  // namespace spinprint
