// One Gauss–Newton step of a mixture, as the posterior of its linear model.
#pragma once

#include "design.hpp"

namespace spinprint {
namespace {

// What stands for a component's shape.
enum class Shape {
  RELAXED,  // any coordinates near the family's mean
  TANGENT,  // its parameters, to first order
  NEAR,     // the same, held near their values
  FIXED,
};

class Step {
 public:
  double odf_freedom = 0;  // how many harmonics the signal determined in the last step

  Step(Design& d) : design(d) {}

  // Takes the design's normal equations, for noise of this variance. Where misfit has widened that,
  // an ODF's prior widens alike. It would otherwise flatten the ODF, which adds to the misfit.
  void begin(const Components& components, double variance, double widening = 1) {
    design.multiply();
    Matrix& m = design.normal;
    for (double& each : m.data) each *= 1 / variance;
    for (const Component& c : components) {
      const Index first = c.orientation_column;
      for (Index k = 0; k < 2 && c.kind == Kind::WATSON && design.rotate; ++k)
        m[first + k][first + k] += 1 / square(TURN_SD);
      if (c.kind == Kind::ODF) add_odf_prior(c, widening);
    }
    eliminate(m, design.orientations);
    m.mirror(design.orientations);
  }

  void solve(Components& components, Shape shape) {
    list_unknowns(components, shape);
    const Index count = Index(unknowns.size());
    const Matrix& m = design.normal;
    images.resize(count, m.stride), reduced.resize(count, count + 1);
    for (Index i = 0; i < count; ++i) {
      const Span& s = spans[i];
      combine(images[i], m.stride, &entries[s.first], 1, Rows<double>{m[s.column], s.size, m.stride});
      for (Index j = 0; j <= i; ++j)
        reduced[i][j] = reduced[j][i] =
            dot(images[i] + spans[j].column, &entries[spans[j].first], spans[j].size);
      reduced[i][count] = images[i][design.target];
    }
    solve_bounded(unknowns, reduced, covariance);
  }

  // The posterior of a component's parameters, with all other unknowns integrated out. Those that
  // are tied to it count as one with it, in the ratio of their weights.
  void marginalise(Components& components, Component& c) {
    others.clear(), members.clear(), rivals.clear();
    for (Index i = 0; i < components[0].unknown; ++i) others.push_back(i);
    for (size_t k = 0; k < components.size(); ++k) {
      const Component& each = components[k];
      if (&each == &c || (c.tied && each.tied)) {
        members.emplace_back(each.column, c.tied ? each.weight + 1e-9 : 1);
        continue;
      }
      if (c.kind == Kind::ISOTROPIC || each.kind == Kind::ISOTROPIC) rivals.push_back(others.size());
      const Index end = k + 1 < components.size() ? components[k + 1].unknown : unknowns.size();
      for (Index i = each.unknown; i < end; ++i) others.push_back(i);
    }
    const Index count = Index(others.size()), rank = c.family->coordinates.rank;
    const Index extra = count + rank, last = extra + Index(rivals.size());
    cavity.zeros(last, last + 1);
    // Elimination turns a unit column into its unknown's mean, variance and slopes, all negated.
    for (size_t j = 0; j < rivals.size(); ++j) cavity[rivals[j]][extra + j] = 1;
    auto add_own = [&](double* to, const double* row, double factor) {
      for (const auto& [column, share] : members)
        for (Index r = 0; r < rank; ++r) to[count + r] += factor * share * row[column + r];
      to[last] += factor * row[design.target];
    };
    for (Index a = 0; a < count; ++a) {
      const Index i = others[a];
      for (Index b = a; b < count; ++b) cavity[a][b] = reduced[i][others[b]];
      cavity[a][a] += unknowns[i].precision();
      cavity[a][last] = unknowns[i].shift();
      add_own(cavity[a], images[i], 1);
    }
    for (const auto& [column, share] : members)
      for (Index r = 0; r < rank; ++r) add_own(cavity[count + r], design.normal[column + r], share);
    eliminate(cavity, count);
    precision.resize(rank, rank), solution.resize(rank);
    for (Index r = 0; r < rank; ++r) {
      std::copy_n(cavity[count + r] + count, rank, precision[r]);
      solution[r] = cavity[count + r][last];
    }
    cells.rivals.resize(rivals.size());
    for (Index j = extra; j < last; ++j) {
      Rival& rival = cells.rivals[j - extra];
      rival.alone = {-cavity[j][last], greater(-cavity[j][j], 1e-30)};
      rival.slope.resize(rank);
      for (Index r = 0; r < rank; ++r) rival.slope[r] = cavity[count + r][j];
    }
    cells.weigh(c.marginal, *c.family, precision, solution.data());
    c.shape.resize((1 + c.family->coordinates.axes) * rank);
    c.family->coordinates.at(c.shape.data(), c.marginal.grid, c.marginal.value.data());
    for (Component& each : components)
      if (c.tied && each.tied) each.marginal = c.marginal, each.shape = c.shape;
  }

  void note_odi_variances(Components& components) const {
    Index i = 0;
    for (Component& c : components)
      if (c.dispersed) c.odi.variance = unknowns[i++].posterior.variance;
  }

  // Moves everything but the parameters to its posterior mean.
  void apply(Components& components) {
    solution.assign(design.target + 1, 0.0);
    solution[design.target] = -1;
    for (size_t i = 0; i < unknowns.size(); ++i)
      for (Index r = 0; r < spans[i].size; ++r)
        solution[spans[i].column + r] += unknowns[i].posterior.mean * entries[spans[i].first + r];
    substitute(design.normal, design.orientations, solution.data(), design.target + 1);
    for (Component& c : components) {
      c.weight = unknowns[c.unknown].posterior.mean;
      std::fill(std::copy_n(&solution[c.column], design.rank(c), c.x.begin()), c.x.end(), 0.0);
      const double* move = &solution[c.orientation_column];
      for (Index j = 0; c.kind == Kind::ODF && j < Design::harmonics(design.odf_orders); ++j)
        c.odf[j] += move[j];
      if (c.kind != Kind::WATSON) continue;
      c.odi.mean += std::clamp(solution[c.odi_column], -LONGEST_ODI_STEP, LONGEST_ODI_STEP);
      c.odi.mean = std::clamp(c.odi.mean, 0.0, 1.0);
      if (!design.rotate) continue;
      const auto across = tangents(c.direction);
      const double share = lesser(1.0, LONGEST_TURN / (std::hypot(move[0], move[1]) + 1e-30));
      for (Index k = 0; k < 3; ++k)
        c.direction[k] += share * (move[0] * across[0][k] + move[1] * across[1][k]);
      c.direction = normalised(c.direction);
    }
  }

  // Moves the parameters too, after a solution that had them.
  void apply_parameters(Components& components) const {
    for (Component& c : components) {
      const Interpolant& f = c.family->coordinates;
      for (Index p = 0, i = c.unknown; p < f.axes; ++p)
        if (f.grids[c.marginal.grid].knots[p].size() > 1)
          c.marginal.value[p] += unknowns[++i].posterior.mean;
      f.at(c.shape.data(), c.marginal.grid, c.marginal.value.data());
      for (size_t r = 0; r < c.x.size(); ++r) c.x[r] = c.weight * c.shape[r];
    }
  }

 private:
  static constexpr double TURN_SD = 0.5, LONGEST_TURN = 0.3;  // radians
  static constexpr double LONGEST_ODI_STEP = 0.2;
  static constexpr double ODF_SD = 0.7;  // of a harmonic, beside its size in one direction alone
  static constexpr double ANCHOR_SD = 0.15;
  // Priors that bounds make proper are wider than their range by this much, in precision.
  static constexpr double WIDE = 0.25, WEIGHT_SD = 30;

  // An unknown's combination of the design's columns.
  struct Span {
    Index column, size, first;
  };

  Design& design;
  Cells cells;
  std::vector<Unknown> unknowns;
  std::vector<Span> spans;
  std::vector<Index> others, rivals;
  std::vector<std::pair<Index, double>> members;  // first column, and weight
  Doubles entries, solution;
  Matrix images, reduced, covariance, cavity, precision;

  void add(Unknown unknown, Index column, Index size, const double* vector, double scale) {
    unknowns.push_back(unknown);
    spans.push_back({column, size, Index(entries.size())});
    for (Index r = 0; r < size; ++r) entries.push_back(scale * vector[r]);
  }

  void add_odf_prior(const Component& c, double widening) {
    Matrix& m = design.normal;
    odf_freedom = 0;
    for (Index l = 1; l < design.odf_orders; ++l) {
      const double precision =
          (4 * l + 1) / (c.anchor.empty() ? widening * square(ODF_SD) : square(ANCHOR_SD));
      double power = 0;
      for (Index j = Design::harmonics(l); j < Design::harmonics(l + 1); ++j) {
        double* row = m[c.orientation_column + j];
        odf_freedom += 1 - precision / (row[c.orientation_column + j] += precision);
        row[design.target] -= precision * (c.odf[j] - (c.anchor.empty() ? 0 : c.anchor[j]));
        power += square(c.odf[j]);
      }
      if (!c.anchor.empty()) continue;
      // The prior would favour anisotropic entries, since they need smaller harmonics. That pull is
      // cancelled up to a power of 1, which no ODF exceeds.
      design.log_slope(solution, c, l);
      for (size_t r = 0; r < solution.size(); ++r)
        m[c.column + r][design.target] -= precision * lesser(power, 1.0) * solution[r];
    }
  }

  static Unknown between(double low, double high) {
    return {(low + high) / 2, WIDE / square(high - low), low, high};
  }

  void list_unknowns(Components& components, Shape shape) {
    unknowns.clear(), spans.clear(), entries.clear();
    const double one = 1;
    for (const Component& c : components)
      if (c.dispersed) add(between(-c.odi.mean, 1 - c.odi.mean), c.odi_column, 1, &one, 1);
    for (Component& c : components) {
      const Family& f = *c.family;
      const Index rank = design.rank(c);
      c.unknown = Index(unknowns.size());
      // Many voxels have no free water, and a posterior's mean would give them all some.
      const bool water = c.slot > 0 && f.parameters == 0 && c.kind == Kind::ISOTROPIC;
      add({0, 1 / square(WEIGHT_SD), 0, INFINITE, water}, c.column, rank,
          shape == Shape::RELAXED ? f.mean.data() : c.shape.data(), 1);
      for (Index r = 1; shape == Shape::RELAXED && r < rank; ++r)
        if (f.spread[r] > 0) add({0, 1}, c.column + r, 1, &f.spread[r], c.weight);
      for (Index p = 0; (shape == Shape::TANGENT || shape == Shape::NEAR) && p < f.coordinates.axes; ++p) {
        const Doubles& knots = f.coordinates.grids[c.marginal.grid].knots[p];
        const double value = c.marginal.value[p];
        if (knots.size() == 1) continue;
        Unknown move = between(knots.front() - value, knots.back() - value);
        if (shape == Shape::NEAR)
          move = {0, 1 / (square(c.marginal.spread[p] / 2) + 1e-30), move.low, move.high, true};
        add(move, c.column, rank, &c.shape[(1 + p) * rank], c.weight);
      }
    }
  }
};

}  // namespace
}  // namespace spinprint
