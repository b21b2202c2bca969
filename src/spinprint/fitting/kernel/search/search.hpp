// One voxel after another: choose the entries, then weigh them against the signal itself.
#pragma once

#include "pairs.hpp"

namespace spinprint {
namespace {

struct Mixture {
  std::array<double, 3> weight{};
  double rss = 0, sum = 0;  // of the residuals
};

// Non-negative least squares on three unit vectors (zero where absent), by trying every subset.
// The residual is summed over measurements, so it holds however small it is.
Mixture mix(const std::array<const double*, 3>& atoms, const double* y, Index n) {
  double products[3][4];
  for (int a = 0; a < 3; ++a)
    for (int b = 0; b < 4; ++b) products[a][b] = dot(atoms[a], b < 3 ? atoms[b] : y, n);
  Mixture best{{}, 1, std::accumulate(y, y + n, 0.0)};
  for (int subset : {1, 2, 4, 3, 5, 6, 7}) {  // a larger one has to do better to be taken
    double system[3][4];
    for (int a = 0; a < 3; ++a)
      for (int b = 0; b < 4; ++b) system[a][b] = subset >> a & 1 ? products[a][b] : a == b;
    bool feasible = true;
    for (int a = 0; a < 3 && (feasible = system[a][a] > ROUNDING); ++a)
      for (int other = 0; other < 3; ++other) {
        const double multiple = other == a ? 0 : system[other][a] / system[a][a];
        for (int b = 0; b < 4; ++b) system[other][b] -= multiple * system[a][b];
      }
    Mixture fit;
    for (int a = 0; a < 3 && feasible; ++a)
      feasible = (fit.weight[a] = system[a][3] / system[a][a]) >= 0;
    if (!feasible) continue;
    for (Index m = 0; m < n; ++m) {
      double residual = y[m];
      for (int a = 0; a < 3; ++a) residual -= fit.weight[a] * atoms[a][m];
      fit.rss += residual * residual;
      fit.sum += residual;
    }
    if (fit.rss < best.rss - ROUNDING) best = fit;
  }
  return best;
}

void search_all(Model model, const Voxels& voxels) {
  const Index n = model.measurements;
  const bool water = dot(model.water, model.water, n) > 0;
  std::array<Fascicle, 2> fascicles{Fascicle(model), Fascicle(model)};
  std::array<Doubles, 2> mass{Doubles(model.stride), Doubles(model.stride)},
      atoms{Doubles(n), Doubles(n)};
  Doubles unit(model.rank);
  Pairs pairs(model, fascicles, mass, water);

  for (Index v = 0; v < voxels.count; ++v) {
    const double* y = voxels.signal + v * n;
    if (voxels.deviation) model.water = voxels.water + v * n;
    const double wet = dot(y, model.water, n);
    bool present[2];
    for (int k : {0, 1}) {
      const double* direction = voxels.direction + (2 * v + k) * 3;
      std::fill(atoms[k].begin(), atoms[k].end(), 0.0);
      if (!(present[k] = dot(direction, direction, 3) > 0)) continue;
      std::fill(mass[k].begin(), mass[k].end(), 0.0);
      fascicles[k].turn(direction, voxels.deviation ? voxels.deviation + 9 * v : nullptr);
      fascicles[k].match(y, wet);
    }

    Likelihood likelihood(voxels.sigma[v], n - present[0] - present[1] - water,
                          voxels.explained[v]);
    std::array<Index, 2> chosen{};
    if (present[0] && present[1]) {
      pairs.search(wet, likelihood);
      chosen = pairs.chosen;
    } else if (present[0] || present[1]) {
      const int k = present[1];
      const Doubles& alone = fascicles[k].entries.alone;
      chosen[k] = fascicles[k].best_alone();
      likelihood.widen(alone[chosen[k]], model.coarseness[chosen[k]]);
      likelihood.add(mass[k].data(), alone.data(), model.stride, alone[chosen[k]]);
    }

    for (int k : {0, 1}) {
      if (!present[k]) continue;
      fascicles[k].unit_coordinates(unit.data(), chosen[k]);
      for (Index m = 0; m < n; ++m)
        atoms[k][m] = dot(&fascicles[k].basis[m * model.rank], unit.data(), model.rank);
    }
    const Mixture fit = mix({atoms[0].data(), atoms[1].data(), model.water}, y, n);
    voxels.residual[2 * v] = fit.rss;
    voxels.residual[2 * v + 1] = fit.sum;
    voxels.weight[3 * v + 2] = fit.weight[2];
    for (int k : {0, 1}) {
      if (!(fit.weight[k] > 0)) continue;
      voxels.entry[2 * v + k] = chosen[k];
      voxels.weight[3 * v + k] = fit.weight[k] * fascicles[k].entries.scale[chosen[k]];
      write_moments(voxels.moments + (2 * v + k) * model.parameters * 2, model, mass[k], chosen[k]);
    }
  }
}

}  // namespace
}  // namespace spinprint
