// First directions of fascicles: a sparse deconvolution by the mean entry, cut into clusters.
#pragma once

#include "design.hpp"

namespace spinprint {
namespace {

struct Seed {
  Axis direction;
  double share;
};

class Seeds {
 public:
  explicit Seeds(const MixtureModel& m) : model(m), target(padded(m.harmonics)) {
    const Index vertices = Index(m.sphere.size()) / 3;
    normal.zeros(m.harmonics, m.harmonics), atoms.zeros(m.harmonics, vertices);
    for (Index j = 0; j < m.harmonics && !m.response.empty(); ++j) {
      std::copy_n(&m.response_gram[j * m.harmonics], m.harmonics, normal[j]);
      for (Index v = 0; v < vertices; ++v) atoms[j][v] = m.at_vertices[v * m.harmonics + j];
    }
  }

  void deconvolve(const double* signal) {
    for (Index j = 0; j < model.harmonics; ++j)
      target[j] = dot(&model.response[j * model.measurements], signal, model.measurements);
    odf.solve(normal, target.data(), atoms);
  }

  std::vector<Seed> clusters(Index count) const {
    std::vector<Seed> seeds;
    while (Index(seeds.size()) < count) seeds.push_back({densest(seeds), 1.0 / count});
    // Lloyd's algorithm, with a step of the power method for each cluster's axis.
    for (int round = 0; round < 6 && count && !odf.active.empty(); ++round) {
      std::vector<Seed> next(count, Seed{{}, 0});
      double total = 0;
      for (size_t a = 0; a < odf.active.size(); ++a) {
        Index k = 0;
        for (Index j = 1; j < count; ++j)
          if (square(along(seeds[j], a)) > square(along(seeds[k], a))) k = j;
        for (Index i = 0; i < 3; ++i)
          next[k].direction[i] += odf.weight[a] * along(seeds[k], a) * vertex(a)[i];
        next[k].share += odf.weight[a], total += odf.weight[a];
      }
      for (Index k = 0; k < count; ++k)
        if (next[k].share > 0)
          seeds[k] = {normalised(next[k].direction), greater(next[k].share / total, 0.1)};
    }
    return seeds;
  }

 private:
  const MixtureModel& model;
  Matrix normal, atoms;
  Doubles target;
  NonNegative odf;

  const double* vertex(size_t a) const { return &model.sphere[3 * odf.active[a]]; }
  double along(const Seed& seed, size_t a) const { return cosine(seed.direction, vertex(a)); }

  // The vertex with most weight within about 20°, counting only what the seeds do not cover.
  Axis densest(const std::vector<Seed>& seeds) const {
    auto near = [](double c) { return square(square(square(square(c)))); };
    Doubles left(odf.weight);
    for (size_t a = 0; a < left.size(); ++a)
      for (const Seed& seed : seeds) left[a] *= square(1 - near(along(seed, a)));
    Axis best{};
    best[seeds.size()] = 1;
    double most = 1e-9;
    for (size_t a = 0; a < left.size(); ++a) {
      const Seed here{{vertex(a)[0], vertex(a)[1], vertex(a)[2]}, 0};
      double mass = 0;
      for (size_t b = 0; b < left.size(); ++b) mass += left[b] * near(along(here, b));
      if (mass > most) most = mass, best = here.direction;
    }
    return best;
  }
};

}  // namespace
}  // namespace spinprint
