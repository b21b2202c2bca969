// One voxel after another: find the fascicles, then the posterior of every component.
#pragma once

#include "seeds.hpp"
#include "step.hpp"

namespace spinprint {
namespace {

class Mixer {
 public:
  Mixer(const MixtureModel& m, const MixtureVoxels& v)
      : model(m),
        voxels(v),
        n(m.measurements),
        repeats(std::accumulate(m.repeats.begin(), m.repeats.end(), 0.0)),
        design(m),
        step(design),
        seeds(m) {}

  void fit(Index v) {
    design.signal = voxels.signal + v * n, step.odf_freedom = 0;
    given_sigma = voxels.sigma[v], sigma_freedom = voxels.sigma_freedom[v];
    design.rotate = voxels.estimate_directions, design.most_rank = RELAXED_RANK;
    Components components = find_fascicles(v);
    design.most_rank = std::numeric_limits<Index>::max();
    design.evaluate(components);
    const double relaxed = design.rss;
    if (!components.empty()) settle(components, Shape::RELAXED), agree(components, relaxed);
    if (model.tissue == Tissue::DISPERSED) tie_overlapping(components);
    if (model.tissue == Tissue::ODF) find_odf(components);
    write(v, components);
  }

 private:
  static constexpr Index RELAXED_RANK = 8;
  static constexpr int MOST_STEPS = 12;
  static constexpr double FIRST_ODI = 0.15;
  // A fascicle is two angles, a weight and an ODI. Its prior holds the entry.
  static constexpr double FASCICLE_FREEDOM = 4;
  static constexpr double NEAREST_COSINE = 0.9063;  // 25°
  static constexpr double OVERLAP = 0.3;            // of a fascicle's peak density
  static constexpr double TIE_PRICE = 6;            // in χ²
  static constexpr double LAGGING = 15;             // in χ²
  static constexpr double LIGHTEST = 0.05;          // of the fascicles' weight

  const MixtureModel& model;
  const MixtureVoxels& voxels;
  Index n;
  double repeats, given_sigma = 0, sigma_freedom = 0, freedom = 0;
  Design design;
  Step step;
  Seeds seeds;
  NonNegative odf;
  Matrix atoms;

  // Two sd of the ratio between the residual's variance and the given one (Wilson and Hilferty).
  double slack() const {
    const double own = 2 / (9 * freedom), level = 2 / (9 * greater(sigma_freedom, 2.0));
    const double root = greater(1 - own + 2 * std::sqrt(own), 1 / (1 - level - 2 * std::sqrt(level)));
    return root * root * root - 1;
  }
  // The level gives way to the residual's where that has more degrees of freedom, as far as the
  // two agree.
  double noise() const {
    const double own = design.rss / freedom, given = square(given_sigma);
    if (!std::isnan(given) && freedom <= sigma_freedom) return given;
    if (!(own > given)) return own;
    return given + (own - given) * std::exp(-square((own / given - 1) / slack()) / 2);
  }
  // The residual that noise cannot explain, at two sd.
  double excess(double rss) const {
    if (std::isnan(given_sigma)) return 0;
    return greater(0.0, rss - square(given_sigma) * freedom * (1 + slack()));
  }
  double dictionary_squares() const { return repeats * square(model.dictionary_error); }
  double variance() const {
    return noise() +
           (excess(design.rss) + dictionary_squares()) / lesser(SYSTEMATIC_DIMENSIONS, double(n));
  }

  double widening() const {
    return variance() / (noise() + dictionary_squares() / lesser(SYSTEMATIC_DIMENSIONS, double(n)));
  }

  void count_freedom(const Components& components) {
    freedom = n;
    for (const Component& c : components) {
      freedom -= 1 + 0.5 * c.family->coordinates.axes;
      if (c.kind == Kind::WATSON) freedom -= 2 * design.rotate + c.dispersed;
      if (c.kind == Kind::ODF) freedom -= step.odf_freedom;
    }
    freedom = greater(freedom, 1.0);
  }

  void evaluate(Components& components) {
    design.evaluate(components);
    count_freedom(components);
    if (model.rician.values.empty()) return;
    design.sigma = std::sqrt(noise());
    if (!std::isnan(given_sigma)) return;
    // A floor that rests on the residual alone raises it in turn, and must not run away. With no
    // freedom left, the residual tells nothing of the noise.
    design.sigma = freedom > 1 ? lesser(design.sigma * std::sqrt(freedom / n), highest_sigma()) : 0;
  }

  // No mean of magnitudes lies below the floor, √(π/2) σ. The fit says which are the dimmest.
  double highest_sigma() const {
    double limit = INFINITE, dimmest = 0;
    for (int round = 0; round < 3; ++round) {
      double count = 0, fitted = 0, measured = 0;
      for (Index m = 0; m < n; ++m) {
        const double share = design.fitted[m] <= limit ? model.repeats[m] : 0;
        count += share, fitted += share * design.fitted[m], measured += share * design.signal[m];
      }
      if (!(count > 0)) break;
      limit = fitted / count + 1e-9, dimmest = measured / count;
    }
    return greater(dimmest, 0.0) / std::sqrt(M_PI / 2);
  }

  Components with_pools(Components components) const {
    const Index pools = Index(model.families.size()) - 1, first = voxels.components - pools;
    for (Index k = 0; k < pools; ++k)
      components.emplace_back(model.families[1 + k], Kind::ISOTROPIC, first + k, 0.1);
    return components;
  }

  Component bundle(Index slot, const Seed& seed) const {
    Component c(model.families[0], Kind::WATSON, slot, seed.share);
    c.direction = seed.direction, c.dispersed = model.tissue == Tissue::DISPERSED;
    c.odi.mean = c.dispersed ? FIRST_ODI : 0;
    return c;
  }

  Components bundles(const std::vector<Seed>& starts) const {
    Components components;
    for (const Seed& seed : starts) components.push_back(bundle(Index(components.size()), seed));
    return components;
  }

  // Fits weights and orientations while shapes are free of the grid. Returns the residual.
  double relax(Components& components) {
    count_freedom(components);
    design.sigma = model.rician.values.empty() || std::isnan(given_sigma) ? 0 : given_sigma;
    double before = INFINITE;
    for (int k = 0;; ++k) {
      k ? evaluate(components) : design.evaluate(components);
      const double enough = noise() + 0.03 * (excess(design.rss) + dictionary_squares());
      if (k == MOST_STEPS || components.empty() || (k > 1 && std::abs(before - design.rss) < enough))
        return design.rss;
      before = design.rss;
      step.begin(components, greater(noise(), (design.rss + dictionary_squares()) / repeats));
      step.solve(components, Shape::RELAXED);
      step.apply(components);
    }
  }

  Components find_fascicles(Index v) {
    Components components;
    if (model.tissue == Tissue::PARALLEL || model.tissue == Tissue::DISPERSED) {
      if (voxels.estimate_directions) return choose_count();
      for (Index k = 0; k < model.fascicles; ++k) {
        const double* d = voxels.direction + (v * MAX_FASCICLES + k) * 3;
        if (dot(d, d, 3) > 0) components.push_back(bundle(k, {{d[0], d[1], d[2]}, 0.5}));
      }
    } else if (model.tissue == Tissue::ODF) {
      components.emplace_back(model.families[0], Kind::ODF, 0, 1);
      components[0].odf.resize(model.harmonics);
      // Orders that are lost in the noise are left out.
      const double least = std::isnan(given_sigma) ? 0 : 0.05 * given_sigma;
      for (Index& l = design.odf_orders = 1; l < model.families[0].orders; ++l)
        if (l > 1 && model.remainder[l] < least) break;
    } else {
      components.emplace_back(model.families[0], Kind::ISOTROPIC, 0, 1);
    }
    components = with_pools(components);
    relax(components);
    return components;
  }

  static bool distinct(const Components& components, Index count) {
    double total = 0;
    for (Index a = 0; a < count; ++a) total += components[a].weight;
    for (Index a = 0; a < count; ++a) {
      if (components[a].weight < LIGHTEST * total) return false;
      for (Index b = 0; b < a; ++b)
        if (std::abs(cosine(components[a].direction, components[b].direction.data())) > NEAREST_COSINE)
          return false;
    }
    return true;
  }

  static void without_lightest(Components& components, Index count) {
    components.erase(std::min_element(
        components.begin(), components.begin() + count,
        [](const Component& a, const Component& b) { return a.weight < b.weight; }));
    for (Index k = 0; k + 1 < count; ++k) components[k].slot = k;
  }

  // By the Bayesian information criterion. Under misfit, a fascicle must also explain half as much
  // as is then left unexplained.
  Components choose_count() {
    seeds.deconvolve(design.signal);
    Components best;
    double least = INFINITE;
    for (Index count = model.families.size() > 1 ? 0 : 1, kept = count; count <= model.fascicles; ++count) {
      Components trial = with_pools(bundles(seeds.clusters(count)));
      const double rss = relax(trial);
      const double price = FASCICLE_FREEDOM * std::log(double(n)) * noise() +
                           (excess(rss) + dictionary_squares()) / 2;
      if (least - rss > (count - kept) * price && distinct(trial, count)) {
        best = trial, least = rss, kept = count;
      } else if (count > 1 && least - rss > 2 * price) {
        // A fascicle too many has found what the last start missed.
        without_lightest(trial, count);
        const double fewer = relax(trial);
        if (least - fewer > greater<Index>(count - 1 - kept, 1) * price && distinct(trial, count - 1))
          best = trial, least = fewer, kept = count - 1;
      } else if (count == 2 && least - rss < price && excess(rss) == 0) {
        break;
      }
    }
    count_freedom(best);
    return best;
  }

  // Steps until the parameters rest. If they do so far from the best fit on the way, that is kept.
  void settle(Components& components, Shape first) {
    double least = INFINITE;
    Components best;
    for (int k = 0, moved = 1; k < MOST_STEPS && std::exchange(moved, 0); ++k) {
      const double used = variance();
      step.begin(components, used, widening());
      step.solve(components, k ? Shape::TANGENT : first);
      step.note_odi_variances(components);
      bool tied = false;
      for (Component& c : components) {
        if (c.tied && std::exchange(tied, true)) continue;
        const Marginal before = c.marginal;
        step.marginalise(components, c);
        moved |= !k || before.grid != c.marginal.grid;
        for (Index p = 0; p < c.family->coordinates.axes && !moved; ++p)
          moved = std::abs(before.mean[p] - c.marginal.mean[p]) > 0.2 * c.marginal.spread[p];
      }
      step.solve(components, Shape::FIXED);
      step.apply(components);
      evaluate(components);
      moved |= std::abs(variance() / used - 1) > 0.2;
      if (design.rss < least) least = design.rss, best = components;
    }
    if (design.rss > least + LAGGING * variance()) evaluate(components = best);
  }

  // On a curved ridge, or between two modes, the components' means do not fit together. Their
  // values then move to the nearest that do, and their sds grow by the distance.
  void agree(Components& components, double relaxed) {
    const double goal = relaxed + 2 * LAGGING * noise() + dictionary_squares();
    for (int k = 0; k < 4 && design.rss > goal; ++k) {
      const double before = design.rss;
      Components trial = components;
      step.begin(trial, noise() + dictionary_squares() / SYSTEMATIC_DIMENSIONS);
      step.solve(trial, Shape::NEAR);
      step.apply(trial), step.apply_parameters(trial);
      design.evaluate(trial);
      if (!(design.rss < before - LAGGING / 3 * variance())) return design.evaluate(components);
      components = trial;
    }
  }

  // A bundle that fans in a plane is fitted as fascicles that overlap, whose parameters the signal
  // hardly tells apart. If one set of values fits them all, it is reported. Their posteriors stay
  // those of separate fascicles, so the sds still allow for a difference.
  void tie_overlapping(Components& components) {
    Components trial = components;
    bool any = false;
    for (Component& a : trial)
      for (Component& b : trial) {
        if (&a == &b || !a.dispersed || !b.dispersed) continue;
        // Halfway between two equal Watson distributions, their density is 2 exp(−κ sin²(θ/2)).
        const double c = std::abs(cosine(a.direction, b.direction.data()));
        const double kappa = 1 / (std::tan(M_PI / 4 * (a.odi.mean + b.odi.mean)) + 1e-9);
        if (2 * std::exp(-kappa * (1 - c) / 2) > OVERLAP) any = a.tied = b.tied = true;
      }
    if (!any) return;
    const double limit = design.rss + TIE_PRICE * variance(), sigma = design.sigma;
    settle(trial, Shape::TANGENT);
    design.sigma = sigma;
    design.evaluate(trial);
    if (design.rss > limit) return design.evaluate(components);
    for (size_t k = 0; k < trial.size(); ++k) {
      if (!trial[k].tied) continue;
      const Component& apart = components[k];
      trial[k].marginal.mean = apart.marginal.mean, trial[k].marginal.spread = apart.marginal.spread;
      trial[k].odi.variance = apart.odi.variance + square(apart.odi.mean - trial[k].odi.mean);
    }
    components = trial;
  }

  // Free harmonics can make up for an entry that is too isotropic, which no ODF can. Then the
  // parameters settle again, with the harmonics held near the last ODF.
  void find_odf(Components& components) {
    const Index orders = design.odf_orders;
    const double enough = design.rss + (step.odf_freedom + LAGGING) * variance();
    constrain_odf(components);
    for (int round = 0; round < 3 && design.rss > enough; ++round) {
      const double before = design.rss, sigma = design.sigma, kept_freedom = freedom;
      Components trial = components;
      trial[0].anchor = trial[0].odf, design.odf_orders = orders;
      evaluate(trial);
      settle(trial, Shape::TANGENT);
      constrain_odf(trial);
      if (!(design.rss < before)) {
        design.sigma = sigma, freedom = kept_freedom;
        return design.evaluate(components);
      }
      // The anchor is no measurement, so it narrows nothing.
      for (size_t k = 0; k < trial.size(); ++k)
        for (Index p = 0; p < trial[k].family->parameters; ++p) {
          double& spread = trial[k].marginal.spread[p];
          spread = greater(spread, components[k].marginal.spread[p]);
        }
      components = trial;
    }
  }

  // Replaces the harmonics, which were free, by non-negative weights on the sphere's vertices.
  void constrain_odf(Components& components) {
    Component& tissue = components[0];
    const Index vertices = Index(model.sphere.size()) / 3, used = Design::harmonics(design.odf_orders);
    design.multiply();
    double determined = 0;
    // Each order is held to the power that it had while free, less that of noise, which makes lobes.
    for (Index l = 1; l < design.odf_orders; ++l) {
      const Index first = Design::harmonics(l), count = 4 * l + 1;
      const double power = dot(&tissue.odf[first], &tissue.odf[first], count);
      double by_noise = 0;
      for (Index j = first; j < first + count; ++j) by_noise += noise() / (design.normal[j][j] + 1e-30);
      const double precision = noise() * count / (greater(power - by_noise, 0.2 * power) + 1e-3);
      for (Index j = first; j < first + count; ++j) {
        determined += 1 - precision / (design.normal[j][j] += precision);
        design.normal[j][design.target] -= precision * tissue.odf[j];
      }
    }
    design.normal.mirror(0);
    atoms.zeros(design.target, vertices + Index(components.size()) - 1);
    for (Index j = 0; j < used; ++j)
      for (Index v = 0; v < vertices; ++v)
        atoms[j][v] = model.at_vertices[v * model.harmonics + j] - tissue.odf[j];
    for (Index r = 0; r < design.rank(tissue); ++r)
      std::fill_n(atoms[tissue.column + r], vertices, tissue.x[r]);
    for (size_t k = 1; k < components.size(); ++k)
      for (Index r = 0; r < design.rank(components[k]); ++r)
        atoms[components[k].column + r][vertices + k - 1] = components[k].shape[r];
    odf.solve(design.normal, design.normal[design.target], atoms);

    double total = 0;
    std::fill(tissue.odf.begin(), tissue.odf.end(), 0.0);
    for (size_t k = 1; k < components.size(); ++k) components[k].weight = 0;
    for (size_t a = 0; a < odf.active.size(); ++a) {
      const Index v = odf.active[a];
      if (v >= vertices) components[1 + v - vertices].weight = odf.weight[a];
      if (v >= vertices) continue;
      total += odf.weight[a];
      for (Index j = 0; j < model.harmonics; ++j)
        tissue.odf[j] += odf.weight[a] * model.at_vertices[v * model.harmonics + j];
    }
    for (double& each : tissue.odf) each /= total > 0 ? total : 1;
    tissue.weight *= total;
    for (Component& c : components)
      for (size_t r = 0; r < c.x.size(); ++r) c.x[r] = c.weight * c.shape[r];
    design.odf_orders = model.families[0].orders;
    design.evaluate(components);
    step.odf_freedom = lesser(determined, double(odf.active.size()));
    count_freedom(components);
  }

  void write(Index v, const Components& components) const {
    std::copy(design.fitted.begin(), design.fitted.end(), voxels.fitted + v * n);
    double* residual = voxels.residual + 3 * v;
    residual[0] = design.rss, residual[1] = freedom;
    residual[2] = design.sigma > 0 ? design.sigma : std::sqrt(noise());
    for (const Component& c : components) {
      if (!(c.weight > 0)) continue;
      const Index place = v * voxels.components + c.slot;
      voxels.grid[place] = c.marginal.grid, voxels.weight[place] = c.weight;
      for (Index p = 0; p < c.family->parameters; ++p) {
        double* out = voxels.moments + (place * voxels.parameters + p) * 3;
        out[0] = c.marginal.value[p], out[1] = c.marginal.mean[p], out[2] = c.marginal.spread[p];
      }
      std::copy(c.odf.begin(), c.odf.end(), voxels.odf + v * model.harmonics);
      if (c.kind != Kind::WATSON) continue;
      const Index fascicle = v * MAX_FASCICLES + c.slot;
      std::copy(c.direction.begin(), c.direction.end(), voxels.direction + 3 * fascicle);
      voxels.odi[2 * fascicle] = c.odi.mean, voxels.odi[2 * fascicle + 1] = std::sqrt(c.odi.variance);
    }
  }
};

void fit_mixtures(const MixtureModel& model, const MixtureVoxels& voxels) {
  Mixer mixer(model, voxels);
  for (Index v = 0; v < voxels.count; ++v) mixer.fit(v);
}

}  // namespace
}  // namespace spinprint
