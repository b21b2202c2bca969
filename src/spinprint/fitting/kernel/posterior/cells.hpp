// The posterior of the parameters and weights, summed over the cells of the prior.
//
// A first pass scores every cell with the tangent at its centre. The cells that matter are then
// integrated as boxes, each linear about its own posterior mean.
#pragma once

#include "box.hpp"

namespace spinprint {
namespace {

// The posterior's moments. Its rows are every compartment's quantities, the unknowns from the
// alignment on, and the coordinates.
struct Moments {
  double log_evidence;
  Index size, first_unknown, first_coordinate;
  std::vector<Index> first_quantity;  // compartment
  Doubles mean, covariance;
  std::vector<Doubles> grid_mass;  // compartment × grid
  Doubles best_point;              // the mean of the heaviest cell
  Integers best_grid;
  Doubles evidence;  // as Batch describes it

  double at(Index i, Index j) const { return covariance[i * size + j]; }
};

class Cells {
 public:
  Cells(const Problem& p, const Layout& l)
      : problem(p), layout(l), n(l.unknowns), tangent(p, l), box(l.unknowns) {
    for (const Compartment& c : p.compartments) {
      first_quantity.push_back(std::exchange(quantities, quantities + c.quantities()));
      first_class.push_back(classes);
      classes += c.classes * (&c == &p.compartments[0] ? p.bins() : 1);
    }
    cell.resize(l.compartments * WIDE), bin_mass.zeros(p.bins());
    for (Index k = 0; k < p.compartments[0].cells(); ++k) {
      const double* factor = p.water_factor.data() + k * p.bins();
      largest_factor.push_back(std::log(*std::max_element(factor, factor + p.bins())));
    }
  }

  // Moves the tissue's parameters to the cell that scores best.
  void pick(Tissue& t, const Reduced& reduced, double variance) {
    screen(t, reduced, variance);
    const Index best = std::max_element(score.begin(), score.end()) - score.begin();
    choose(0, best);
    for (Index c = 0; c < layout.compartments; ++c)
      t.grid[c] = problem.compartments[c].cell_grid[cell[c * WIDE]];
    std::copy_n(&start[best * n], layout.axis.back(), t.unknowns.begin());
  }

  void integrate(Moments& out, const Tissue& t, const Reduced& reduced, double variance,
                 bool evidence) {
    screen(t, reduced, variance);
    out.first_quantity = first_quantity, out.first_unknown = quantities - layout.axis.back();
    out.first_coordinate = out.first_unknown + n, out.size = out.first_coordinate + reduced.rows;
    out.grid_mass.resize(layout.compartments), out.evidence.assign(evidence ? classes : 0, 0.0);
    for (Index c = 0; c < layout.compartments; ++c)
      out.grid_mass[c].assign(problem.compartments[c].coordinates.grids.size(), 0.0);
    first.zeros(out.size), second.zeros(out.size * out.size);
    values.zeros(out.size), slopes.zeros(out.size * n), origin.assign(out.size, 0.0);
    mass = 0, reference = heaviest = -INFINITE;
    // The best cells come first, a band of scores at a time, until the rest cannot matter.
    for (Index done = 0; done < Index(score.size());) {
      const double top = *std::max_element(score.begin(), score.end());
      if (done && !(top > reference + std::log(mass) - NEGLIGIBLE)) break;
      const double bottom = done ? reference + std::log(mass) - NEGLIGIBLE : top - 2;
      waiting.clear();
      for (size_t k = 0; k < score.size(); ++k)
        if (!(score[k] < greater(bottom, top - greater(4.0, 0.25 * (top - bottom)))))
          waiting.push_back(k);
      for (Index k : waiting) score[k] = -INFINITE;
      for (size_t k = 0; k < waiting.size(); k += WIDE) {
        const Index count = lesser<Index>(WIDE, waiting.size() - k);
        refine(t, reduced, variance, &waiting[k], count), add(out, reduced, count);
      }
      done += waiting.size();
    }
    finish(out);
    out.log_evidence = reference + std::log(mass) - reduced.rest / 2;
  }

 private:
  static constexpr double NEGLIGIBLE = 6.5;  // the logarithm of the whole mass over a cell's
  static constexpr double HEAVIEST = 1e3;    // a weight's upper bound, for a signal of size 1
  static constexpr int MOST_TANGENTS = 6;

  const Problem& problem;
  const Layout& layout;
  Index n, quantities = 0, classes = 0;
  std::vector<Index> first_quantity, first_class, allowed, waiting;
  std::vector<Index> cell;  // compartment × lane
  Doubles largest_factor, score, start, origin, scratch;
  Tangent<Lanes> tangent;
  Box box;
  Matrix found;
  Buffer<Lanes> first, second, values, slopes, bin_mass;
  Lanes log_mass, tangent_error;
  bool present = true;
  double mass = 0, reference = 0, heaviest = 0;

  // Puts the cells of every compartment that make up one joint cell into a lane.
  void choose(Index lane, Index joint) {
    const Index count = Index(allowed.size());
    cell[lane] = allowed[joint < count ? joint : joint % count];
    joint = joint < count ? 0 : joint / count;
    for (Index c = 1; c < layout.compartments; ++c) {
      const Index own = problem.compartments[c].cells();
      cell[c * WIDE + lane] = joint ? joint % own : 0, joint = joint ? joint / own : 0;
    }
  }

  // Sets the bounds, the first sites, the prior and the centres' tangents of the chosen cells.
  void open(const Tissue& t, const Reduced& reduced) {
    Lanes volume = splat(1.0);
    log_mass = tangent_error = Lanes{};
    for (Index c = 0; c < layout.compartments; ++c) {
      const Compartment& own = problem.compartments[c];
      const Index axes = own.axes(), size = (1 + axes) * own.coordinates.stride,
                  *at = &cell[c * WIDE];
      const Index weight = layout.first_weight + c;
      const bool absent = c == 0 && !present;
      for (Index lane = 0; lane < WIDE; ++lane) {
        tangent.set(reduced, c, lane, &own.cell_tangents[at[lane] * size]);
        if (absent) continue;
        log_mass[lane] += own.cell_log_mass[at[lane]];
        tangent_error[lane] += own.cell_error[at[lane]] * greater(t.unknowns[weight], 0.1);
      }
      for (Index a = 0; a < axes; ++a) {
        Lanes low, high;
        for (Index lane = 0; lane < WIDE; ++lane)
          low[lane] = own.cell_low[at[lane] * axes + a],
          high[lane] = own.cell_high[at[lane] * axes + a];
        // A parameter that the grid fixes changes nothing, so any interval will do.
        high = high > low ? high : low + 1.0;
        box.start_flat(layout.axis[c] + a, low, high), volume *= high - low;
        tangent.point[layout.axis[c] + a] = (low + high) * 0.5;
      }
      tangent.point[weight] = splat(greater(t.unknowns[weight], 0.05));
      if (absent)
        box.start_flat(weight, Lanes{}, splat(1.0));
      else
        box.start(weight, Lanes{}, splat(HEAVIEST), tangent.point[weight], splat(1.0));
    }
    if (layout.alignment >= 0) {
      box.start_flat(layout.alignment, Lanes{}, splat(1.0));
      tangent.point[layout.alignment] = splat(t.unknowns[layout.alignment]);
    }
    log_mass -= logarithm(volume);
  }

  Lanes m0() const {
    Lanes sum = splat(1e-6);
    for (Index c = !present; c < layout.compartments; ++c)
      sum += greater(box.mean[layout.first_weight + c], Lanes{}) / problem.compartments[c].scale;
    return sum;
  }

  // The shares are uniform, and m0 is uniform in its logarithm.
  Lanes log_weight_density() const {
    double constant = 1;
    for (Index c = !present, k = 0; c < layout.compartments; ++c, ++k)
      constant *= greater<Index>(k, 1) / problem.compartments[c].scale;
    return std::log(constant) - double(layout.compartments - !present) * logarithm(m0());
  }

  double to_noise(double variance) const {
    return std::sqrt(std::accumulate(problem.repeats.begin(), problem.repeats.end(), 0.0) /
                     variance);
  }

  // Scores every cell with about the most that its logarithmic mass can be.
  void screen(const Tissue& t, const Reduced& reduced, double variance) {
    const Compartment& tissue = problem.compartments[0];
    present = t.present, allowed.clear();
    for (Index k = 0; k < (present ? tissue.cells() : 1); ++k)
      if (!t.separate || tissue.cell_grid[k] == t.grid[0]) allowed.push_back(k);
    Index count = Index(allowed.size());
    for (Index c = 1; c < layout.compartments; ++c) count *= problem.compartments[c].cells();
    score.resize(count), start.resize(count * n);
    const double scale = to_noise(variance);
    for (Index k = 0; k < count; k += WIDE) {
      for (Index lane = 0; lane < WIDE; ++lane) choose(lane, lesser(k + lane, count - 1));
      open(t, reduced), tangent.linearise(reduced), box.solve(tangent);
      Lanes left = tangent.chi_square, outside{};
      for (Index i = 0; i < n; ++i) {
        left -= tangent.gradient[i] * (box.mean[i] - tangent.point[i]);
        const Lanes inside = lesser(greater(box.mean[i], box.low[i]), box.high[i]);
        if (i >= layout.axis.back())
          outside = greater(outside, square(inside - box.mean[i]) / box.covariance[i * n + i]);
        for (Index lane = 0; lane < WIDE && k + lane < count; ++lane)
          start[(k + lane) * n + i] = inside[lane];
      }
      // The signal may lie nearer to the cell than to its tangent, by the tangent's error.
      const Lanes distance = root(greater(left, Lanes{}) + outside),
                  slack = lesser(distance, scale * tangent_error);
      const Lanes scores = log_mass + log_weight_density() + box.log_integral - 0.5 * outside +
                           slack * (distance - 0.5 * slack);
      for (Index lane = 0; lane < WIDE && k + lane < count; ++lane)
        score[k + lane] = std::isnan(scores[lane])
                              ? -1e300
                              : scores[lane] + (present ? largest_factor[cell[lane]] : 0);
    }
  }

  // Moves the tangents to `box.mean`. Where the move is short, their slopes stay as they are.
  void move_tangents(const Reduced& reduced, double scale) {
    Lanes furthest{};
    for (Index i = 0; i < layout.axis.back(); ++i)
      furthest =
          greater(furthest, square((box.mean[i] - tangent.point[i]) / (box.high[i] - box.low[i])));
    const Lanes error = 4.0 * furthest * tangent_error * scale;
    for (Index c = 0; c < layout.compartments; ++c)
      for (Index i = layout.axis[c], a = 1; i < layout.axis[c + 1]; ++i, ++a)
        for (Index j = reduced.first[c]; j < reduced.first[c + 1]; ++j)
          tangent.coordinates[j * tangent.SLOTS] +=
              (box.mean[i] - tangent.point[i]) * tangent.coordinates[j * tangent.SLOTS + a];
    for (Index i = 0; i < n; ++i) tangent.point[i] = box.mean[i];
    for (Index lane = 0; lane < WIDE; ++lane)
      for (Index c = !present; c < layout.compartments && error[lane] > 0.15; ++c) {
        const Compartment& own = problem.compartments[c];
        if (!own.axes()) continue;
        double point[MAX_AXES];
        for (Index a = 0; a < own.axes(); ++a) point[a] = tangent.point[layout.axis[c] + a][lane];
        found.resize(1 + own.axes(), own.coordinates.stride);
        interpolate(found[0], own.coordinates, own.cell_grid[cell[c * WIDE + lane]], point);
        tangent.set(reduced, c, lane, found[0]);
      }
  }

  void refine(const Tissue& t, const Reduced& reduced, double variance, const Index* joint,
              Index count) {
    for (Index lane = 0; lane < WIDE; ++lane) choose(lane, joint[lesser(lane, count - 1)]);
    open(t, reduced);
    for (Index i = 0; i < n; ++i)
      for (Index lane = 0; lane < WIDE; ++lane)
        box.mean[i][lane] = start[joint[lesser(lane, count - 1)] * n + i];
    const double scale = to_noise(variance),
                 needed = mass > 0 ? reference + std::log(mass) - NEGLIGIBLE : -INFINITE;
    Lanes before = splat(-INFINITE);
    for (int k = 0; k < MOST_TANGENTS; ++k) {
      for (Index i = 0; i < n; ++i)
        box.mean[i] = lesser(greater(box.mean[i], box.low[i]), box.high[i]);
      move_tangents(reduced, scale), tangent.linearise(reduced), box.solve(tangent), box.sweep();
      const Lanes now = log_mass + box.log_integral, change = greater(now - before, before - now);
      const double level = greater(needed + NEGLIGIBLE, -least<double>(-now));
      // It goes on while a cell's change is a visible share of the whole mass.
      const Lanes visible = lesser(change, splat(1.0)) *
                            exponential(lesser(now + lesser(change, splat(3.0)) - level, Lanes{}));
      if (-least<double>(-visible) < 0.02) break;
      before = now;
    }
    log_mass += box.log_integral + log_weight_density();
    if (present && problem.has_water) weigh_water();
  }

  // Replaces the flat prior of free water's weight by the one on bins.
  void weigh_water() {
    const Index i = n - 1, bins = problem.bins();
    const Box::Cavity c = box.cavity(i);
    const Lanes unit = m0() * problem.compartments.back().scale;
    const Lanes mode = greater(c.shift / c.precision, Lanes{}),
                peak = mode * (c.shift - 0.5 * c.precision * mode);
    Lanes flat{}, sum = splat(1e-300), first_moment{}, second_moment{};
    for (Index b = 0; b < bins; ++b) {
      const Lanes low = problem.water_edges[b] * unit;
      const Lanes high = b + 1 < bins ? problem.water_edges[b + 1] * unit : splat(HEAVIEST);
      const Lanes nearest = lesser(greater(mode, low), high);
      bin_mass[b] = Lanes{};
      if (least<double>(peak - nearest * (c.shift - 0.5 * c.precision * nearest)) > 12) continue;
      const Slice s(c.precision, c.shift, low, high);
      flat += bin_mass[b] = s.mass * exponential(s.peak - peak);
      for (Index lane = 0; lane < WIDE; ++lane)
        bin_mass[b][lane] *= problem.water_factor[cell[lane] * bins + b];
      sum += bin_mass[b], first_moment += bin_mass[b] * (s.mean - mode);
      second_moment += bin_mass[b] * (s.variance + square(s.mean - mode));
    }
    for (Index b = 0; b < bins; ++b) bin_mass[b] /= sum;
    first_moment /= sum, log_mass += logarithm(sum / (flat + 1e-300));
    box.match(i, mode + first_moment, second_moment / sum - square(first_moment));
  }

  // The rows of the moments in each lane's cell, and their slopes.
  void find_rows(const Moments& out, const Reduced& reduced) {
    for (Index c = 0; c < layout.compartments; ++c) {
      const Compartment& own = problem.compartments[c];
      const Index axes = own.axes(), at = layout.axis[c];
      scratch.resize(own.quantities() * (1 + axes));
      for (Index lane = 0; lane < WIDE && own.quantities(); ++lane) {
        double point[MAX_AXES];
        for (Index a = 0; a < axes; ++a)
          point[a] = std::clamp<double>(box.mean[at + a][lane], box.low[at + a][lane],
                                        box.high[at + a][lane]);
        quantities_at(scratch.data(), own, own.cell_grid[cell[c * WIDE + lane]], point);
        for (Index q = 0, row = first_quantity[c]; q < own.quantities(); ++q, ++row) {
          const double* from = &scratch[q * (1 + axes)];
          values[row][lane] = std::isfinite(from[0]) ? from[0] : 0;
          for (Index a = 0; a < axes; ++a) slopes[row * n + at + a][lane] = from[1 + a];
        }
      }
    }
    for (Index i = layout.axis.back(), row = out.first_unknown + i; i < n; ++i, ++row)
      values[row] = box.mean[i], slopes[row * n + i] = splat(1.0);
    for (Index j = 0; j < reduced.rows; ++j) values[out.first_coordinate + j] = tangent.x[j];
    for (Index i = 0; i < n; ++i) {
      const Lanes step = box.mean[i] - tangent.point[i];
      for (Index j = reduced.first[tangent.owner[i]]; j < reduced.first[tangent.owner[i] + 1];
           ++j) {
        const Index row = out.first_coordinate + j;
        values[row] += step * (slopes[row * n + i] = tangent.slopes[i * layout.rows + j]);
      }
    }
    for (size_t e = 0; e < reduced.extra.size(); ++e) {
      const Index row = out.first_coordinate + reduced.first.back() + e;
      values[row] = box.mean[reduced.extra[e]], slopes[row * n + reduced.extra[e]] = splat(1.0);
    }
  }

  void add(Moments& out, const Reduced& reduced, Index count) {
    for (Index lane = 0; lane < WIDE; ++lane) {
      if (lane >= count || !std::isfinite(log_mass[lane])) log_mass[lane] = -1e300;
      if (!(log_mass[lane] > heaviest)) continue;
      heaviest = log_mass[lane], out.best_point.resize(n),
      out.best_grid.resize(layout.compartments);
      for (Index i = 0; i < n; ++i) out.best_point[i] = box.mean[i][lane];
      for (Index c = 0; c < layout.compartments; ++c)
        out.best_grid[c] = problem.compartments[c].cell_grid[cell[c * WIDE + lane]];
    }
    if (-least<double>(-log_mass) < heaviest - 2 * NEGLIGIBLE) return;
    const bool is_first = mass == 0;
    if (heaviest > reference + 30)
      rescale(out, std::exp(reference - heaviest)), reference = heaviest;
    const Lanes weight =
        log_mass - reference > -600.0 ? exponential(log_mass - reference) : Lanes{};
    find_rows(out, reduced);
    mass += folded(weight);
    for (Index i = 0; i < out.size; ++i) {
      if (is_first) origin[i] = std::isfinite(values[i][0]) ? values[i][0] : 0;
      values[i] -= origin[i];
    }
    add_products(weight, out.size);
    for (Index c = 0; c < layout.compartments; ++c)
      for (Index lane = 0; lane < count; ++lane) {
        const Compartment& own = problem.compartments[c];
        const Index at = cell[c * WIDE + lane], bins = c ? 1 : problem.bins();
        out.grid_mass[c][own.cell_grid[at]] += weight[lane];
        for (Index b = 0; b < bins && !out.evidence.empty() && (c || present) && weight[lane] > 0;
             ++b)
          out.evidence[first_class[c] + own.cell_class[at] * bins + b] +=
              weight[lane] * (bins > 1 ? bin_mass[b][lane] : 1);
      }
  }

  // With the number of unknowns known to the compiler, a row's covariances stay in registers.
  template <int N = 1>
  void add_products(Lanes weight, Index size) {
    if constexpr (N <= 10)
      if (n > N) return add_products<N + 1>(weight, size);
    const Index count = N <= 10 ? N : n;
    const Lanes *covariance = &box.covariance[0], *slope = &slopes[0], *value = &values[0];
    Lanes spread[N <= 10 ? N : 128];
    for (Index i = 0; i < size; ++i) {
      const Lanes weighted = weight * value[i];
      first[i] += weight > 0.0 ? weighted : Lanes{};
      for (Index k = 0; k < count; ++k)
        spread[k] =
            weight * Tangent<Lanes>::product(covariance + k * count, slope + i * count, count);
      Lanes* sums = &second[i * size];
      for (Index j = 0; j <= i; ++j) {
        const Lanes term =
            weighted * value[j] + Tangent<Lanes>::product(spread, slope + j * count, count);
        sums[j] += weight > 0.0 ? term : Lanes{};
      }
    }
  }

  void rescale(Moments& out, double factor) {
    mass *= factor;
    for (Index i = 0; i < out.size; ++i) first[i] *= factor;
    for (Index i = 0; i < out.size * out.size; ++i) second[i] *= factor;
    for (Doubles& masses : out.grid_mass)
      for (double& each : masses) each *= factor;
    for (double& each : out.evidence) each *= factor;
  }

  void finish(Moments& out) {
    const Index size = out.size;
    out.mean.resize(size), out.covariance.resize(size * size);
    for (Index i = 0; i < size; ++i) {
      out.mean[i] = folded(first[i]) / mass;
      for (Index j = 0; j <= i; ++j)
        out.covariance[j * size + i] = out.covariance[i * size + j] =
            folded(second[i * size + j]) / mass - out.mean[i] * out.mean[j];
    }
    for (Index i = 0; i < size; ++i) out.mean[i] += origin[i];
    for (Doubles& masses : out.grid_mass)
      for (double& each : masses) each /= mass;
    for (double& each : out.evidence) each /= mass;
    // A quantity that only some grids have gets its moments over those.
    for (Index c = 0; c < layout.compartments; ++c) {
      const Compartment& own = problem.compartments[c];
      if (out.grid_mass[c].size() == 1) continue;
      Doubles share(own.quantities(), 0.0);
      scratch.resize(own.quantities() * (1 + own.axes()));
      for (size_t g = 0; g < out.grid_mass[c].size(); ++g) {
        if (!(out.grid_mass[c][g] > 0)) continue;
        double corner[MAX_AXES];
        for (Index a = 0; a < own.axes(); ++a) corner[a] = own.coordinates.grids[g].knots[a][0];
        quantities_at(scratch.data(), own, g, corner);
        for (Index q = 0; q < own.quantities(); ++q)
          if (std::isfinite(scratch[q * (1 + own.axes())])) share[q] += out.grid_mass[c][g];
      }
      for (Index q = 0, i = first_quantity[c]; q < own.quantities(); ++q, ++i) {
        const double squares = (out.at(i, i) + square(out.mean[i])) / share[q];
        if (share[q] > 1 - 1e-9) continue;
        out.mean[i] /= share[q];
        for (Index j = 0; j < size; ++j)
          out.covariance[i * size + j] = out.covariance[j * size + i] = 0;
        out.covariance[i * size + i] = squares - square(out.mean[i]);
      }
    }
  }
};

}  // namespace
}  // namespace spinprint
